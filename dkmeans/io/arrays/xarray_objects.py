"""xarray's DataArray and Dataset: in memory, on Dask, or opened lazily."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.reader import ArrayReader, Coords, open_array, open_group
from dkmeans.io.arrays.variables import UNCODED, Coding, Stored, Variable, regular_starts
from dkmeans.io.location import Location, display, locate, reading
from dkmeans.io.reader import Request
from dkmeans.io.values import sparse_error

_CF_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


def open_xarray(source: xr.DataArray | xr.Dataset, request: Request) -> ArrayReader:
    name = f"the xarray {type(source).__name__}"
    members = [source] if isinstance(source, xr.DataArray) else [source, *source.data_vars.values()]
    paths = tuple(
        {each.encoding["source"] for each in members if isinstance(each.encoding.get("source"), str)}
    )
    origin = paths[0] if paths else None
    location = replace(locate("memory://"), name=display(origin) if origin else name)
    coords = _coords(source, location)
    if isinstance(source, xr.DataArray):
        if request.variable != source.name:
            request.refuse(["variable"], "a DataArray")
        return open_array(
            name, _variable("", source.variable, location, origin), request.feature_dim, coords, paths
        )
    variables = {
        str(key): _variable(str(key), array.variable, location, origin)
        for key, array in source.data_vars.items()
        if array.ndim
    }
    nothing_chosen = request.variable is None and request.feature_dim is None and request.columns is None
    if (
        nothing_chosen
        and len(variables) > 1
        and len({frozenset(v.dims or ()) for v in variables.values()}) == 1
    ):
        request = replace(request, variable=list(variables))  # like the columns of a frame
    return open_group(name, variables, request, coords, paths)


def _data(variable: xr.Variable, location: Location) -> Any:
    if variable.chunks or variable._in_memory:
        return variable.data
    return Stored(variable.shape, variable.dtype, partial(_load, location, variable))


def _load(location: Location, variable: xr.Variable, box: Box) -> NDArray[Any]:
    with reading(location):
        return variable[box].values


def _coords(source: xr.DataArray | xr.Dataset, location: Location) -> Coords:
    coords = {}
    for name, coord in source.coords.items():
        if name in source.dims and isinstance(source.indexes.get(name), pd.MultiIndex):
            continue  # its levels are coordinates too, and unlike it they can be stored
        values = coord.values if coord.ndim < 2 else _data(coord.variable, location)
        coords[str(name)] = (tuple(map(str, coord.dims)), values, dict(coord.attrs))
    return coords


def _variable(name: str, variable: xr.Variable, location: Location, origin: str | None) -> Variable:
    in_memory = variable._in_memory and not variable.chunks
    if variable.attrs.keys() & _CF_ATTRIBUTES:
        variable = xr.conventions.decode_cf_variable(
            name, variable, decode_times=False, decode_timedelta=False
        )
    data = _data(variable, location)
    if hasattr(getattr(data, "_meta", data), "nnz"):
        raise sparse_error(location.name)
    if in_memory and not isinstance(data, np.ndarray | Stored):
        data = variable.values
    starts = None
    if isinstance(data, Stored) and (chunks := variable.encoding.get("preferred_chunks")):
        starts = regular_starts(variable.shape, [int(np.max(chunks.get(dim, 1))) for dim in variable.dims])
    packing = {
        key: variable.encoding[key] for key in ("scale_factor", "add_offset") if key in variable.encoding
    }
    coding = Coding(decoded_by=partial(_unpacked, variable.dtype, **packing)) if packing else UNCODED
    check = None
    if not in_memory and origin is not None and os.path.exists(origin):
        check = partial(_check_present, locate(origin))
    return Variable(data, tuple(map(str, variable.dims)), starts, coding, in_memory, check)


def _unpacked(dtype: np.dtype[Any], stored: float, scale_factor: Any = 1, add_offset: Any = 0) -> float:
    """The same steps as xarray's, so that `nodata` finds the same bits."""
    value = np.array([stored], dtype if dtype.kind == "f" else np.float64)
    value *= scale_factor
    value += add_offset
    return float(value[0])


def _check_present(location: Location) -> None:
    with reading(location):
        os.stat(location.path)
