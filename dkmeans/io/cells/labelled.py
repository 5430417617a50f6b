"""Lays centres out as xarray objects, over the dimensions that their features came from."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.cells.axes import Coordinate
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.locations.location import require


def labelled_centers(centers: Array, grid: FeatureGrid | None, names: Sequence[str] | None) -> Any:
    """Return the centres as a DataArray, or as a Dataset if they hold several variables.

    `names` are those of the columns. They are needed only where the grid does not cover all of them.
    """
    xr = require("xarray", "the centres as xarray", "xarray", "xarray", "returning")
    dim = "cluster"
    while grid and dim in {*grid.axes.sizes, *grid.axes.coords, *grid.variables}:
        dim += "_"
    coords: dict[str, Any] = {dim: np.arange(len(centers))}
    if grid is None:
        coords |= {} if names is None else {"feature": list(names)}
        return xr.DataArray(centers.copy(), coords, (dim, "feature"))
    arrays: dict[str, Any] = {}
    for cells, columns in grid.columns():
        if cells.variable not in arrays:
            empty = np.full((len(centers), *cells.shape), np.nan)
            arrays[cells.variable] = (dim, *cells.dims), empty, dict(cells.attributes)
        arrays[cells.variable][1].reshape(-1, math.prod(cells.shape))[:, cells.positions] = centers[
            :, columns
        ]
    for at in range(grid.n_columns, centers.shape[1]):  # dates and levels
        arrays[names[at] if names else f"x{at}"] = (dim,), centers[:, at].copy(), {}
    used = {each for dims, _, _ in arrays.values() for each in dims}
    for name, each in grid.axes.coords.items():
        if {*each.dims} <= used and name not in arrays:
            coords[name] = each.dims, _values(each), dict(each.attributes)
    if len(arrays) > 1:
        found = xr.Dataset(arrays, coords)
    else:
        ((name, (dims, values, attributes)),) = arrays.items()
        found = xr.DataArray(values, coords, dims, name or None, attributes)
    found = found.set_index({own: list(levels) for own, levels in grid.axes.stacked.items() if own in used})
    if not grid.is_field and len(grid.cells) == 1 and (only := grid.cells[0]).elements is not None:
        return found.isel(only.places())  # they were chosen, and not left out for their gaps
    return found


def _values(coordinate: Coordinate) -> Array:
    if coordinate.calendar is None:
        return coordinate.values.copy()
    cftime = require("cftime", f"times of the calendar {coordinate.calendar!r}", "cftime", "", "returning")
    kind = type(cftime.num2date(0, "days since 2000-01-01", coordinate.calendar))
    times = [kind(*map(int, re.findall(r"^-\d+|\d+", text))) for text in coordinate.texts()]
    return np.array(times, object).reshape(coordinate.values.shape)
