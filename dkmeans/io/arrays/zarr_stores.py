"""Zarr arrays and groups of formats 2 and 3, including those that xarray and AnnData write."""

from __future__ import annotations

import base64
import itertools
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.reader import ArrayReader, chosen_variables, open_array, open_group
from dkmeans.io.arrays.variables import Coding, Stored, Variable, regular_starts
from dkmeans.io.location import Location, display, locate, reading
from dkmeans.io.reader import Request
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.values import sparse_error

_SPARSE = ("csr_matrix", "csc_matrix")


def _read(location: Location, array: Any, box: Box) -> NDArray[Any]:
    try:
        with reading(location):
            return array[box]
    except ReadError:  # try its chunks one by one, to name the one at fault
        touched = (range(s.start // c, -(-s.stop // c)) for s, c in zip(box, array.chunks, strict=True))
        for index in itertools.product(*touched):
            corner = np.multiply(index, array.chunks).tolist()
            stored = tuple(np.floor_divide(corner, array.shards or array.chunks).tolist())
            key = f"{array.path}/{array.metadata.encode_chunk_key(stored)}".lstrip("/")
            with reading(location, f"chunk {key} of {location.name}"):
                array[tuple(slice(i, i + 1) for i in corner)]
        raise


def _check_present(location: Location, array: Any) -> None:
    """An absent chunk reads as the fill value, so an absent store would read as data."""
    key = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
    with reading(location):
        if sync((array.store_path / key).get()) is None:
            raise FileNotFoundError("the Zarr array is not there")


def zarr_store(location: Location, *, read_only: bool) -> Any:
    if location.is_local:
        return LocalStore(location.path, read_only=read_only)
    return FsspecStore.from_mapper(location.fs.get_mapper(location.path), read_only=read_only)


def open_zarr_path(
    name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request
) -> ArrayReader:
    location = files[0].location
    with reading(location):
        zipped = location.is_local and os.path.isfile(location.path)
        store = ZipStore(location.path, mode="r") if zipped else zarr_store(location, read_only=True)
        return _open(zarr.open(store, mode="r"), location, request, paths)


def open_zarr_object(node: Any, request: Request) -> ArrayReader:
    """An array, group or store that the caller has opened."""
    if not isinstance(node, zarr.Array | zarr.Group):
        node = zarr.open(node, mode="r")
    store = node.store
    if isinstance(store, LocalStore):
        location = locate(store.root)
        # A relative root would mean another place on a worker.
        path = StorePath(LocalStore(location.path, read_only=True), node.path)
        with reading(location):
            node = zarr.open(path, mode="r", zarr_format=node.metadata.zarr_format)
        return _open(node, location, request, (location.url,))
    paths: tuple[str, ...] = ()
    if isinstance(store, FsspecStore):
        paths = (store.fs.unstrip_protocol(store.path),)
    elif isinstance(store, ZipStore):
        paths = (os.path.abspath(store.path),)
    location = replace(locate("memory://"), name=display(paths[0]) if paths else "the Zarr store")
    with reading(location):
        return _open(node, location, request, paths)


def _open(node: Any, location: Location, request: Request, paths: tuple[str, ...]) -> ArrayReader:
    if isinstance(node, zarr.Array):
        request.refuse(["variable"], "a single Zarr array")
        return open_array(location.name, _variable(node, location), request.feature_dim, paths=paths)
    if node.attrs.get("encoding-type") in _SPARSE:
        raise sparse_error(location.name)
    members = _members(node, request)
    coordinates = _coordinate_names(node, members)
    explicit = request.variable is not None or bool(request.columns and set(request.columns) <= set(members))
    names = [name for name in members if explicit or name not in coordinates]
    if not names:
        raise InputError(f"the Zarr group {location.name} holds no array.")
    wanted, _ = chosen_variables(location.name, names, request)
    for name in wanted:
        if isinstance(members[name], zarr.Group):
            raise sparse_error(f"{name!r} of {location.name}")
    arrays = {name: member for name, member in members.items() if isinstance(member, zarr.Array)}
    folder = wanted[0].rpartition("/")[0]
    coords = {
        name.rpartition("/")[2]: _coordinate(array)
        for name, array in arrays.items()
        if name in coordinates and name.rpartition("/")[0] == folder and _dims(array) is not None
    }
    variables = {name: _variable(arrays[name], location) for name in names if name in arrays}
    return open_group(location.name, variables, request, coords, paths)


def _members(group: Any, request: Request) -> dict[str, Any]:
    """Every array and sparse matrix, at any depth."""
    found = dict(_walk(group))
    if isinstance(request.variable, str) and (name := request.variable.strip("/")) not in found:
        member = group.get(name)  # a web server lists nothing, but serves what is asked for
        if isinstance(member, zarr.Array):
            found[name] = member
    return {name: found[name] for name in sorted(found)}


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, member in _children(group):
        if isinstance(member, zarr.Array) or member.attrs.get("encoding-type") in _SPARSE:
            yield prefix + name, member
        else:
            yield from _walk(member, f"{prefix}{name}/")


def _children(group: Any) -> Iterator[tuple[str, Any]]:
    if group.metadata.consolidated_metadata is not None:
        yield from group.members()
        return

    async def names() -> list[str]:
        return [name async for name in group.store.list_dir(group.path)]

    # `members` would warn of every stray file, such as .DS_Store.
    for name in sync(names()):
        if not name.startswith(".") and name != "zarr.json" and (member := group.get(name)) is not None:
            yield name, member


def _coordinate_names(group: Any, members: dict[str, Any]) -> set[str]:
    names = set(str(group.attrs.get("coordinates", "")).split())
    for path, member in members.items():
        folder, slash, name = path.rpartition("/")
        if isinstance(member, zarr.Array) and _dims(member) == (name,):
            names.add(path)
        for key in ("coordinates", "grid_mapping", "bounds"):
            names.update(folder + slash + other for other in str(member.attrs.get(key, "")).split())
    return names


def _dims(array: Any) -> tuple[str, ...] | None:
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(dims) if len(set(dims)) == array.ndim and all(dims) else None


def _fill_value(array: Any) -> Any:
    """What xarray takes as `_FillValue`. In any other store the fill value is an ordinary value."""
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        return array.metadata.fill_value
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        try:
            return float(fill)
        except ValueError:
            return struct.unpack("<d", base64.standard_b64decode(fill))[0]
    return fill


def _coordinate(array: Any) -> tuple[tuple[str, ...], Any, dict[str, Any]]:
    attrs = {
        key: value for key, value in array.attrs.items() if key not in ("_ARRAY_DIMENSIONS", "_FillValue")
    }
    if array.dtype.kind in "iuf" and (fill := _fill_value(array)) is not None and fill == fill:
        attrs["_FillValue"] = fill
    return _dims(array) or (), array, attrs


def _variable(array: Any, location: Location) -> Variable:
    coding, attrs = Coding(), array.attrs
    if array.dtype.kind in "iuf":
        marks = [*np.ravel(_fill_value(array)).tolist(), *np.ravel(attrs.get("missing_value")).tolist()]
        scale, offset = (np.ravel(attrs.get(key)).tolist()[0] for key in ("scale_factor", "add_offset"))
        coding = Coding(
            tuple(float(m) if isinstance(m, str) else m for m in marks if m is not None and m == m),
            None if scale is None else float(scale),
            None if offset is None else float(offset),
            array.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true",
        )
    stored = Stored(array.shape, array.dtype, partial(_read, location, array))
    starts = regular_starts(array.shape, array.chunks)
    in_memory = isinstance(array.store, MemoryStore)
    return Variable(stored, _dims(array), starts, coding, in_memory, partial(_check_present, location, array))
