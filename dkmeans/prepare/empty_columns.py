"""Warns of a column that is missing throughout a large batch, as after a broken join."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dkmeans.errors import DkmeansError, warn
from dkmeans.io.columns import listing
from dkmeans.io.source import Deferred, RawBlock, ReadPlan, Source
from dkmeans.prepare.preparation import Preparation, missing_by_column

_FEWEST_ROWS = 100  # in fewer, a column with many gaps may be empty by chance
_BLOCK_VALUES = 1 << 16


def warn_of_empty_columns(source: Source, preparation: Preparation) -> None:
    """Read until each column has shown a value, which most often takes a few rows, and warn if one has not.

    A Dask collection is not looked at, as that would run the caller's graph. Nor is a URL, whose bytes would
    be fetched twice.
    """
    is_small = source.n_rows is not None and source.n_rows < _FEWEST_ROWS
    is_costly = source.is_remote or any(isinstance(part, Deferred) for part in source.parts)
    is_filled = np.zeros(source.n_features, bool) if (s := preparation.steps) is None else ~np.isnan(s.fill)
    if (preparation.missing == "raise" and not is_filled.any()) or is_small or is_costly:
        return
    is_empty, n_rows = is_filled | (preparation.missing != "raise"), 0
    try:
        for block in _blocks(source):
            is_empty &= missing_by_column(block.floats()) == len(block.values)
            n_rows += len(block.values)
            if not is_empty.any():
                return
    except DkmeansError:  # the pass that labels the rows will meet it too, and can try again
        return
    if n_rows >= _FEWEST_ROWS:
        names = listing((preparation.name(int(at)) for at in np.flatnonzero(is_empty)), 3, str)
        effect = "every row is skipped" if preparation.missing == "skip" else "the mean of the fit stands in"
        effect = "the fill of the fit stands in" if is_filled[is_empty].all() else effect
        warn(f"{names}: missing in all {n_rows:,} rows of {source.name}, so {effect}. Check the data.")


def _blocks(source: Source) -> Iterator[RawBlock]:
    n_values = max(1, int(source.row_values or source.n_features))
    plan = ReadPlan(max(16, _BLOCK_VALUES // n_values), 1 << 24, scratch_dir=False, fetch_bytes=0)
    # A column that was added or dropped one day has its values at one end.
    for part in (*source.parts[:1], *source.parts[:0:-1]):
        assert not isinstance(part, Deferred)
        yield from part.read(plan)
