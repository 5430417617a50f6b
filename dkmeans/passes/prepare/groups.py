"""Says which rows a pass over raw blocks counts, and in which group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.source import RawBlock

# Given a raw block and the number of its run's first row, it returns each row's group, or -1 for none.
Grouping = Callable[[RawBlock, int | None], Array]


@dataclass(frozen=True)
class UsableRows:
    """The `Grouping` that puts all rows in one group, but for those that will be skipped."""

    required: Array | None = None  # a mask of the columns in which a gap skips a row

    def __call__(self, raw: RawBlock, first_row: int | None) -> Array:
        if self.required is None:
            return np.zeros(len(raw.values), np.int32)
        return np.isfinite(np.asarray(raw.values)[:, self.required]).all(axis=1).astype(np.int32) - 1


ALL_ROWS = UsableRows()


def counted_groups(grouping: Grouping, raw: RawBlock, first_row: int | None) -> Array:
    """Return each row's group as int32, and -1 too for a row whose weight is not positive and finite."""
    groups = grouping(raw, first_row)
    if raw.weights is not None:
        groups = np.where((raw.weights > 0) & (raw.weights < np.inf), groups, -1)
    return groups.astype(np.int32, copy=False)
