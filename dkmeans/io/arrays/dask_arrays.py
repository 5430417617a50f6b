"""Dask arrays, chunked in any way."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.local import get_sync
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.memory import check_not_flat
from dkmeans.io.arrays.reader import ArrayReader, open_array, sparse_error
from dkmeans.io.arrays.stripes import Stripes, StripesPart, find_stripes
from dkmeans.io.arrays.variables import Layer, Variable
from dkmeans.io.columns import Selection
from dkmeans.io.reader import is_instance
from dkmeans.io.source import Deferred, Part

_NAME = "the Dask array"
_LARGEST_JOINED_STRIPE = 1 << 25
_UNKNOWN_CHUNK_BYTES = 1 << 24


def open_dask_array(array: da.Array, feature_dim: str | int | None) -> ArrayReader:
    check_not_flat(array.shape)
    if type(array._meta).__module__.startswith(("scipy.sparse", "sparse")):
        raise sparse_error(_NAME)
    only_rows_unknown = array.ndim == 2 and feature_dim is None and not math.isnan(array.shape[1])
    if np.isnan(array.shape).any() and not only_rows_unknown:
        array = array.copy().compute_chunk_sizes()
    return open_array(_NAME, Variable("", array), feature_dim, paths=_zarr_paths(array))


def _zarr_paths(array: da.Array) -> tuple[str, ...]:
    """The local stores that `from_zarr` put in the graph, so that no output replaces them."""
    originals = (layer for name, layer in array.dask.layers.items() if str(name).startswith("original-"))
    values = (getattr(value, "value", value) for layer in originals for value in layer.values())
    stores = (value.store for value in values if is_instance(value, "zarr", "Array"))
    return tuple(str(store.root.absolute()) for store in stores if hasattr(store, "root"))


def split_dask(layers: Mapping[int, Layer], selection: Selection) -> tuple[tuple[Part | Deferred, ...], int]:
    """The parts, and the size of the largest piece that is computed whole."""
    arrays = {position: layer.arrange(_as_dask(layer.variable)) for position, layer in layers.items()}
    # The templates carry everything but the data, which their parts would otherwise drag along.
    templates = {position: replace(layer.variable, data=None) for position, layer in layers.items()}
    row_bytes = sum(array.shape[-1] * array.itemsize for array in arrays.values())
    first = next(iter(arrays.values()))
    if math.isnan(first.shape[0]):
        joined = {position: _join_columns(array) for position, array in arrays.items()}
        return _deferred(joined, templates, selection, row_bytes), 0

    arrays = {position: _without_empty_chunks(array) for position, array in arrays.items()}
    chunked = [_layer(templates[position], array, array.chunks) for position, array in arrays.items()]
    stripes = find_stripes(chunked)
    axis, lengths = stripes.axis, np.diff([*stripes.starts, stripes.shape[stripes.axis]]).tolist()
    slice_bytes = math.prod(stripes.shape[axis + 1 :]) * row_bytes
    chunk_bytes = sum(layer.chunk_bytes for layer in chunked)
    if max(lengths) * slice_bytes > max(_LARGEST_JOINED_STRIPE, chunk_bytes):
        if all(map(_computes_in_a_task, arrays.values())):
            return _computed_in_tasks(arrays, templates, selection, stripes), chunk_bytes
        step = max(1, _LARGEST_JOINED_STRIPE // slice_bytes)
        lengths = [min(step, length - start) for length in lengths for start in range(0, length, step)]
    chunks = (*(1,) * axis, tuple(lengths), *(-1,) * (first.ndim - axis - 1))
    joined = {position: array.rechunk(chunks) for position, array in arrays.items()}
    return _deferred(joined, templates, selection, row_bytes), max(chunk_bytes, max(lengths) * slice_bytes)


def _as_dask(variable: Variable) -> da.Array:
    data = variable.data
    if isinstance(data, da.Array):
        return data
    return da.from_array(data, name=False, fancy=False, meta=np.empty((0,) * len(data.shape), data.dtype))


def _join_columns(array: da.Array) -> da.Array:
    if array.numblocks[1] == 1:
        return array
    return da.blockwise(np.asanyarray, "i", array, "ij", concatenate=True, meta=np.empty(0, array.dtype))


def _without_empty_chunks(array: da.Array) -> da.Array:
    return array.rechunk(tuple(tuple(filter(None, sizes)) for sizes in array.chunks))


def _layer(template: Variable, data: Any, chunks: tuple[tuple[int, ...], ...] | None) -> Layer:
    starts = chunks and tuple(tuple(accumulate(sizes[:-1], initial=0)) for sizes in chunks)
    n_axes = len(data.shape) - 1
    return Layer(replace(template, data=data, starts=starts), tuple(range(n_axes)), n_axes)


def _whole(name: str, layers: Mapping[int, Layer], selection: Selection) -> StripesPart:
    stripes = find_stripes(list(layers.values()))
    return StripesPart(name, layers, selection, stripes, 0, len(stripes))


def _deferred(
    arrays: Mapping[int, da.Array], templates: Mapping[int, Variable], selection: Selection, row_bytes: int
) -> tuple[Deferred, ...]:
    first = next(iter(arrays.values()))
    grid_chunks = first.chunks[: max(1, first.ndim - 1)]
    lengths = (
        math.prod(c[i] for c, i in zip(grid_chunks, at, strict=True))
        for at in np.ndindex(*map(len, grid_chunks))
    )
    blocks = zip(*map(_delayed_chunks, arrays.values()), strict=True)
    make = dask.delayed(partial(_part_of_blocks, templates, selection), name=None)
    parts = []
    for index, (n_rows, stripe) in enumerate(zip(lengths, blocks, strict=True)):
        name = f"chunk {index} of {_NAME}"
        if math.isnan(n_rows):
            parts.append(Deferred(name, None, _UNKNOWN_CHUNK_BYTES, make(name, None, *stripe)))
        else:
            parts.append(Deferred(name, n_rows, n_rows * row_bytes, make(name, n_rows, *stripe)))
    return tuple(parts)


def _delayed_chunks(array: da.Array) -> NDArray[Any]:
    from distributed import futures_of

    # An optimised graph keeps only the keys of futures, so a persisted array could vanish under lazy labels.
    return array.to_delayed(optimize_graph=not futures_of(array)).ravel()


def _part_of_blocks(
    templates: Mapping[int, Variable], selection: Selection, name: str, n_rows: int | None, *blocks: Any
) -> Part:
    if any(hasattr(block, "nnz") for block in blocks):
        raise sparse_error(name)
    layers = {
        position: _layer(template, block if np.ma.isMaskedArray(block) else np.asarray(block), None)
        for (position, template), block in zip(templates.items(), blocks, strict=True)
    }
    part = _whole(name, layers, selection)
    wrong_width = any(layers[pick.position].shape[-1] != (pick.width or 1) for pick in selection.picks)
    if wrong_width or n_rows not in (None, part.n_rows):
        raise ReadError(
            f"{name} has shape {blocks[0].shape}, not the one declared. Correct the array's chunks."
        )
    return part


@dataclass(frozen=True)
class _Computed:
    """Computes its chunks one by one in the reading task. The scheduler would hold them all at once."""

    array: da.Array = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.array[box].compute(scheduler=get_sync, callbacks=()), self.dtype)


def _computes_in_a_task(array: da.Array) -> bool:
    """Not so for chunks that live on a cluster, nor for masks, which a scratch file would lose."""
    if np.ma.isMaskedArray(array._meta):
        return False
    from distributed import futures_of

    return not futures_of(array)


def _computed_in_tasks(
    arrays: Mapping[int, da.Array], templates: Mapping[int, Variable], selection: Selection, stripes: Stripes
) -> tuple[Part, ...]:
    parts = []
    for box in stripes.boxes(0, len(stripes), 0):
        layers = {}
        for position, array in arrays.items():
            (stripe,) = dask.optimize(array[box])  # drops the other stripes' tasks
            layers[position] = _layer(templates[position], _Computed(stripe), stripe.chunks)
        parts.append(_whole("", layers, selection))
    return tuple(parts)
