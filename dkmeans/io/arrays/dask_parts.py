"""Cuts Dask arrays, chunked in any way, into parts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate, product
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import futures_of
from numpy.typing import NDArray

from dkmeans import dask_internals
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.parts import ArrayPart, Variables, chunk_shape_error, find_cuts
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.columns import Selection
from dkmeans.io.source import Deferred, Part
from dkmeans.io.values import sparse_error

_LARGEST_JOINED_BYTES = 1 << 25
_UNKNOWN_CHUNK_BYTES = 1 << 24


def dask_parts(variables: Variables, selection: Selection) -> tuple[tuple[Part | Deferred, ...], int]:
    """Cut Dask arrays into parts. Also return the bytes of the largest box that is computed whole."""
    # An array that can be cut anywhere follows the others, so that it does not join their chunks.
    lead = next(variable for variable in variables.values() if isinstance(variable.data, da.Array))
    rows = lead.data.chunks[: len(lead.grid_shape)]
    arrays = {
        at: _as_dask(v.data, (*rows, -1) if v.along and not v.chunk_starts else "auto")
        for at, v in variables.items()
    }
    # Everything but the data, which each part would otherwise drag along.
    templates = {at: replace(variable, data=None) for at, variable in variables.items()}
    row_bytes = sum(variable.row_bytes for variable in variables.values())
    first = next(iter(arrays.values()))
    if math.isnan(first.shape[0]):
        return _deferred(
            {at: _join_columns(a) for at, a in arrays.items()}, templates, selection, row_bytes
        ), 0

    arrays = {at: a.rechunk(tuple(tuple(filter(None, c)) for c in a.chunks)) for at, a in arrays.items()}
    chunked = [_filled(templates[at], array, array.chunks) for at, array in arrays.items()]
    cuts = find_cuts(chunked)
    axis, lengths = cuts.axis, np.diff([*cuts.starts, cuts.shape[cuts.axis]]).tolist()
    slice_bytes = math.prod(cuts.shape[axis + 1 :]) * row_bytes
    chunk_bytes = sum(variable.chunk_bytes for variable in chunked)
    if max(lengths) * slice_bytes > max(_LARGEST_JOINED_BYTES, chunk_bytes):
        # A task cannot compute chunks that live on a cluster, and a scratch file would lose a mask.
        if not any(
            futures_of(array) or np.ma.isMaskedArray(dask_internals.meta_of(array))
            for array in arrays.values()
        ):
            boxes = cuts.boxes(0, len(cuts), 0)
            return tuple(_computed_in_task(arrays, templates, selection, box) for box in boxes), chunk_bytes
        step = max(1, _LARGEST_JOINED_BYTES // slice_bytes)
        lengths = [min(step, length - start) for length in lengths for start in range(0, length, step)]
    chunks = (*(1,) * axis, tuple(lengths))
    joined = {at: array.rechunk((*chunks, *(-1,) * (array.ndim - axis - 1))) for at, array in arrays.items()}
    return _deferred(joined, templates, selection, row_bytes), max(chunk_bytes, max(lengths) * slice_bytes)


def _as_dask(data: Any, chunks: Any) -> da.Array:
    if isinstance(data, da.Array):
        return data
    return da.from_array(data, chunks, name=False, fancy=False, meta=np.empty((0,) * data.ndim, data.dtype))


def _join_columns(array: da.Array) -> da.Array:
    if array.numblocks[1] == 1:
        return array
    return da.blockwise(np.asanyarray, "i", array, "ij", concatenate=True, meta=np.empty(0, array.dtype))


def _filled(template: Variable, data: Any, chunks: tuple[tuple[int, ...], ...] | None = None) -> Variable:
    starts = chunks and tuple(tuple(accumulate(sizes[:-1], initial=0)) for sizes in chunks)
    return replace(template, data=data, chunk_starts=starts)


def _whole(name: str, variables: Variables, selection: Selection) -> ArrayPart:
    cuts = find_cuts(variables.values())
    return ArrayPart(name, variables, selection, cuts, 0, len(cuts))


def _deferred(
    arrays: Mapping[int, da.Array], templates: Variables, selection: Selection, row_bytes: int
) -> tuple[Deferred, ...]:
    """Return one part for each chunk of arrays whose chunks hold whole rows."""
    at, first = next(iter(arrays.items()))
    lengths = map(math.prod, product(*first.chunks[: max(1, first.ndim - templates[at].n_feature_axes)]))
    # An optimised graph keeps only the keys of futures, so a persisted array could vanish under lazy labels.
    tasks = [array.to_delayed(optimize_graph=not futures_of(array)).ravel() for array in arrays.values()]
    parts = []
    for index, (n_rows, *chunks) in enumerate(zip(lengths, *tasks, strict=True)):
        name = f"chunk {index} of the Dask array"
        n_rows, n_bytes = (None, _UNKNOWN_CHUNK_BYTES) if math.isnan(n_rows) else (n_rows, n_rows * row_bytes)
        make = partial(_part_of_chunks, templates, selection, name, n_rows)
        parts.append(Deferred(name, n_rows, n_bytes, make, tuple(chunks)))
    return tuple(parts)


def _part_of_chunks(
    templates: Variables, selection: Selection, name: str, n_rows: int | None, *chunks: Any
) -> Part:
    if any(hasattr(chunk, "nnz") for chunk in chunks):
        raise sparse_error(name)
    variables = {
        at: _filled(template, chunk if np.ma.isMaskedArray(chunk) else np.asarray(chunk))
        for (at, template), chunk in zip(templates.items(), chunks, strict=True)
    }
    part = _whole(name, variables, selection)
    wrong_width = any(variables[p.position].width != (p.width or 1) for p in selection.picks)
    if wrong_width or n_rows not in (None, part.n_rows):
        raise chunk_shape_error(name, chunks[0].shape)
    return part


def _computed_in_task(
    arrays: Mapping[int, da.Array], templates: Variables, selection: Selection, box: Box
) -> Part:
    """Return a part that computes its chunks one by one as it is read.

    The scheduler would hold them all at once.
    """
    variables = {}
    for at, array in arrays.items():
        (rows,) = dask.optimize(array[box])  # drops the tasks of other rows
        data = Stored(rows.shape, rows.dtype, partial(_compute, rows))
        variables[at] = _filled(templates[at], data, rows.chunks)
    return _whole("", variables, selection)


def _compute(array: da.Array, box: Box) -> NDArray[Any]:
    return np.asarray(array[box].compute(scheduler=dask.get, callbacks=()), array.dtype)
