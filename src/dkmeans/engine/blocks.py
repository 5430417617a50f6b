"""Blocks of rows as they are read, and as algorithms see them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.kernels.jit import Array
from dkmeans.kernels.nearest import frozen

if TYPE_CHECKING:
    import pyarrow as pa

UNWEIGHTED = frozen(np.empty(0))


@dataclass(frozen=True)
class RawBlock:
    """Consecutive rows in their stored dtype and C order."""

    values: Array
    weights: Array | None
    start: int  # the first row's number within its run
    places: tuple[tuple[int, str], ...]  # (the row of this block at which a part starts, its name)
    kept: pa.Table | None = None

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.weights is None else self.weights.nbytes)

    def floats(self) -> Array:
        """The values in the narrowest float type that kernels take and that holds them."""
        dtype = self.values.dtype
        if dtype.char not in "fd":
            return frozen(self.values.astype(np.float32 if dtype.itemsize <= 2 else np.float64))
        return frozen(self.values)

    def place(self, row: int) -> tuple[str, int]:
        """The name of the part that holds a row, and the row's number there."""
        start, name = next(place for place in reversed(self.places) if place[0] <= row)
        return name, row - start


@dataclass(frozen=True)
class Block:
    """Prepared rows. Skipped rows are gone, and rows of weight zero are set aside as idle."""

    x: Array  # (rows, columns), float32 or float64, read-only
    w: Array  # positive float64, or UNWEIGHTED
    start: int
    n_raw: int
    rows: Array | None = None  # where each row of `x` lay in the raw block; None if all are there
    idle: Array | None = None
    idle_rows: Array | None = None

    @property
    def nbytes(self) -> int:
        arrays = self.x, self.w, self.rows, self.idle, self.idle_rows
        return sum(array.nbytes for array in arrays if array is not None)

    def numbers(self, first_row: int) -> Array:
        """Each row's number in the whole data set, given that of its run's first row."""
        return (np.arange(len(self.x)) if self.rows is None else self.rows) + (first_row + self.start)

    def spread(self, values: Array, idle_values: Array | None, skipped: float) -> Array:
        """Results for `x` and `idle`, in the raw block's order."""
        if self.rows is None:
            return values
        out = np.full((self.n_raw, *values.shape[1:]), skipped, values.dtype)
        out[self.rows] = values
        if idle_values is not None:
            out[self.idle_rows] = idle_values
        return out


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Rows that start a cache line are faster to scan."""
    n_bytes = math.prod(shape) * dtype.itemsize
    spare = np.empty(n_bytes + 64, np.uint8)
    start = -spare.__array_interface__["data"][0] % 64
    return spare[start : start + n_bytes].view(dtype).reshape(shape)
