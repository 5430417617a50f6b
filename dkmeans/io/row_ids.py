"""Spots numeric columns that number the rows instead of describing them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from dkmeans.csr import dense
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.reader import Reader
from dkmeans.io.source import Deferred, ReadPlan

_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|idx|index|key|rowid|row|row.?(num|number|no))$|^id[\W_]|^unnamed: \d+$)"
    r"|[a-z]I[dD]$"
)
_SAMPLE = ReadPlan(block_rows=1000, buffer_bytes=1 << 26, scratch_dir=False, fetch_bytes=0)
_MOST_COLUMNS = 64  # ids come first, and a wide table of counts should not be read for this
_CONVINCING_RISE = 50  # rows that must rise before a column without a telling name is suspect


def id_like(reader: Reader, features: Sequence[Pick]) -> list[str]:
    """Return the names of the features that look like row ids.

    Their first rows are distinct whole numbers, and they rise or are named like an id.
    """
    suspects = [
        pick
        for pick in features
        if pick.width is None and (reader.fields[pick.position].integer or _NAME.search(pick.name))
    ][:_MOST_COLUMNS]
    if not suspects:
        return []
    parts = reader.parts(Selection(tuple(suspects)), 1).parts
    if not parts:
        return []
    if isinstance(parts[0], Deferred):  # looking would run the user's graph
        return [pick.name for pick in suspects if _NAME.search(pick.name)]
    block = next(parts[0].read(_SAMPLE), None)
    if block is None or len(block.values) < 3:
        return []
    found = []
    for pick, column in zip(suspects, dense(block.values).T.astype(np.float64), strict=True):
        if not np.isfinite(column).all() or (column != np.floor(column)).any():
            continue
        rising = len(column) >= _CONVINCING_RISE and (column[1:] > column[:-1]).all()
        if rising or (_NAME.search(pick.name) and len(np.unique(column)) == len(column)):
            found.append(pick.name)
    return found
