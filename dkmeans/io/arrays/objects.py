"""Opens array objects: NumPy, Dask, sparse matrices, and anything that converts to a NumPy array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.arrays.npy import open_memmap
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.sparse import in_memory, is_sparse
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.graphs.read_only import read_only_dask_array, with_zarr_in
from dkmeans.io.graphs.texts import mapped_file
from dkmeans.io.limits import check_limit
from dkmeans.io.reader import Reader, Request, is_instance
from dkmeans.io.values import check_numeric, sparse_error


def open_memory(source: Any, request: Request) -> Reader:
    """Open a NumPy array, or an object that converts to one."""
    is_mapped = isinstance(source, np.memmap) and (source.ndim > 1 or source.dtype.names)
    if is_mapped and (reader := open_memmap(source, request)):
        return reader
    values = source if type(source) is np.ndarray else _as_array(source)
    if values.dtype.kind == "O":
        values = _numbers(values)
    check_numeric(values.dtype, "the array")
    _check_not_flat(values.shape)
    paths = (path,) if (path := mapped_file(values)) else ()
    return open_array("the array", Variable(values, in_memory=True), request.feature_dim, paths=paths)


def open_sparse(matrix: Any, request: Request) -> Reader:
    """Open a sparse matrix in memory."""
    _check_not_flat(matrix.shape)
    variable = Variable(in_memory(matrix, "the matrix"), in_memory=True)
    return open_array("the matrix", variable, request.feature_dim)


def open_dask_array(array: Any, request: Request) -> Reader:
    """Open a Dask array. Unknown chunk lengths are computed, unless only the number of rows is unknown."""
    _check_not_flat(array.shape)
    if is_sparse(dask_internals.meta_of(array)) and array.ndim != 2:
        raise InputError(
            f"the Dask array is sparse with shape {array.shape}. Reshape it to rows and columns."
        )
    check_limit("Dask chunks", array.npartitions, "the Dask array")
    paths: list[str] = []
    graph, array = array.dask, read_only_dask_array(array, paths)
    only_rows_unknown = array.ndim == 2 and request.feature_dim is None and not math.isnan(array.shape[1])
    if np.isnan(array.shape).any() and not only_rows_unknown:
        from dkmeans.io.graphs.scheduling import with_known_chunks

        array = with_known_chunks(array)
    variable = with_zarr_in(graph, Variable(array))
    return open_array("the Dask array", variable, request.feature_dim, paths=tuple(paths))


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
    if is_instance(source, "torch", "Tensor"):  # which will not convert a bfloat16, or one with gradients
        if "sparse" in str(source.layout):
            raise sparse_error("the tensor")
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() and source.element_size() < 4 else source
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
    """Convert an array of objects to floats.

    An object that is no number at all raises TypeError, as in scikit-learn.
    """
    try:
        return objects.astype(np.float64)
    except (ValueError, OverflowError) as error:
        raise InputError(f"the array is not numeric: {error}.") from None
