"""Lays a DataArray of weights on the grid of the rows: by its dimensions' names and by its coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, warn
from dkmeans.io.columns import listing
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.source import Grid

_ROUNDING = 1e-6  # of the largest coordinate: some steps of a float32


def on_axes_of(grid: Grid, weights: Any, name: str) -> Any:
    """Return a DataArray's values with the grid's axes, of length 1 where it lacks one.

    It returns None if its dimensions are others, but it has a weight for each row, which goes by position.
    """
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    named = weights.squeeze([dim for dim, size in weights.sizes.items() if size == 1 and dim not in sizes])
    has_all = weights.shape in (grid.shape, (math.prod(grid.shape),))
    if others := [str(dim) for dim in named.dims if dim not in sizes]:
        if has_all:
            return None
        raise InputError(
            f"sample_weight lies along {listing(others)}, but the rows of {name} lie along "
            f"{listing(grid.dims)}. Give it only dimensions of the rows. Weights of the features go into "
            "Prepare(weights=)."
        )
    is_full = dict(named.sizes) == sizes
    for dim in named.dims:
        if dim in named.indexes and (ours := _index(grid, dim)) is not None:
            named = _aligned(named, dim, ours, name, is_full)
        if named.sizes[dim] != sizes[dim]:
            if has_all:
                return None
            raise InputError(
                f"sample_weight has {named.sizes[dim]:,} values along {dim!r}, but {name} has "
                f"{sizes[dim]:,}. Give it as many, or give both a coordinate."
            )
    values = named.transpose(*(dim for dim in grid.dims if dim in named.dims)).data
    return values[tuple(slice(None) if dim in named.dims else None for dim in grid.dims)]


def _index(grid: Grid, dim: str) -> Any:
    """Return the coordinate of one of a grid's axes as xarray would index it, or None if it has none."""
    import xarray as xr

    if dim in grid.stacked:
        return grid.stacked[dim]
    if grid.coords.get(dim, ((),))[0] != (dim,):
        return None
    _, values, attributes = grid.coords[dim]
    coded = xr.Dataset(coords={dim: (dim, computed(values[:]), attributes)})
    try:
        return xr.decode_cf(coded, decode_timedelta=True, decode_coords=False).indexes[dim]
    except (ValueError, OverflowError):  # such as "months since"
        return coded.indexes[dim]


def _aligned(weights: Any, dim: str, ours: Any, name: str, is_full: bool) -> Any:
    """Return the weights at the coordinates `ours`.

    Those with a value for every row, `is_full`, go by position if they have other coordinates.
    """
    theirs = weights.indexes[dim]
    if theirs.equals(ours):
        return weights
    places = _places(ours, theirs) if theirs.is_unique else np.full(len(ours), -1)
    if (places >= 0).all():
        return weights.isel({dim: places})
    fault = f"no value at {dim}={ours[int(places.argmin())]}" if theirs.is_unique else f"a {dim} twice"
    if not is_full:
        raise InputError(
            f"sample_weight has {fault}, so it cannot be matched to {name}. Take it from the data's own "
            f"coordinate, or match it by position with drop_vars({dim!r})."
        )
    warn(
        f"sample_weight has {fault}, so it is matched to {name} by position along {dim!r}. "
        f"If that is right, say so with drop_vars({dim!r})."
    )
    return weights


def _places(ours: Any, theirs: Any) -> NDArray[np.intp]:
    """Return where each of our coordinates lies among theirs, or -1. Floats may differ by rounding."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= set("iuf") and len(theirs) and not theirs.hasnans:
        order = theirs.argsort()
        rising = theirs[order].astype(np.float64)
        reach = min(_ROUNDING * np.abs(rising).max(), np.diff(rising).min(initial=np.inf) / 4)
        found = rising.get_indexer(ours.astype(np.float64), "nearest", tolerance=reach)
        return np.where(found < 0, -1, order[found])
    try:
        return theirs.get_indexer(ours)
    except (TypeError, ValueError):  # as between calendars
        return np.full(len(ours), -1)


@dataclass(frozen=True)
class Broadcast:
    """The weights of some consecutive rows, which are repeated over a box of the grid as they are read."""

    values: NDArray[Any]  # of length 1 along the axes of the repeats
    shape: tuple[int, ...]  # of the box
    first: int  # the place of the first row in the box
    n_rows: int

    def __len__(self) -> int:
        return self.n_rows

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        start, stop, _ = rows.indices(self.n_rows)
        return np.broadcast_to(self.values, self.shape).flat[self.first + start : self.first + stop]


def broadcast_by_part(values: Any, shape: tuple[int, ...], lengths: Sequence[int]) -> Iterator[Any]:
    """Yield the `Broadcast` of each part of a grid, delayed if `values` is a Dask array."""
    import dask

    start = 0
    for n_rows in lengths:
        first, last = (np.array(np.unravel_index(row, shape)) for row in (start, start + n_rows - 1))
        is_whole = np.append(False, np.cumsum(first != last)[:-1] > 0)  # an earlier axis has several indices
        lows, highs = np.where(is_whole, 0, first), np.where(is_whole, shape, last + 1)
        sides = zip(lows.tolist(), highs.tolist(), values.shape, strict=True)
        own = values[tuple(slice(low, high) if size > 1 else slice(None) for low, high, size in sides)]
        box = tuple((highs - lows).tolist())
        place = box, int(np.ravel_multi_index(tuple(first - lows), box)), n_rows
        if isinstance(own, np.ndarray):
            yield Broadcast(own, *place)
        else:
            yield dask.delayed(Broadcast)(own.rechunk(-1).to_delayed(optimize_graph=False).item(), *place)
        start += n_rows
