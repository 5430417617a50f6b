"""Reads HDF5 files, and through them netCDF-4 and AnnData's `.h5ad`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import ReadError, changed_error
from dkmeans.io.arrays import netcdf3
from dkmeans.io.arrays.boxes import Box, overlap, shape_of, whole, within
from dkmeans.io.arrays.netcdf_masks import fill_value
from dkmeans.io.arrays.npy import contiguous
from dkmeans.io.arrays.pandas_stores import with_frames
from dkmeans.io.arrays.reader import Coords
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.trees import Node, netcdf_node, open_tree
from dkmeans.io.arrays.variables import Stored, Variable, regular_starts
from dkmeans.io.columns import MAX_COLUMNS
from dkmeans.io.locations.location import Location, reading, require
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.reader import Reader, Request

# With which HDF5 and netCDF-4 tie arrays to their axes.
_LINKS = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME")
_BARE_AXIS = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_RENAMED = "_nc4_non_coord_"  # begins the name of a variable that is named like an axis, but is none


@sharded
def open_hdf5(location: Location, paths: tuple[str, ...], request: Request) -> Reader:
    """Open one HDF5 or netCDF file."""
    with reading(location), location.open() as file:
        is_classic = file.read(3) == b"CDF"
    arrays, groups = netcdf3.contents(location) if is_classic else _contents(location)
    with reading(location):
        arrays = with_frames(arrays, groups)
    arrays = {path: netcdf3.with_joined_characters(node) for path, node in arrays.items()}
    return open_tree(location.name, arrays, groups, request, paths)


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import h5py

    with ExitStack() as stack:
        source = location.path if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(h5py.File(source, "r", rdcc_nbytes=0))  # reads take whole chunks


def _contents(location: Location) -> tuple[dict[str, Node], dict[str, dict[str, Any]]]:
    h5py = require("h5py", location.name, "h5py", "hdf5")
    found, groups = {}, {}

    def walk(group: Any, path: str, above: tuple[Any, ...]) -> None:
        groups[path] = _attributes(group)
        for name in group:
            # Through a stream, h5py would look for the other file's array in this one.
            if not location.is_local and isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                continue
            member, inner = group.get(name), f"{path}/{name}".lstrip("/")  # a broken link gives None
            if isinstance(member, h5py.Group) and member not in above:
                walk(member, inner, (*above, member))
            elif isinstance(member, h5py.Dataset):
                found[inner] = member

    with reading(location), _opened(location) as file:
        walk(file, "", (file,))
        is_netcdf = _is_netcdf(location.basename, [file, *found.values()])
        found = {path: array for path, array in found.items() if _has_values(array)}
        shapes = _netcdf_shapes(found) if is_netcdf else {}
        arrays = {
            path.replace(_RENAMED, ""): _node(location, path, array, shapes.get(path))
            for path, array in found.items()
        }
    return arrays, groups


def loaded(array: Any) -> Node:
    """Return an open array of h5py as a node in memory."""
    file, path = array.file, array.name or ""
    variable = Variable(np.asarray(array), _dims(path, array), in_memory=True)
    if _is_netcdf(file.filename, [file, array, *(scale for axis in _scales(array) for scale in axis)]):
        return netcdf_node(variable, _attributes(array), repr(path))
    return Node(variable, _attributes(array))


def loaded_coordinates(array: Any) -> Coords:
    """Return the coordinates along the axes of an open array of h5py, but for those too long for features."""
    found = {}
    for scale, size in ((own[0], n) for own, n in zip(_scales(array), array.shape, strict=False) if own):
        if _has_values(scale) and scale.shape[:1] == (size,) and size <= MAX_COLUMNS:
            name, node = scale.name.rpartition("/")[2], loaded(scale)
            if (values := node.variable.data).dtype == "S1" and values.ndim == 2:
                values = values.view(f"S{values.shape[1]}")[:, 0]
            if values.ndim == 1:
                found[name] = (name,), values, node.attributes
    return found


def _is_netcdf(name: str, members: Iterable[Any]) -> bool:
    """Return whether a file is netCDF-4, given its root and arrays. An old one may show it only by name."""
    return name.lower().endswith((".nc", ".nc4")) or any(
        any(key in each.attrs for key in _NETCDF_MARKS) or _is_bare_axis(each) for each in members
    )


def _scales(array: Any) -> list[list[Any]]:
    """Return the arrays that stand for each axis of an array."""
    with suppress(RuntimeError, KeyError, AttributeError):  # as when an array was copied without its axes
        return [[array] if array.is_scale and not i else axis.values() for i, axis in enumerate(array.dims)]
    return [[]] * array.ndim


def _netcdf_shapes(arrays: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shapes that netCDF gives arrays: an unlimited axis is as long as the longest along it."""
    axes, lengths = {}, dict[Any, int]()
    for path, array in arrays.items():
        scales = _scales(array) if None in array.maxshape else [[]] * array.ndim
        axes[path] = [
            own[0].name if own and array.maxshape[i] is None else (path, i) for i, own in enumerate(scales)
        ]
        for axis, length in zip(axes[path], array.shape, strict=True):
            lengths[axis] = max(length, lengths.get(axis, 0))
    return {path: tuple(lengths[axis] for axis in own) for path, own in axes.items()}


def _is_bare_axis(array: Any) -> bool:
    return str(_plain(array.attrs.get("NAME", ""))).startswith(_BARE_AXIS)


def _has_values(array: Any) -> bool:
    return array.shape is not None and not _is_bare_axis(array)


def _node(location: Location, path: str, array: Any, netcdf_shape: tuple[int, ...] | None) -> Node:
    spans: Any = None
    if location.is_fetched and array.chunks:
        spans = partial(_spans_of_chunks, location, path)
    elif location.is_fetched and (offset := array.id.get_offset()) and not array.dtype.hasobject:
        spans = contiguous(location, offset, array.shape, array.dtype).spans
    data = Stored(array.shape, array.dtype, partial(_read, location, path, array.shape, array.dtype), spans)
    attributes = _attributes(array)
    if netcdf_shape not in (None, array.shape):
        read = partial(_read_padded, data, fill_value(attributes, array.dtype))
        data = Stored(netcdf_shape or (), array.dtype, read, spans and partial(_spans_padded, data))
    variable = Variable(data, _dims(path, array), array.chunks and regular_starts(data.shape, array.chunks))
    if netcdf_shape is None:
        return Node(variable, attributes)
    return netcdf_node(variable, attributes, f"{path!r} of {location.name}")


def _read_padded(written: Stored, fill: Any, box: Box) -> NDArray[Any]:
    values = np.full(shape_of(box), fill, written.dtype)
    if (shared := overlap(box, whole(written.shape))) is not None:
        values[within(shared, box)] = written[shared]
    return values


def _spans_padded(written: Stored, box: Box) -> Iterable[Span]:
    shared = overlap(box, whole(written.shape))
    return written.spans(shared) if shared and written.spans else ()


def _dims(path: str, array: Any) -> tuple[str, ...] | None:
    if array.is_scale and array.ndim <= 1 + (array.dtype == "S1"):
        return (path.rpartition("/")[2], "letters")[: array.ndim]
    with suppress(RuntimeError, KeyError, AttributeError):  # as when an array was copied without its axes
        dims = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in array.dims]
        if all(dims) and len(set(dims)) == array.ndim:
            return tuple(dims)
    return None


def _attributes(member: Any) -> dict[str, Any]:
    found = {}
    for key in member.attrs:
        if key not in _LINKS and not key.startswith(("_Netcdf4", "_NCProperties")):
            with suppress(OSError, TypeError):  # of a type that NumPy lacks
                found[key] = _plain(member.attrs[key])
    return found


def _plain(value: Any) -> Any:
    if getattr(value, "shape", ()) is None:  # an attribute without a value
        return ""
    value = value[0] if getattr(value, "shape", ()) == (1,) else value
    try:
        return value.decode() if isinstance(value, bytes) else value
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _read(
    location: Location, path: str, shape: tuple[int, ...], dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    what = f"{path!r} of {location.name}"
    with reading(location, what), _opened(location) as file:
        array = file[path]
        if (array.shape, array.dtype) != (shape, dtype):
            raise changed_error(what)
        _load_filters(array, what)
        if array.is_virtual:
            _check_sources(array, location, what)
        return np.asarray(array[box], dtype)


def _spans_of_chunks(location: Location, path: str, box: Box) -> list[Span]:
    with reading(location, f"{path!r} of {location.name}"), _opened(location) as file:
        array = file[path]
        starts = (range(side.start // n * n, side.stop, n) for side, n in zip(box, array.chunks, strict=True))
        found = list(map(array.id.get_chunk_info_by_coord, itertools.product(*starts)))
    return [Span(location, range(one.byte_offset, one.byte_offset + one.size)) for one in found if one.size]


def _load_filters(array: Any, what: str) -> None:
    """Load the plugin for any filter that HDF5 itself lacks, such as Blosc and Zstandard."""
    import h5py

    properties = array.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            filtered = f"{what}, which went through the filter {name.decode().partition(';')[0] or code},"
            require("hdf5plugin", filtered, "hdf5plugin")


def _check_sources(array: Any, location: Location, what: str) -> None:
    """Refuse a virtual array whose source files are out of reach.

    HDF5 makes up fill values for a file that it does not find.
    """
    for name in {source.file_name for source in array.virtual_sources()} - {"."}:
        places = (
            os.path.join(os.path.dirname(location.path), each) for each in (name, os.path.basename(name))
        )
        if not location.is_local or not any(map(os.path.exists, (name, *places))):
            raise ReadError(
                f"{what} takes its values from {name}, which is not on this machine's disk. Put the files "
                "side by side in a local folder, or give those that hold the values."
            )
