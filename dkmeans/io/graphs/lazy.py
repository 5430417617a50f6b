"""Turns a source, or a function of its rows, into a lazy Dask array."""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dkmeans.csr import Matrix
from dkmeans.io.checksums import verified
from dkmeans.io.counting import CountedPart, counted
from dkmeans.io.locations.stamps import Stamps
from dkmeans.io.source import Deferred, Grid, Part, ReadPlan, Source

if TYPE_CHECKING:
    import dask.array as da

_FEW_FILES = 32

RowFunction = Callable[[Matrix, int, str], NDArray[Any]]  # values, their first row, their part


def to_dask(source: Source, plan: ReadPlan) -> da.Array:
    """Return the features as a Dask array, with one chunk of whole rows for each part."""
    if not source.is_sparse:
        return map_rows(source, plan, _unchanged, dtype=source.dtype, width=source.n_features)
    from scipy.sparse import csr_array

    meta = csr_array((0, source.n_features), dtype=np.result_type(source.dtype, np.float32))
    return _by_part(source, plan, partial(_sparse_chunk, plan, meta), meta)


def _unchanged(values: Any, first_row: int, part: str) -> Any:
    return values


def _sparse_chunk(plan: ReadPlan, meta: Any, part: Part, first_row: int, n_rows: int) -> Any:
    x: Any = np.concatenate([block.values for block in CountedPart(part, n_rows).read(plan)])
    return type(meta)((x.values.astype(meta.dtype), x.columns, x.starts), x.shape)


def map_rows(
    source: Source, plan: ReadPlan, function: RowFunction, *, dtype: DTypeLike, width: int | None
) -> da.Array:
    """Apply `function` lazily to every block's values.

    The result has `width` numbers a row, or is a 1-D array if that is None.
    """
    tail = () if width is None else (width,)
    return _by_part(source, plan, partial(_apply, function, plan, dtype, tail), np.empty((0, *tail), dtype))


def _by_part(source: Source, plan: ReadPlan, chunk: Callable[[Part, int, int], Any], meta: Any) -> da.Array:
    """Build a Dask array with one chunk for each part.

    `chunk` gets a part, the number of its first row, and its length.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    source.stamps.check()
    parts = [part for part in counted(verified(source, plan), plan).parts if part.n_rows]
    tail = meta.shape[1:]
    if not parts:
        return da.empty((0, *tail), dtype=meta.dtype)
    name = f"dkmeans-rows-{uuid.uuid4().hex}"
    shared = f"function-{name}"
    layer: dict[Any, Any] = {shared: Task(shared, partial(_watching, source.stamps, chunk))}
    first_row = 0
    for index, part in enumerate(parts):
        key = (name, index, *(0 for _ in tail))
        rows = TaskRef(part.task.key) if isinstance(part, Deferred) else DataNode(None, part)
        layer[key] = Task(key, operator.call, TaskRef(shared), rows, first_row, part.n_rows)
        first_row += part.n_rows or 0
    tasks: list[Any] = [part.task for part in parts if isinstance(part, Deferred)]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=tasks)
    chunks = (tuple(part.n_rows for part in parts), *((size,) for size in tail))
    return da.Array(graph, name, chunks, meta=meta)


def _watching(stamps: Stamps, chunk: Callable[..., Any]) -> Callable[..., Any]:
    """Check the files as a computation begins. Return `chunk`, which checks again if they are few."""
    stamps.check()
    return partial(_checked, stamps, chunk) if 0 < len(stamps.files) <= _FEW_FILES else chunk


def _checked(stamps: Stamps, chunk: Callable[..., Any], *arguments: Any) -> Any:
    result = chunk(*arguments)
    stamps.check()
    return result


def on_grid(values: Any, grid: Grid) -> Any:
    """Lay one value a row on the grid: as a DataArray if xarray is installed, else as a bare array."""
    shaped = values.reshape(grid.shape)
    try:
        import xarray as xr
    except ImportError:
        return shaped
    coords = {name: (dims, _lazily(data), attrs) for name, (dims, data, attrs) in grid.coords.items()}
    # Coordinates that come straight from a store are still encoded, times as numbers for example.
    decoded = xr.decode_cf(xr.Dataset(coords=coords), decode_timedelta=True, decode_coords=False)
    labels = xr.DataArray(shaped, decoded.coords, grid.dims, name="label", attrs=dict(grid.projection))
    for dim, index in grid.stacked.items():
        labels = labels.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        for level in index.names:
            labels[level].attrs.update(decoded[level].attrs)
    return labels


def computed(values: Any) -> NDArray[Any]:
    """Return an array as a NumPy array, computing it first if it is a Dask array."""
    if hasattr(values, "dask"):
        from dkmeans.io.graphs.scheduling import compute

        (values,) = compute(values)
    return np.asarray(values)


def _lazily(data: Any) -> Any:
    """Return a coordinate's values for xarray, without loading those of several dimensions.

    Two-dimensional coordinates are as large as the labels, so stored ones stay in their store.
    """
    if isinstance(data, np.ndarray) or hasattr(data, "dask"):
        return data
    if data.ndim < 2:
        return np.asarray(data[...])
    import dask.array as da

    return da.from_array(data, name=False, asarray=True, meta=np.empty((0,) * data.ndim, data.dtype))


def _apply(
    function: RowFunction,
    plan: ReadPlan,
    dtype: DTypeLike,
    tail: tuple[int, ...],
    part: Part,
    first_row: int,
    n_rows: int,
) -> NDArray[Any]:
    result = np.empty((n_rows, *tail), dtype)
    start = 0
    for block in CountedPart(part, n_rows).read(plan):
        stop = start + len(block.values)
        result[start:stop] = function(block.values, first_row + start, part.name)
        start = stop
    return result
