"""Joins an array of weights to the rows of any source."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.counting import CountedPart, counted
from dkmeans.io.reader import is_instance
from dkmeans.io.source import Deferred, Part, Source, default_plan


def with_weights(source: Source, weights: Any) -> Source:
    source = counted(source, default_plan(source))
    weights = _one_per_row(weights, source)
    parts = [part for part in source.parts if part.n_rows]
    lengths = tuple(part.n_rows or 0 for part in parts)
    if not parts:
        return replace(source, weighted=True)
    if isinstance(weights, np.ndarray) or source.in_memory:
        by_part = np.split(np.asanyarray(weights), np.cumsum(lengths)[:-1])
    else:
        by_part = list(weights.rechunk((lengths,)).to_delayed())
    return replace(source, parts=tuple(map(_join, parts, by_part)), weighted=True)


def weighted(part: Part, weights: NDArray[Any]) -> Part:
    return CountedPart(part, len(weights), partial(_floats, weights))


def _join(part: Part | Deferred, weights: Any) -> Part | Deferred:
    if not isinstance(part, Deferred) and isinstance(weights, np.ndarray):
        return weighted(part, weights)
    import dask

    if isinstance(part, Deferred):
        return replace(part, task=dask.delayed(weighted)(part.task, weights))
    return Deferred(part.name, part.n_rows, part.n_bytes, dask.delayed(partial(weighted, part))(weights))


def _one_per_row(weights: Any, source: Source) -> Any:
    grid = source.grid
    if is_instance(weights, "xarray", "DataArray"):
        if grid and set(weights.dims) == set(grid.dims):
            weights = weights.transpose(*grid.dims)
        weights = weights.data
    if is_instance(weights, "dask.dataframe", "Series"):
        weights = weights.to_dask_array(lengths=True)
    if is_instance(weights, "dask.array", "Array"):
        if np.isnan(weights.shape).any():
            weights = weights.copy().compute_chunk_sizes()
    else:
        if is_instance(weights, "pandas", "Series") and weights.dtype.kind in "biuf":
            weights = weights.to_numpy(np.float64, na_value=np.nan)
        if not isinstance(weights, np.ndarray) or weights.dtype.kind not in "biuf":
            weights = _floats(weights)
        if weights.ndim == 0:  # as in scikit-learn, one number weighs every row
            weights = np.broadcast_to(weights, (source.n_rows or 0,))
    if grid and weights.shape == grid.shape:
        return weights.reshape(-1)
    if weights.shape != (source.n_rows,):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but {source.name} has {source.n_rows:,} rows"
            + (f" on a grid of shape {grid.shape}" if grid else "")
            + ". Give one weight for each row."
        )
    return weights


def _floats(weights: Any, rows: Any = ...) -> NDArray[np.float64]:
    try:
        weights = np.asanyarray(weights)[rows]
        if weights.dtype.kind not in "biufO":
            raise TypeError(f"these are {weights.dtype}")
        return np.asarray(np.ma.filled(weights.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold real numbers, or name a column: {error}.") from None
