"""The levels of a category. Each is a text, which is the same whatever format or type the column has."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Level = str | None  # None is that of the missing values
MISSING_LEVEL, OTHER_LEVELS = "(missing)", "(other)"  # as names show them; a cell that says so means the same

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})\.[0-9]+")
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[-+0-9:.Z]+")
_LONG_NUMBER = 14  # characters
_NUMBER = re.compile(r"-?[0-9]{1,18}(\.[0-9]+)?")
_TRUTHS = {"true": "True", "TRUE": "True", "false": "False", "FALSE": "False"}


def levels_in(cells: pa.ChunkedArray, name: str, nodata: Sequence[float]) -> tuple[list[Level], Array]:
    """Return the level of each distinct cell, and for each row which of those it has.

    Two cells may spell one level, as 1 and 1.0 do. Those that spell a value of `nodata` are missing.
    """
    import pyarrow as pa

    if getattr(cells.type, "extension_name", "").startswith("pandas."):  # as from pd.cut, or periods
        texts = np.full(len(cells), None, object)
        texts[np.asarray(cells.is_valid())] = [*map(str, cells.drop_null().to_pandas())]
        cells = pa.chunked_array([pa.array(texts, pa.string())])
    try:
        coded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
    except pa.ArrowNotImplementedError:
        raise InputError(
            f"column {name!r} holds {cells.type}, which has no levels. Take it out of categories= "
            "(--categories)."
        ) from None
    absent, levels = {*map(_level_of, nodata)}, map(_level_of, coded.dictionary.to_pylist())
    return [None if level in absent else level for level in levels], np.asarray(coded.indices)


def level_order(level: Level) -> tuple[int, float, str]:
    """Return the key by which levels are sorted: numbers by value, then texts, then the missing level."""
    if level is None:
        return 2, 0.0, ""
    return (0, float(level), level) if _NUMBER.fullmatch(level) else (1, 0.0, level)


def _level_of(cell: Any) -> Level:
    if cell is None:
        return None
    if isinstance(cell, float):
        return _of_float(cell)
    if isinstance(cell, Decimal):
        cell = f"{cell:f}"
    text = (cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)).strip()
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    if _FRACTION.fullmatch(text):
        return _of_float(float(text))
    if _TIME.fullmatch(text):
        with suppress(ValueError, OverflowError):
            return _of_time(datetime.fromisoformat(text))
    return None if text in ("", MISSING_LEVEL) else _TRUTHS.get(text, text)


def _of_float(value: float) -> Level:
    """Spell a number. One that has been a float32, such as 0.10000000149011612, is spelt as that was."""
    if not math.isfinite(value):
        return None
    if value.is_integer():
        return str(int(value))
    if len(text := repr(value)) > _LONG_NUMBER and float(narrow := np.float32(value)) == value:
        return repr(float(np.format_float_scientific(narrow)))
    return text


def _of_time(time: datetime) -> str:
    """Spell a time in UTC, and midnight as its date."""
    if time.tzinfo is not None:
        time = time.astimezone(UTC).replace(tzinfo=None)
    return str(time).removesuffix(" 00:00:00")
