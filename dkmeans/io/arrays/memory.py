"""NumPy arrays, and anything that converts to one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.reader import check_numeric, open_array
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.columns import Field, Selection
from dkmeans.io.reader import Parts, Reader, memory_ranges
from dkmeans.io.source import RawBlock, ReadPlan

_NAME = "the array"


@dataclass(frozen=True)
class MatrixPart:
    values: NDArray[Any]
    name = ""

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def n_bytes(self) -> int:
        return self.values.nbytes

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for start in range(0, len(self.values), plan.block_rows):
            yield RawBlock(self.values[start : start + plan.block_rows])


class MatrixReader:
    """A plain matrix taken whole, which must cost next to nothing: small fits are over in microseconds."""

    name = _NAME
    named = False
    in_memory = True
    grid = None
    paths = ()

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self.n_rows = len(values)
        self.fields = (Field("", values.dtype, values.shape[1]),)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        picks, values = selection.picks, self.values
        if len(picks) > 1 or picks[0].elements is not None or selection.nodata or selection.keep:
            return open_array(_NAME, Variable("", values, in_memory=True), None).parts(selection, n_parts)
        ranges = memory_ranges(len(values), values.nbytes, n_parts)
        return Parts(tuple([MatrixPart(values[start:stop]) for start, stop in ranges]))


def open_memory(source: Any, feature_dim: str | int | None) -> Reader:
    values = source if type(source) is np.ndarray else _as_array(source)
    if values.dtype.kind == "O":
        values = _numbers(values)
    check_numeric(values.dtype, _NAME)
    check_not_flat(values.shape)
    plain = type(values) is np.ndarray and values.dtype.isnative and values.itemsize <= 8
    if plain and values.ndim == 2 and feature_dim is None:
        return MatrixReader(values)
    return open_array(_NAME, Variable("", values, in_memory=True), feature_dim)


def check_not_flat(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise InputError(
            f"Expected 2D array, got {'1D' if shape else 'scalar'} array instead (shape {shape}). "
            "Reshape your data with .reshape(-1, 1) if it is a single column, or .reshape(1, -1) if it is "
            "a single row."
        )


def _as_array(source: Any) -> NDArray[Any]:
    if isinstance(source, np.ma.MaskedArray):
        return source
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise InputError(f"the rows do not form an array; all must have the same length: {error}") from None
    if values.ndim == 0 and values.dtype.kind == "O":
        raise InputError(
            f"cannot read rows from an object of type {type(source).__name__}. Give a path, an array, "
            "a frame or an xarray object."
        )
    return values


def _numbers(objects: NDArray[Any]) -> NDArray[np.float64]:
    """An object that is no number at all raises TypeError, as in scikit-learn."""
    try:
        return objects.astype(np.float64)
    except (ValueError, OverflowError) as error:
        raise InputError(f"the array is not numeric: {error}.") from None
