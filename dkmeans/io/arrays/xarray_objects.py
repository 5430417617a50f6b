"""Opens xarray's DataArray and Dataset: in memory, on Dask, or loaded lazily."""

from __future__ import annotations

import posixpath
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dkmeans import dask_internals
from dkmeans.errors import InputError, warn
from dkmeans.io.arrays.coding import UNCODED, coding_of
from dkmeans.io.arrays.feature_axes import fields_among
from dkmeans.io.arrays.kept import cf_type_in
from dkmeans.io.arrays.reader import Coords, chosen_variables, open_array, open_group, with_coordinates
from dkmeans.io.arrays.variables import Stored, Variable, projection_in, regular_starts
from dkmeans.io.columns import listing
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.graphs.read_only import read_only_array, read_only_dask_array, with_zarr_in
from dkmeans.io.graphs.texts import mapped_file
from dkmeans.io.limits import check_limit
from dkmeans.io.locations.location import Location, named
from dkmeans.io.reader import Reader, Request
from dkmeans.io.values import sparse_error


def open_xarray(source: xr.DataArray | xr.Dataset, request: Request) -> Reader:
    return with_coordinates(_open(source, request))


def open_datatree(tree: xr.DataTree, request: Request) -> Reader:
    """Open the arrays of a tree by their paths from this node, with the coordinates that they inherit."""
    nodes = {
        posixpath.normpath(f"{node.relative_to(tree)}/{name}"): node
        for node in tree.subtree
        for name in node.data_vars
    }
    if tree.data_vars and not tree.children:
        return open_xarray(tree.to_dataset(), request)
    wanted, several = chosen_variables("the xarray DataTree", list(nodes), request)
    node = nodes[wanted[0]]
    arrays: dict[str, Any] = {
        path: each[posixpath.basename(path)] for path, each in nodes.items() if each is node
    }
    try:
        arrays |= {path: nodes[path][posixpath.basename(path)] for path in wanted}
        aligned = xr.align(*arrays.values(), join="exact", copy=False)
        source = xr.Dataset(dict(zip(arrays, aligned, strict=True)), attrs=node.attrs)
    except ValueError:
        raise InputError(
            f"{listing(wanted)} of the xarray DataTree lie on different grids. Choose arrays of one grid."
        ) from None
    return open_xarray(source, replace(request, variable=wanted if several else wanted[0]))


def _open(source: xr.DataArray | xr.Dataset, request: Request) -> Reader:
    name = f"the xarray {type(source).__name__}"
    members = [source] if isinstance(source, xr.DataArray) else [source, *source.data_vars.values()]
    paths = [each.encoding["source"] for each in members if isinstance(each.encoding.get("source"), str)]
    location = named(paths[0] if paths else name)
    if isinstance(source, xr.DataArray):
        if request.variable != source.name:
            request.refuse(["variable"], "a DataArray")
        variable, coords = _variable(source, {}, location, paths), _coords(source, location, paths)
        return open_array(name, variable, request.feature_dim, coords, tuple(dict.fromkeys(paths)))
    projections = {str(each.attrs.get("grid_mapping")) for each in members}
    source = source.set_coords([key for key in source.data_vars if key in projections])
    variables = {
        str(key): _variable(array, source.attrs, location, paths)
        for key, array in source.data_vars.items()
        if array.ndim
    }
    nothing_chosen = request.variable is None and request.feature_dim is None and request.columns is None
    one_grid = len({frozenset(variable.dims or ()) for variable in variables.values()}) == 1
    if nothing_chosen and len(variables) > 1 and one_grid:
        request = replace(request, variable=list(variables))  # like the columns of a frame
    if request.variable is None and request.columns is None:
        fields = fields_among(variables, request.feature_dim)
        if len({frozenset(variables[each].sizes) for each in fields}) == 1:
            request = replace(request, variable=fields)
    coords = _coords(source, location, paths)
    return open_group(name, variables, request, coords, tuple(dict.fromkeys(paths)))


def _data(variable: xr.Variable, location: Location, paths: list[str]) -> Any:
    if variable.chunks:
        check_limit("Dask chunks", variable.data.npartitions, location.name)
        return read_only_dask_array(variable.data, paths)
    if variable._in_memory and (path := mapped_file(variable.data)):
        paths.append(path)
    return variable.data if variable._in_memory else read_only_array(variable, location, paths)


def _coords(source: xr.DataArray | xr.Dataset, location: Location, paths: list[str]) -> Coords:
    coords = {}
    for name, coord in source.coords.items():
        if name in source.dims and isinstance(index := source.indexes.get(name), pd.MultiIndex):
            values: Any = index
        elif coord.ndim > 1 or coord.chunks:
            values = _data(coord.variable, location, paths)
            values = values if coord.ndim > 1 else computed(values)
        else:
            values = coord.values
        coords[str(name)] = (tuple(map(str, coord.dims)), values, dict(coord.attrs))
    return coords


def _variable(array: xr.DataArray, group_attrs: Any, location: Location, paths: list[str]) -> Variable:
    variable = array.variable
    in_memory = variable._in_memory and not variable.chunks
    data = _data(variable, location, paths)
    if hasattr(dask_internals.meta_of(data), "nnz"):
        raise sparse_error(location.name)
    if in_memory and not isinstance(data, np.ndarray | Stored):
        data = variable.values
    starts = None
    if isinstance(data, Stored) and (chunks := variable.encoding.get("preferred_chunks")):
        starts = regular_starts(variable.shape, [int(np.max(chunks.get(dim, 1))) for dim in variable.dims])
    # xarray's decoding would take its precision from the stored type.
    if (coding := coding_of(variable.attrs, variable.dtype)) is UNCODED:
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        coding = coding_of(variable.encoding, stored, decoded=True)
        is_rounded = stored.kind == "f" and variable.dtype.itemsize < 8
        if is_rounded and float in (type(coding.scale), type(coding.offset)):
            warn(
                f"xarray has unpacked {array.name!r} in {variable.dtype}, so its values are rounded and may "
                "cluster differently from its path. Open it with mask_and_scale=False to avoid that."
            )
    projection = projection_in(variable.attrs) or projection_in(group_attrs)
    dims = tuple(map(str, variable.dims))
    found = Variable(data, dims, starts, coding, in_memory, projection, cf_type=cf_type_in(variable.attrs))
    found = replace(found, name="" if array.name is None else str(array.name), attributes=variable.attrs)
    return found if in_memory else with_zarr_in(variable.data.dask if variable.chunks else variable, found)
