"""Chooses the reader for an object or a path. Each library is imported only for its own input."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.arrays.memory import open_memory
from dkmeans.io.arrays.reader import sparse_error
from dkmeans.io.reader import ARRAY_OPTIONS, CSV_OPTIONS, Reader, Request, is_instance


def open_reader(source: Any, request: Request) -> Reader:
    if type(source) is not np.ndarray:
        paths = source if isinstance(source, list | tuple) else [source]
        if paths and all(isinstance(path, str | os.PathLike) for path in paths):
            from dkmeans.io.paths import open_paths

            return open_paths(paths, request)
        request.refuse(CSV_OPTIONS, "data that is no CSV file")
        if reader := _open_table(source):
            request.refuse(ARRAY_OPTIONS, "a table")
            return reader
        if reader := _open_array(source, request):
            return reader
    request.refuse(("variable", *CSV_OPTIONS), "an array")
    return open_memory(source, request.feature_dim)


def _open_table(source: Any) -> Reader | None:
    if is_instance(source, "pandas", "Series") and len(source) and np.ndim(source.iloc[0]) == 1:
        source = source.to_frame()  # an embedding column
    if is_instance(source, "pandas", "DataFrame"):
        from dkmeans.io.tables.frames import FrameReader

        return FrameReader(source)
    if is_instance(source, "dask.dataframe", "DataFrame"):
        from dkmeans.io.tables.frames import DaskFrameReader

        return DaskFrameReader(source)
    if is_instance(source, "polars", "LazyFrame") or is_instance(source, "pyarrow.dataset", "Dataset"):
        raise InputError(
            f"a {type(source).__name__} cannot be read in parts. Give the path of its files, "
            "or load it first if it fits in memory."
        )
    if is_instance(source, "polars", "DataFrame"):
        source = source.to_arrow()
    if is_instance(source, "pyarrow", "Table", "RecordBatch", "RecordBatchReader"):
        import pyarrow as pa

        from dkmeans.io.tables.arrow_tables import TableReader

        return TableReader(source if isinstance(source, pa.Table) else pa.table(source))
    return None


def _open_array(source: Any, request: Request) -> Reader | None:
    if is_instance(source, "xarray", "DataArray", "Dataset"):
        from dkmeans.io.arrays.xarray_objects import open_xarray

        return open_xarray(source, request)
    if is_instance(source, "zarr", "Array", "Group") or is_instance(source, "zarr.abc.store", "Store"):
        from dkmeans.io.arrays.zarr_stores import open_zarr_object

        return open_zarr_object(source, request)
    if is_instance(source, "anndata", "AnnData"):
        return open_reader(
            _anndata_array(source, request.variable or "X"), Request(feature_dim=request.feature_dim)
        )
    request.refuse(["variable"], "an array")
    if is_instance(source, "scipy.sparse", "spmatrix", "sparray") or is_instance(
        source, "sparse", "SparseArray"
    ):
        raise sparse_error("the matrix")
    if is_instance(source, "dask.array", "Array"):
        from dkmeans.io.arrays.dask_arrays import open_dask_array

        return open_dask_array(source, request.feature_dim)
    if isinstance(source, np.memmap) and source.ndim > 1:
        from dkmeans.io.arrays.npy import open_memmap

        return open_memmap(source, request.feature_dim)
    return None


def _anndata_array(data: Any, variable: Any) -> Any:
    arrays = {f"{slot}/{key}": slot for slot in ("obsm", "layers") for key in getattr(data, slot) if key}
    if variable == "X":
        return data.X
    if not isinstance(variable, str) or variable not in arrays:
        raise InputError(f"the AnnData has no array {variable!r}. Choose variable= from {['X', *arrays]}.")
    return getattr(data, arrays[variable])[variable.partition("/")[2]]
