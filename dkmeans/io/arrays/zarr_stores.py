"""Zarr arrays and groups of formats 2 and 3, including those that xarray and AnnData write."""

from __future__ import annotations

import base64
import itertools
import struct
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.coding import coding_of
from dkmeans.io.arrays.reader import ArrayReader, chosen_variables, open_array, open_group
from dkmeans.io.arrays.variables import Stored, Variable, projection_in, regular_starts
from dkmeans.io.arrays.zarr_access import (
    ReadOnlyStore,
    is_confined,
    read_only,
    store_paths,
    zarr_store,
    zipped_store,
)
from dkmeans.io.columns import listing
from dkmeans.io.formats import ZARR
from dkmeans.io.location import Location, reading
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


def open_zarr_path(
    name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request
) -> ArrayReader:
    location = files[0].location
    with reading(location):
        # A web server may show a folder as a page.
        if location.kind() == "file" and not any(location.child(mark).kind() for mark in ZARR.marks):
            store, root = zipped_store(location), _root_in_zip(location)
        else:
            store, root = zarr_store(location, read_only=True), ""
        return _open(zarr.open(read_only(store, location), path=root, mode="r"), request, paths)


def _root_in_zip(location: Location) -> str:
    """A store that was zipped with its folder lies one or more levels down."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        members = [name.rpartition("/") for name in archive.namelist() if not name.startswith("__MACOSX/")]
    nodes = {folder for folder, _, name in members if name in ZARR.marks}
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


def open_zarr_object(node: Any, request: Request) -> ArrayReader:
    """An array, group or store that the caller has opened."""
    node = read_only(node)
    store = node if isinstance(node, ReadOnlyStore) else node.store
    with reading(store.location):
        paths = tuple(store_paths(store))
        return _open(zarr.open(store, mode="r") if node is store else node, request, paths)


def _open(node: Any, request: Request, paths: tuple[str, ...]) -> ArrayReader:
    location = node.store.location
    if isinstance(node, zarr.Array):
        request.refuse(["variable"], "a single Zarr array")
        return open_array(location.name, _variable(read_only(node), {}), request.feature_dim, paths=paths)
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
    arrays = {name: read_only(member) for name, member in members.items() if isinstance(member, zarr.Array)}
    folder = wanted[0].rpartition("/")[0]
    coords = {
        name.rpartition("/")[2]: _coordinate(array)
        for name, array in arrays.items()
        if name in coordinates and name.rpartition("/")[0] == folder and _dims(array) is not None
    }
    variables = {name: _variable(arrays[name], node.attrs) for name in names if name in arrays}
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


def _variable(array: Any, group_attrs: Mapping[str, Any]) -> Variable:
    return Variable(
        Stored(array.shape, array.dtype, partial(_read, array.store.location, array)),
        _dims(array),
        regular_starts(array.shape, array.chunks),
        coding_of({**array.attrs, "_FillValue": _fill_value(array)}, array.dtype),
        is_confined(array.store),
        projection_in(array.attrs) or projection_in(group_attrs),
    )
