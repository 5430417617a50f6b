"""Dates and times as days since 1970, with the same bits whatever their type or unit."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.csv.numbers import MISSING

_DAY = 86_400_000_000  # microseconds, to which every time is cut
_PER_DAY = {"s": _DAY // 10**6, "ms": _DAY // 1000, "us": _DAY, "ns": _DAY * 1000}
_ZONED = r"[T ][0-9:.]+(Z|[-+][0-9:]+)$"
_NO_DATE = pa.array(sorted({*MISSING, "NaT"}))


def days(cells: pa.ChunkedArray, name: str) -> Array:
    """Return a column's days since 1970, with NaN for missing ones. A time without a zone counts as UTC."""
    column = cells.combine_chunks()
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if pa.types.is_string(column.type):
        coded = column.dictionary_encode(null_encoding="encode")
        return _of_times(_parsed(coded.dictionary, name))[np.asarray(coded.indices)]
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if not pa.types.is_timestamp(column.type):
        raise InputError(
            f"column {name!r} holds {column.type}, not dates. Convert it, or take it out of dates= (--dates)."
        )
    return _of_times(column)


def _of_times(times: pa.Array) -> Array:
    per_day = _PER_DAY[times.type.unit]
    whole, rest = np.divmod(np.asarray(times.cast(pa.int64()).fill_null(0)), per_day)
    rest = rest // (per_day // _DAY) if per_day > _DAY else rest * (_DAY // per_day)
    return np.where(np.asarray(times.is_valid()), whole + rest / _DAY, np.nan)


def _parsed(texts: pa.Array, name: str) -> pa.Array:
    """Parse ISO 8601, or raise an error that shows a cell which is not."""
    with suppress(pa.ArrowInvalid):
        cells = pc.utf8_trim_whitespace(texts)
        cells = pc.if_else(pc.is_in(cells, _NO_DATE), None, cells)
        cells = pc.replace_substring_regex(cells, r"(\.[0-9]{6})[0-9]+", r"\1")
        is_zoned, kind = pc.match_substring_regex(cells, _ZONED), pa.timestamp("us")
        zoned = pc.if_else(is_zoned, cells, None).cast(pa.timestamp("us", "UTC")).cast(kind)
        return pc.coalesce(zoned, pc.if_else(is_zoned, None, cells).cast(kind))
    if half := len(texts) // 2:
        return pa.concat_arrays([_parsed(texts[:half], name), _parsed(texts[half:], name)])
    raise InputError(
        f"column {name!r} holds {texts[0].as_py()!r:.60}, which is no date such as 2024-12-31 or "
        "2024-12-31T23:59:00Z. Convert it, or take the column out of dates= (--dates)."
    )
