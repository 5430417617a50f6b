"""Moves and removes outputs so that no state in between looks like a whole one.

A local folder is renamed in one step. An object store copies it file by file, so meanwhile it holds a
file on which Parquet readers fail, and Zarr's metadata comes last and goes first.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dkmeans.io.location import Location

_GUARD = "incomplete-dkmeans-output.parquet"
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_REQUESTS_AT_ONCE = 16


def is_whole(place: Location) -> bool:
    kind = place.kind()
    return kind == "file" or (kind == "directory" and place.child(_GUARD).kind() is None)


def move(origin: Location, target: Location) -> None:
    """Only a file may be at `target` already, and only if `origin` is one."""
    fs = origin.fs
    if origin.is_local:
        os.replace(origin.path, target.path)
        return
    if origin.kind() == "file":
        fs.cp_file(origin.path, target.path)
    else:

        def copy(path: str) -> None:
            copied = target.path + path[len(origin.path) :]
            if not fs.async_impl:  # object stores have no folders to make
                fs.makedirs(copied.rpartition("/")[0], exist_ok=True)
            fs.cp_file(path, copied)

        fs.makedirs(target.path, exist_ok=True)
        _guard(target)
        for paths in _in_order(origin):
            _for_each(copy, paths)
        fs.rm_file(target.child(_GUARD).path)
    remove(origin)


def remove(place: Location) -> None:
    kind = place.kind()
    if kind == "file":
        place.fs.rm_file(place.path)
    elif kind is not None and place.is_local:
        shutil.rmtree(place.path)
    elif kind is not None:
        _guard(place)
        for paths in reversed(_in_order(place)):
            _for_each(place.fs.rm_file, paths)
        place.fs.rm_file(place.child(_GUARD).path)
        if place.kind() is not None:  # empty folders, where the store has such a thing
            place.fs.rm(place.path, recursive=True)


def _guard(folder: Location) -> None:
    folder.fs.pipe_file(folder.child(_GUARD).path, b"This output is incomplete. Write it again.\n")


def _in_order(folder: Location) -> tuple[list[str], list[str], list[str]]:
    """The data, the metadata of the arrays, and that of the group."""
    folder.fs.invalidate_cache()
    stages: tuple[list[str], list[str], list[str]] = ([], [], [])
    for path in folder.fs.find(folder.path):
        parent, _, name = path.rpartition("/")
        if path != folder.child(_GUARD).path:
            stages[0 if name not in _ZARR_METADATA else 2 if parent == folder.path else 1].append(path)
    return stages


def _for_each(function: Callable[[str], object], paths: list[str]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(function, paths))
