"""Reads Zarr arrays and groups of formats 2 and 3, including those that xarray and AnnData write."""

from __future__ import annotations

import base64
import itertools
import os
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync

from dkmeans.errors import InputError, ReadError, StoreError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.coding import coding_of
from dkmeans.io.arrays.reader import Coords, open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.trees import Node, as_coordinate, open_tree
from dkmeans.io.arrays.variables import Stored, Variable, all_notes, regular_starts
from dkmeans.io.arrays.zarr_access import (
    ReadOnlyStore,
    is_process_local,
    local_folders,
    read_only,
    store_paths,
    zarr_store,
    zipped_store,
)
from dkmeans.io.arrays.zarr_chunks import RemoteChunks
from dkmeans.io.arrays.zarr_gaps import absent_chunks, check_consolidated
from dkmeans.io.arrays.zarr_large_chunks import large_chunk
from dkmeans.io.arrays.zarr_remote import Listed, RemoteStore
from dkmeans.io.columns import listing
from dkmeans.io.formats import ZARR
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.reader import Reader, Request


def _read(array: Any, box: Box) -> NDArray[Any]:
    location = array.store.location
    try:
        with reading(location):
            return array[box] if (chunk := large_chunk(array, box)) is None else chunk
    except StoreError:
        raise
    except ReadError:  # try its chunks one by one, to name the one at fault
        touched = (range(s.start // c, -(-s.stop // c)) for s, c in zip(box, array.chunks, strict=True))
        for index in itertools.product(*touched):
            corner = np.multiply(index, array.chunks).tolist()
            stored = tuple(np.floor_divide(corner, array.shards or array.chunks).tolist())
            key = f"{array.path}/{array.metadata.encode_chunk_key(stored)}".lstrip("/")
            with reading(location, f"chunk {key} of {location.name}"):
                array[tuple(slice(i, i + 1) for i in corner)]
        raise


@sharded
def open_zarr_path(location: Location, paths: tuple[str, ...], request: Request) -> Reader:
    """Open the Zarr store in a folder or zip file."""
    with reading(location):
        if _is_zipped(location):
            store, root = zipped_store(location), _root_in_zip(location)
        else:
            store, root = zarr_store(location), ""
        return _open(zarr.open(read_only(store, location), path=root, mode="r"), request, paths)


def _is_zipped(location: Location) -> bool:
    """Return whether a store is a file. A web server may show a folder as a page, or refuse to show it."""
    with location.probing():
        if not location.file.names and location.kind() == "file":
            with location.open() as file:
                return file.read(2) == b"PK"
    return False


def _root_in_zip(location: Location) -> str:
    """Return the path of the one Zarr store in a zip file.

    A store that was zipped with its folder lies one or more levels down.
    """
    with location.open() as file, zipfile.ZipFile(file) as archive:
        members = [name.rpartition("/") for name in archive.namelist() if not name.startswith("__MACOSX/")]
    nodes = {folder for folder, _, name in members if name in ZARR.markers}
    roots = sorted(node for node in nodes if not nodes & set(_folders_above(node)))
    if len(roots) != 1:
        raise InputError(
            f"{location.name} holds {len(roots)} Zarr stores ({listing(roots)}). Give one, as in "
            f"zip://NAME::{location.name}."
        )
    return roots[0]


def _folders_above(path: str) -> list[str]:
    steps = path.split("/") if path else []
    return ["/".join(steps[:depth]) for depth in range(len(steps))]


def open_zarr_object(node: Any, request: Request) -> Reader:
    """Open a Zarr array, group or store object that the caller has made."""
    node = read_only(node)
    store = node if isinstance(node, ReadOnlyStore) else node.store
    with reading(store.location):
        paths = tuple(store_paths(store))
        return _open(zarr.open(store, mode="r") if node is store else node, request, paths)


def _open(node: Any, request: Request, paths: tuple[str, ...]) -> Reader:
    name = node.store.location.name
    if isinstance(node, zarr.Array):
        request.refuse(["variable"], "a single Zarr array")
        variable = _node(node).described()
        return open_array(name, variable, request.feature_dim, None, paths, _beside(node, variable))
    members = dict(_walk(node := _unconsolidated(node)))
    if isinstance(request.variable, str) and (path := request.variable.strip("/")) not in members:
        members[path] = node.get(path)  # a web server lists nothing, but serves what is asked for
    groups = {path: dict(each.attrs) for path, each in members.items() if isinstance(each, zarr.Group)}
    groups[""] = dict(node.attrs)
    axes, is_copy = _ome_axes(groups), node.metadata.consolidated_metadata is not None
    arrays = {
        path: _node(each, axes.get(path, ()), is_copy)
        for path, each in members.items()
        if isinstance(each, zarr.Array)
    }
    for folder, labels in _ome_channels(groups):
        channels = Variable(Stored(labels.shape, labels.dtype, labels.__getitem__), ("c",))
        arrays.setdefault(f"{folder}/channel".lstrip("/"), Node(channels, {"coordinates": "channel"}))
    return open_tree(name, arrays, groups, request, paths)


def _beside(array: Any, variable: Variable) -> Coords:
    """Return the coordinates that lie beside a local array which was given without its group."""
    found = {}
    for parent in (os.path.dirname(os.path.normpath(folder)) for folder in local_folders(array)):
        if any(os.path.exists(os.path.join(parent, marker)) for marker in ZARR.markers):
            for name in {*(variable.dims or ()), *str(array.attrs.get("coordinates", "")).split()}:
                if os.path.isdir(path := os.path.join(parent, name)):
                    with suppress(FileNotFoundError, ValueError):  # it is no array
                        node = _node(zarr.open_array(path, mode="r"))
                        if node.variable.dims and node.variable.sizes.items() <= variable.sizes.items():
                            found[name] = as_coordinate(node)
    return found


def _is_fetched(node: Any) -> bool:
    return isinstance(store := node.store.handle.get(), RemoteStore) and store.location.is_fetched


def _unconsolidated(group: Any) -> Any:
    """Return a group that reads its members' own metadata, as a consolidated copy may be out of date.

    For a remote group, that would take too many requests.
    """
    if _is_fetched(group) or not group.store.supports_listing:
        return group
    return zarr.Group(zarr.AsyncGroup(replace(group.metadata, consolidated_metadata=None), group.store_path))


def _ome_axes(groups: Mapping[str, Any]) -> dict[str, Sequence[str]]:
    """Return the axes of OME-Zarr's images, by path. Before version 0.5, only their group names them."""
    found: dict[str, Sequence[str]] = {}
    for folder, attributes in groups.items():
        with suppress(AttributeError, LookupError, TypeError):  # it is no such group
            for image in attributes["multiscales"]:
                names = [
                    axis if isinstance(axis, str) else axis["name"] for axis in image.get("axes", "tczyx")
                ]
                found |= {f"{folder}/{level['path']}".lstrip("/"): names for level in image["datasets"]}
    return found


def _ome_channels(groups: Mapping[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the path of each OME-Zarr image that has labels for its channels, with those."""
    for folder, attributes in groups.items():
        with suppress(AttributeError, LookupError, TypeError):
            channels = attributes.get("ome", attributes)["omero"]["channels"]
            yield folder, np.array([each["label"] for each in channels], str)


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in _children(group):
        yield prefix + name, member
        if isinstance(member, zarr.Group):
            yield from _walk(_unconsolidated(member), f"{prefix}{name}/")


def _children(group: Any) -> Iterator[tuple[str, Any]]:
    if group.metadata.consolidated_metadata is not None:
        yield from group.members()
        return

    async def names() -> list[str]:
        return [name async for name in group.store.list_dir(group.path)]

    # `members` would warn of every stray file, such as .DS_Store.
    listed = [name for name in sync(names()) if not name.startswith(".") and name != "zarr.json"]
    is_remote = isinstance(group.store.handle.get(), RemoteStore)
    members = side_by_side(group.get, listed) if is_remote else map(group.get, listed)
    yield from ((name, member) for name, member in zip(listed, members, strict=True) if member is not None)


def _dims(array: Any, axes: Sequence[str]) -> tuple[str, ...] | None:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or axes
    return tuple(dims) if len(set(dims)) == array.ndim and all(dims) else None


def _fill_value(array: Any) -> Any:
    """Return what xarray takes as `_FillValue`. In any other store the fill value is an ordinary value."""
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        fill = array.metadata.fill_value
        return array.attrs.get("_FillValue") if fill is None else fill
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        try:
            return float(fill)
        except ValueError:
            return struct.unpack("<d", base64.standard_b64decode(fill))[0]
    return fill


def _node(array: Any, axes: Sequence[str] = (), is_copy: bool = False) -> Node:
    """Describe an array. `is_copy` says that its metadata comes from its group's consolidated copy."""
    array, listed = read_only(array), None
    if _is_fetched(array):
        chunks = RemoteChunks(array, array.store.handle.get(), _read)
        data, listed = chunks.stored(), chunks.listed
    else:
        data = Stored(array.shape, array.dtype, partial(_read, array))
    starts = regular_starts(array.shape, array.chunks)
    attributes = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    attributes["_FillValue"] = _fill_value(array)
    notes = _Notes(array, attributes, listed, is_copy)
    variable = Variable(data, _dims(array, axes), starts, in_memory=is_process_local(array.store))
    return Node(replace(variable, notes=notes, folders=local_folders(array)), attributes)


def with_origin(variable: Variable, arrays: Iterable[Any]) -> Variable:
    """Give a variable the notes and folders of the arrays from which another library computes it.

    Remote ones are not looked at.
    """
    owns = [_node(array).variable for array in arrays]
    folders = tuple(dict.fromkeys(folder for own in owns for folder in own.folders))
    return replace(variable, notes=partial(all_notes, [own.notes for own in owns]), folders=folders)


@dataclass
class _Notes:
    """A function that checks an array at its first use, and returns the warnings about it."""

    array: Any
    attributes: Mapping[str, Any]
    listed: Callable[[], Listed] | None
    is_unchecked_copy: bool

    def __call__(self) -> Iterator[str]:
        if self.is_unchecked_copy:
            check_consolidated(self.array)
            self.is_unchecked_copy = False
        return absent_chunks(self.array, coding_of(self.attributes, self.array.dtype), self.listed)
