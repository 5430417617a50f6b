"""Turns a condition's values into exact ones for a column's type. Text is parsed as that type.

Numbers become fractions, and dates and times fractions of the column's unit, so nothing is rounded.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.filters.conditions import Condition

_TRUTH = {"true": 1, "false": 0}
_NANOSECONDS = {"D": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_LARGEST_EXPONENT = 400  # beyond that of any stored number
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")  # pandas would also guess at 1/2/24


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


@lru_cache(256)
def exact_values(condition: Condition, kind: pa.DataType) -> list[Any]:
    """Return the condition's values, sorted, as they compare with the `comparable` cells of this type."""
    types = pa.types
    convert: Callable[[Any, pa.DataType], Any]
    if is_text(kind) or is_bytes(kind):
        convert, holds, example = _bytes, "text", "'a'"
    elif isinstance(kind, pa.UuidType):
        convert, holds, example = _uuid, "UUIDs", f"'{UUID(int=1)}'"
    elif types.is_boolean(kind):
        convert, holds, example = _number, "booleans", "true"
    elif types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        convert, holds, example = _number, "numbers", "3"
    elif types.is_timestamp(kind) and kind.tz:
        convert, holds, example = _moment, f"times in the zone {kind.tz}", "'2024-01-31T12:00+00:00'"
    elif types.is_timestamp(kind) or types.is_date(kind):
        convert, holds, example = _moment, "dates or times without a zone", "'2024-01-31'"
    elif types.is_time(kind):
        convert, holds, example = _time_of_day, "times of day", "'12:30'"
    elif types.is_duration(kind):
        convert, holds, example = _duration, "durations", "'90min'"
    else:
        raise InputError(f"cannot filter by column {condition.column!r}, which holds {kind}. Choose another.")
    found = []
    for value in condition.values:
        try:
            found.append(convert(value, kind))
        except (TypeError, ValueError, ArithmeticError):
            raise InputError(
                f"cannot filter by {condition}: column {condition.column!r} holds {holds}, which cannot be "
                f"compared with {value!r:.60}. Give a value such as {example}."
            ) from None
    return sorted(found)


def _bytes(value: Any, kind: pa.DataType) -> bytes:
    if not isinstance(value, str | bytes):
        raise TypeError
    return value.encode() if isinstance(value, str) else value


def _uuid(value: Any, kind: pa.DataType) -> bytes:
    return UUID(str(value)).bytes


def _number(value: Any, kind: pa.DataType) -> Fraction | float:
    if isinstance(value, str):
        value = Decimal(_TRUTH.get(value.strip().lower(), value))
        if pa.types.is_floating(kind):
            with np.errstate(over="ignore"):
                stored = float(np.dtype(f"f{kind.byte_width}").type(float(value)))
            value = value if math.isinf(stored) else stored
    elif isinstance(value, float) and pa.types.is_decimal(kind):  # 19.99 means those digits
        value = Decimal(repr(value))
    if not isinstance(value, Real | Decimal) or value != value:
        raise TypeError
    if isinstance(value, Decimal) and abs(value.adjusted()) > _LARGEST_EXPONENT:
        value = float(value)
    return float(value) if value in (math.inf, -math.inf) else Fraction(value)


def _moment(value: Any, kind: pa.DataType) -> Fraction:
    if not (isinstance(value, date) or (isinstance(value, str) and _ISO_DATE.fullmatch(value))):
        raise TypeError
    moment, zone = pd.Timestamp(value), getattr(kind, "tz", None)
    if zone and moment.tz is None and not isinstance(value, datetime):  # text and dates take the zone
        moment = moment.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if moment is pd.NaT or (moment.tz is None) != (zone is None):
        raise ValueError
    return _in_units(int(moment.asm8.view(np.int64)) * _NANOSECONDS[moment.unit], kind)


def _time_of_day(value: Any, kind: pa.DataType) -> Fraction:
    value = time.fromisoformat(value) if isinstance(value, str) else value
    if not isinstance(value, time) or value.tzinfo:
        raise TypeError
    return _duration(datetime.combine(date.min, value) - datetime.min, kind)


def _duration(value: Any, kind: pa.DataType) -> Fraction:
    has_unit = isinstance(value, timedelta) or (isinstance(value, str) and re.search("[a-zA-Z:]", value))
    if not has_unit or (span := pd.Timedelta(value)) is pd.NaT:
        raise TypeError
    return _in_units(int(span.asm8.view(np.int64)) * _NANOSECONDS[span.unit], kind)


def _in_units(nanoseconds: int, kind: pa.DataType) -> Fraction:
    return Fraction(nanoseconds, _NANOSECONDS[getattr(kind, "unit", "D" if kind == pa.date32() else "ms")])
