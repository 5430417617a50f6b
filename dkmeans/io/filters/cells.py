"""Tests the cells of an Arrow column against a condition, exactly. A null or NaN passes none."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dkmeans.io.csv.numbers import MISSING
from dkmeans.io.filters.conditions import EQUALITIES, Condition
from dkmeans.io.filters.values import exact_values, is_bytes, is_text

Mask = NDArray[np.bool_]

NUMERAL = r"^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?$|^[-+]?inf$"
_LONG_WHOLE = r"^[-+]?[0-9]{16,76}$"  # float64 may not hold it
_MISSING = pa.array(sorted(MISSING))


class Outcome(NamedTuple):
    """Which cells pass, and which are text that cannot be read as the number or date that it should be."""

    passes: Mask
    unreadable: Mask


def outcome(condition: Condition, cells: pa.Array) -> Outcome:
    """Test a column's cells. An empty column only checks that its type suits the condition."""
    none = np.zeros(len(cells), bool)
    cells = _decoded(cells)
    if cells.type == pa.null() or 0 < len(cells) == cells.null_count:  # its type may be made up
        return Outcome(none, none)
    if not is_text(cells.type) or compares_text(condition):
        return Outcome(_passes(condition, cells), none)
    cells = pc.utf8_trim_whitespace(cells)
    is_present = _mask(pc.invert(pc.is_in(cells, _MISSING))) & _mask(cells.is_valid())
    is_date = not condition.is_numeric and isinstance(condition.values[0], date)
    passes, is_read = (_as_dates if is_date else _as_numbers)(condition, cells)
    return Outcome(passes, is_present & ~is_read)


def compares_text(condition: Condition) -> bool:
    """Return whether cells of text are tested as they are, and not as the numbers or dates they spell."""
    return not (condition.is_numeric or (condition.values and isinstance(condition.values[0], date | bool)))


def comparable(cells: pa.Array) -> pa.Array:
    """Return the cells, with nothing lost, as bytes, integers, float64 or decimals."""
    kind = cells.type
    if isinstance(kind, pa.UuidType):
        return comparable(cells.storage)
    if is_text(kind) or is_bytes(kind):
        return cells.cast(pa.large_binary())
    if pa.types.is_temporal(kind):
        return cells.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if pa.types.is_floating(kind):
        return pc.add(cells.cast(pa.float64()), 0.0)  # or else a set would tell -0.0 from 0.0
    if pa.types.is_decimal(kind):
        return cells.cast(pa.decimal256(76, kind.scale))
    return cells.cast(pa.int8()) if pa.types.is_boolean(kind) else cells


def _passes(condition: Condition, cells: pa.Array) -> Mask:
    found = _comparison(condition, cells.type)(cells := comparable(cells))
    is_opposite = condition.operator in ("!=", "not in", ">", ">=")
    return (_mask(found) ^ is_opposite) & ~_mask(cells.is_null(nan_is_null=True))


@lru_cache(256)
def _comparison(condition: Condition, stored: pa.DataType) -> Callable[[pa.Array], pa.Array]:
    """Return the test of `comparable` cells for in, < or <=. The other operators are their opposites."""
    values = exact_values(condition, stored)
    kind = comparable(pa.array([], stored)).type
    floors = [(_floor(value, kind), value) for value in values]
    if condition.operator in EQUALITIES:
        members = pa.array([floor for floor, value in floors if floor == value], kind)
        return lambda cells: pc.is_in(cells, members)
    ((floor, value),) = floors
    compare = pc.less if floor == value and condition.operator in ("<", ">=") else pc.less_equal
    return lambda cells: compare(cells, pa.scalar(floor, kind))


def _floor(value: Any, kind: pa.DataType) -> Any:
    """Return the largest value of a type that is not above this one, or None if there is none."""
    if isinstance(value, bytes):
        return value
    if pa.types.is_floating(kind):
        if isinstance(value, float):
            return value
        nearest = float(max(-sys.float_info.max, min(value, sys.float_info.max)))
        return nearest if nearest <= value else math.nextafter(nearest, -math.inf)
    if pa.types.is_decimal(kind):
        scale, low, high = kind.scale, 1 - 10**kind.precision, 10**kind.precision - 1
    else:
        limits = np.iinfo(f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
        scale, low, high = 0, limits.min, limits.max
    if (steps := value * Fraction(10) ** scale) < low:
        return None
    whole = math.floor(min(steps, high))
    return Decimal(f"{whole}e{-scale}") if pa.types.is_decimal(kind) else whole


def _as_numbers(condition: Condition, cells: pa.Array) -> tuple[Mask, Mask]:
    """Test text as numbers. Return which cells pass, and which are numbers."""
    if not _mask(is_number := pc.match_substring_regex(cells, NUMERAL)).all():
        cells = pc.utf8_lower(cells)
        cells = pc.if_else(pc.equal(cells, "true"), "1", pc.if_else(pc.equal(cells, "false"), "0", cells))
        is_number = pc.match_substring_regex(cells, NUMERAL)
    passes = _passes(condition, pc.if_else(is_number, cells, None).cast(pa.float64()))
    if (is_long := _mask(pc.match_substring_regex(cells, _LONG_WHOLE))).any():
        passes[is_long] = _passes(condition, cells.filter(is_long).cast(pa.decimal256(76, 0)))
    return passes, _mask(is_number)


def _as_dates(condition: Condition, cells: pa.Array) -> tuple[Mask, Mask]:
    """Test text as ISO dates and times. Return which cells pass, and which are such."""
    value = condition.values[0]
    is_zoned = getattr(value, "tzinfo", None) is not None

    def parsed(text: str) -> datetime | None:
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            if not isinstance(value, datetime):  # a day begins at midnight where the cell's time is told
                return moment.replace(tzinfo=None)
            return moment if (moment.tzinfo is not None) == is_zoned else None
        return None

    coded, kind = cells.dictionary_encode(), pa.timestamp("us", "UTC" if is_zoned else None)
    moments = pa.array(list(map(parsed, coded.dictionary.to_pylist())), kind).take(coded.indices)
    return _passes(condition, moments), _mask(moments.is_valid())


def _decoded(cells: pa.Array) -> pa.Array:
    """Return a column as one array, without a dictionary, and with text in a form that Arrow computes on."""
    if isinstance(cells, pa.ChunkedArray):
        parts = [_decoded(chunk) for chunk in cells.chunks] or [pa.nulls(0)]
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)
    if isinstance(cells, pa.DictionaryArray):
        return _decoded(cells.dictionary).take(cells.indices)
    return cells.cast(pa.large_string()) if cells.type == pa.string_view() else cells


def _mask(found: pa.Array) -> Mask:
    return found.fill_null(False).to_numpy(zero_copy_only=False)
