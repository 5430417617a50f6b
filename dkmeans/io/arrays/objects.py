"""NumPy and Dask arrays, and anything that converts to a NumPy array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.npy import open_memmap
from dkmeans.io.arrays.reader import ArrayReader, open_array
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.reader import Request, is_instance
from dkmeans.io.values import check_numeric, sparse_error


def open_memory(source: Any, request: Request) -> ArrayReader:
    if isinstance(source, np.memmap) and source.ndim > 1 and (reader := open_memmap(source, request)):
        return reader
    values = source if type(source) is np.ndarray else _as_array(source)
    if values.dtype.kind == "O":
        values = _numbers(values)
    check_numeric(values.dtype, "the array")
    _check_not_flat(values.shape)
    return open_array("the array", Variable(values, in_memory=True), request.feature_dim)


def open_dask_array(array: Any, request: Request) -> ArrayReader:
    _check_not_flat(array.shape)
    if _is_sparse(array._meta):
        raise sparse_error("the Dask array")
    only_rows_unknown = array.ndim == 2 and request.feature_dim is None and not math.isnan(array.shape[1])
    if np.isnan(array.shape).any() and not only_rows_unknown:
        array = array.copy().compute_chunk_sizes()
    return open_array("the Dask array", Variable(array), request.feature_dim, paths=_zarr_paths(array))


def _zarr_paths(array: Any) -> tuple[str, ...]:
    """The local stores that `from_zarr` put in the graph, so that no output replaces them."""
    originals = (layer for name, layer in array.dask.layers.items() if str(name).startswith("original-"))
    values = (getattr(value, "value", value) for layer in originals for value in layer.values())
    stores = (value.store for value in values if is_instance(value, "zarr", "Array"))
    return tuple(str(store.root.absolute()) for store in stores if hasattr(store, "root"))


def _is_sparse(array: Any) -> bool:
    return is_instance(array, "scipy.sparse", "spmatrix", "sparray") or is_instance(
        array, "sparse", "SparseArray"
    )


def _check_not_flat(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise InputError(
            f"Expected 2D array, got {'1D' if shape else 'scalar'} array instead (shape {shape}). "
            "Reshape your data with .reshape(-1, 1) if it is a single column, or .reshape(1, -1) if it is "
            "a single row."
        )


def _as_array(source: Any) -> NDArray[Any]:
    if isinstance(source, np.ma.MaskedArray):
        return source
    if _is_sparse(source):
        raise sparse_error("the matrix")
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
