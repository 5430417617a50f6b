"""Moves and removes outputs so that no state in between looks like a whole one.

A local folder is renamed in one step. An object store copies it file by file, so meanwhile it holds a
file on which Parquet readers fail, and Zarr's metadata comes last and goes first.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from dkmeans.io.locations.location import Location

_GUARD = "incomplete-dkmeans-output.parquet"
_CLUSTER_GUARD = f"cluster=0/{_GUARD}"
_CLUSTER_FILE = re.compile(r"/cluster=-?\d+/part-0\.parquet$")
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_REQUESTS_AT_ONCE = 16


def is_whole(place: Location) -> bool:
    """Return whether an output is there, and not in the middle of being copied or removed."""
    kind = place.kind()
    return kind == "file" or (kind == "directory" and place.child(_GUARD).kind() is None)


def move(origin: Location, target: Location) -> None:
    """Move a file or folder.

    Only a file may be at `target` already, and only if `origin` is one.
    """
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
        stages = _in_order(origin)
        with _guarded(target, stages[0]):
            for paths in stages:
                _for_each(copy, paths)
    remove(origin)


def remove(place: Location) -> None:
    """Remove a file or folder, if it is there."""
    kind = place.kind()
    if kind == "file":
        place.fs.rm_file(place.path)
    elif kind is not None and place.is_local:
        shutil.rmtree(place.path)
    elif kind is not None:
        stages = _in_order(place)
        with _guarded(place, stages[0]):
            for paths in reversed(stages):
                _for_each(place.fs.rm_file, paths)
        if place.kind() is not None:  # empty folders, where the store has such a thing
            place.fs.rm(place.path, recursive=True)


@contextmanager
def _guarded(folder: Location, paths: list[str]) -> Iterator[None]:
    """Mark a folder as incomplete during a block, with guard files on which Parquet readers fail.

    A failure leaves the guards. Clusters get a second one, where a glob such as */*.parquet finds it.
    """
    guards = [folder.child(_GUARD).path]
    if any(_CLUSTER_FILE.search(path) for path in paths):
        guards.append(folder.child(_CLUSTER_GUARD).path)
    for guard in guards:
        if not folder.fs.async_impl:
            folder.fs.makedirs(guard.rpartition("/")[0], exist_ok=True)
        folder.fs.pipe_file(guard, b"This output is incomplete. Write it again.\n")
    yield
    for guard in reversed(guards):
        folder.fs.rm_file(guard)


def _in_order(folder: Location) -> tuple[list[str], list[str], list[str]]:
    """List a folder's files in the order of copying: the data, the arrays' metadata, and the group's."""
    folder.fs.invalidate_cache()
    stages: tuple[list[str], list[str], list[str]] = ([], [], [])
    for path in folder.fs.find(folder.path):
        parent, _, name = path.rpartition("/")
        if path not in (folder.child(_GUARD).path, folder.child(_CLUSTER_GUARD).path):
            stages[0 if name not in _ZARR_METADATA else 2 if parent == folder.path else 1].append(path)
    return stages


def _for_each(function: Callable[[str], object], paths: list[str]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(function, paths))
