"""An N-dimensional array of any origin, and its cells seen as rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box
from dkmeans.io.values import blank, blank_marks, dtype_with_nan, plain_dtype


@dataclass(frozen=True)
class Coding:
    """How stored numbers stand for values, after the CF conventions."""

    marks: tuple[float, ...] = ()  # stored numbers that mean missing
    scale: float | None = None
    offset: float | None = None
    unsigned: bool = False  # signed integers that are to be read as unsigned
    decoded_by: Callable[[float], float] | None = None  # what xarray made of a stored number already

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        if self.scale is not None or self.offset is not None:
            return np.dtype(np.float64)
        if self.marks:
            return dtype_with_nan(stored)
        return np.dtype(f"u{stored.itemsize}") if self.unsigned else plain_dtype(stored)

    def decode(self, stored: NDArray[Any], nodata: tuple[float, ...]) -> NDArray[Any]:
        values = np.asarray(stored).astype(plain_dtype(stored.dtype), copy=False)
        marks = self.marks + nodata
        if self.unsigned:
            values = values.view(f"u{values.itemsize}")
            marks = tuple(mark % 2 ** (8 * values.itemsize) for mark in marks)
        if self.decoded_by is not None:
            marks += tuple(map(self.decoded_by, nodata))
        values = blank_marks(values, marks)
        if hasattr(stored, "mask"):
            values = blank(values, np.ma.getmaskarray(stored))
        if self.scale is not None:
            values = np.multiply(values, self.scale, dtype=np.float64)
        if self.offset is not None:
            values = np.add(values, self.offset, dtype=np.float64)
        return values


@dataclass(frozen=True)
class Variable:
    name: str
    data: Any = field(repr=False)  # has `shape` and `dtype`; indexing with a box reads it
    dims: tuple[str, ...] | None = None
    starts: tuple[Sequence[int], ...] | None = None  # of the chunks along each axis; None if not chunked
    coding: Coding = Coding()
    in_memory: bool = False
    check: Callable[[], None] | None = field(default=None, repr=False)  # raises if the store is out of sight


@dataclass(frozen=True)
class Layer:
    """A variable with its axes in the order (grid axes..., feature axis)."""

    variable: Variable
    grid_axes: tuple[int, ...]
    feature_axis: int | None  # None when the variable is a single feature

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.variable.data.shape
        width = 1 if self.feature_axis is None else shape[self.feature_axis]
        return (*(shape[axis] for axis in self.grid_axes), width)

    @property
    def starts(self) -> tuple[Sequence[int], ...]:
        starts = self.variable.starts
        if starts is None:  # any row can be read alone
            return (*map(range, self.shape[:-1]), (0,))
        features = (0,) if self.feature_axis is None else starts[self.feature_axis]
        return (*(starts[axis] for axis in self.grid_axes), features)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """Of the largest chunk."""
        return tuple(_longest(starts, size) for starts, size in zip(self.starts, self.shape, strict=True))

    @property
    def itemsize(self) -> int:
        return self.variable.data.dtype.itemsize

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.itemsize

    def arrange(self, array: Any) -> Any:
        """Put the axes of the variable, or of a piece of it, in this layer's order."""
        if self.feature_axis is None:
            return array.transpose(self.grid_axes)[..., None]
        return array.transpose((*self.grid_axes, self.feature_axis))

    def read(self, box: Box) -> NDArray[Any]:
        sides = dict(zip((*self.grid_axes, self.feature_axis), box, strict=True))
        return self.arrange(self.variable.data[tuple(sides[i] for i in range(len(self.variable.data.shape)))])


def regular_starts(shape: Sequence[int], chunks: Sequence[int]) -> tuple[range, ...]:
    return tuple(range(0, max(1, size), max(1, chunk)) for size, chunk in zip(shape, chunks, strict=True))


def _longest(starts: Sequence[int], size: int) -> int:
    if isinstance(starts, range):
        return min(starts.step, size)
    return int(np.diff([*starts, size]).max())
