"""The levels of a category. Each is a text, which is the same whatever format or type the column has."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Level = str | None  # None is that of the missing values

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_NUMBER = re.compile(r"-?[0-9]{1,18}(\.[0-9]+)?")
_TRUTHS = {"true": "True", "TRUE": "True", "false": "False", "FALSE": "False"}


def levels_in(cells: pa.ChunkedArray, name: str) -> tuple[list[Level], Array]:
    """Return the level of each distinct cell, and for each row which of those it has.

    Two cells may spell one level, as 1 and 1.0 do.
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
    return [*map(_level_of, coded.dictionary.to_pylist())], np.asarray(coded.indices)


def level_order(level: Level) -> tuple[int, float, str]:
    """Return the key by which levels are sorted: numbers by value, then texts, then the missing level."""
    if level is None:
        return 2, 0.0, ""
    return (0, float(level), level) if _NUMBER.fullmatch(level) else (1, 0.0, level)


def _level_of(cell: Any) -> Level:
    if cell is None or (isinstance(cell, float) and not math.isfinite(cell)):
        return None
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = (cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)).strip()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else _TRUTHS.get(text, text) or None
