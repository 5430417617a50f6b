"""Opens the file and variable objects of netCDF4, h5py, h5netcdf, SciPy and rasterio as their paths open."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays import hdf5
from dkmeans.io.arrays.objects import open_memory
from dkmeans.io.arrays.reader import Coords, open_array, with_coordinates
from dkmeans.io.arrays.trees import Node, netcdf_node
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.locations.location import named, reading
from dkmeans.io.locations.paths import open_paths
from dkmeans.io.reader import Reader, Request, is_instance


def open_file_object(source: Any, request: Request) -> Reader:
    """Open the file behind an open file or group. In a group, `variable` starts from there."""
    name = f"the open {type(source).__name__}"
    with reading(named(name)):
        path, folder = _place(source)
    if not os.path.isfile(path):
        raise InputError(f"{name} is no file on this machine's disk. Give its URL, or one of its arrays.")
    if folder := folder.strip("/"):
        if (chosen := request.variable) is None:
            raise InputError(f"{name} is the group {folder!r}. Choose its arrays with variable=.")
        inner = f"{folder}/{chosen}" if isinstance(chosen, str) else [f"{folder}/{each}" for each in chosen]
        request = replace(request, variable=inner)
    try:
        return open_paths([path], request)
    except ReadError as error:
        raise ReadError(f"{error} If it is open for writing, close it and give its path.") from None


def _place(source: Any) -> tuple[str, str]:
    """Return the path of an object's file, and its own within that. What was written is flushed."""
    source = getattr(source, "_h5group", source) if is_instance(source, "h5netcdf", "Group") else source
    if is_instance(source, "h5py", "Group"):
        source.file.flush()
        return source.file.filename, source.name
    if is_instance(source, "netCDF4", "Dataset"):
        if source.isopen():
            source.sync()
        return source.filepath(), source.path
    if not getattr(source, "closed", False) and source.mode != "r":
        raise InputError(f"the {type(source).__name__} is open for writing. Close it and give its path.")
    return (source.filename if hasattr(source, "filename") else source.name), ""


def open_variable_object(source: Any, request: Request) -> Reader:
    """Load an open variable, so that it outlasts its file, and decode it as one that is read by path."""
    source = source._h5ds if is_instance(source, "h5netcdf", "Variable") else source
    coords: Coords = {}
    beside: Coords = {}
    with reading(named(name := f"the open {type(source).__name__}")):
        if is_instance(source, "h5py", "Dataset"):
            path, node, beside = source.file.filename, hdf5.loaded(source), hdf5.loaded_coordinates(source)
        elif is_instance(source, "netCDF4", "Variable"):
            path, node, coords = source.group().filepath(), _of_netcdf4(source), _coordinates(source)
        else:
            variable = Variable(np.array(source.data), _distinct(source.dimensions), in_memory=True)
            path, node = "", netcdf_node(variable, source._attributes, name)
    if node.variable.data.dtype.hasobject or not node.variable.data.ndim:
        return open_memory(node.variable.data, request)
    paths = (os.path.abspath(path),) if os.path.isfile(path) else ()
    reader = open_array(name, node.described(), request.feature_dim, coords or None, paths, beside)
    return with_coordinates(reader)


def _of_netcdf4(source: Any) -> Node:
    masks, scales = source.mask, source.scale
    source.set_auto_maskandscale(False)
    try:
        values = np.asarray(source[...])
    finally:
        source.set_auto_mask(masks)
        source.set_auto_scale(scales)
    variable = Variable(values, _distinct(source.dimensions[: values.ndim]), in_memory=True)
    attributes = {key: source.getncattr(key) for key in source.ncattrs()}
    return netcdf_node(variable, attributes, repr(source.name))


def _coordinates(source: Any) -> Coords:
    found = {}
    for dim in source.get_dims():
        own = dim.group().variables.get(dim.name)
        if own is not None and own.dimensions[:1] == (dim.name,):
            node = _of_netcdf4(own)
            if (values := node.variable.data).dtype == "S1" and values.ndim == 2:
                values = values.view(f"S{values.shape[1]}")[:, 0]
            if values.ndim == 1:
                found[dim.name] = (dim.name,), values, node.attributes
    return found


def _distinct(dims: tuple[str, ...]) -> tuple[str, ...] | None:
    return dims if len(set(dims)) == len(dims) else None
