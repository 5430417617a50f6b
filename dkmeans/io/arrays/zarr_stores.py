"""Reads Zarr arrays and groups of formats 2 and 3, including those that xarray and AnnData write."""

from __future__ import annotations

import base64
import itertools
import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync

from dkmeans.errors import InputError, ReadError, StoreError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.trees import Node, open_tree
from dkmeans.io.arrays.variables import Stored, Variable, regular_starts
from dkmeans.io.arrays.zarr_access import (
    ReadOnlyStore,
    is_process_local,
    read_only,
    store_paths,
    zarr_store,
    zipped_store,
)
from dkmeans.io.arrays.zarr_chunks import RemoteChunks
from dkmeans.io.arrays.zarr_remote import RemoteStore
from dkmeans.io.columns import listing
from dkmeans.io.formats import ZARR
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.reader import Reader, Request


def _read(array: Any, box: Box) -> NDArray[Any]:
    location = array.store.location
    try:
        with reading(location):
            return array[box]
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
            store, root = zarr_store(location, read_only=True), ""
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
        return open_array(name, _node(node).described(), request.feature_dim, paths=paths)
    members = dict(_walk(node))
    if isinstance(request.variable, str) and (path := request.variable.strip("/")) not in members:
        members[path] = node.get(path)  # a web server lists nothing, but serves what is asked for
    arrays = {path: _node(each) for path, each in members.items() if isinstance(each, zarr.Array)}
    groups = {path: dict(each.attrs) for path, each in members.items() if isinstance(each, zarr.Group)}
    return open_tree(name, arrays, {**groups, "": dict(node.attrs)}, request, paths)


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in _children(group):
        yield prefix + name, member
        if isinstance(member, zarr.Group):
            yield from _walk(member, f"{prefix}{name}/")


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


def _dims(array: Any) -> tuple[str, ...] | None:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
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


def _node(array: Any) -> Node:
    array = read_only(array)
    if isinstance(store := array.store.handle.get(), RemoteStore) and store.location.is_fetched:
        data = RemoteChunks(array, store, _read).stored()
    else:
        data = Stored(array.shape, array.dtype, partial(_read, array))
    starts = regular_starts(array.shape, array.chunks)
    attributes = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    return Node(
        Variable(data, _dims(array), starts, in_memory=is_process_local(array.store)),
        {**attributes, "_FillValue": _fill_value(array)},
    )
