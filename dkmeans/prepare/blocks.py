"""A block of prepared rows, as passes see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix

UNWEIGHTED = frozen(np.empty(0))


@dataclass(frozen=True)
class Block:
    """Prepared rows. Skipped rows are gone, and rows of weight zero are set aside as idle."""

    x: Matrix  # float32 or float64, read-only
    w: Array  # positive float64, or UNWEIGHTED
    start: int
    n_raw: int
    rows: Array | None = None  # where each row of `x` lay in the raw block; None if all are there
    idle: Matrix | None = None
    idle_rows: Array | None = None

    @property
    def nbytes(self) -> int:
        arrays = self.x, self.w, self.rows, self.idle, self.idle_rows
        return sum(array.nbytes for array in arrays if array is not None)

    def numbers(self, first_row: int) -> Array:
        """Return each row's number in the whole data set, given that of its run's first row."""
        return (np.arange(len(self.x)) if self.rows is None else self.rows) + (first_row + self.start)

    def spread(self, values: Array, idle_values: Array | None, skipped: float) -> Array:
        """Put the results for `x` and `idle` in the raw block's order, with `skipped` for the other rows."""
        if self.rows is None:
            return values
        out = np.full((self.n_raw, *values.shape[1:]), skipped, values.dtype)
        out[self.rows] = values
        if idle_values is not None:
            out[self.idle_rows] = idle_values
        return out
