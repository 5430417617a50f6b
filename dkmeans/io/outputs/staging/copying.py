"""Copies an output over another within a store, so that no state in between looks like a whole one.

First a placeholder, on which readers fail, takes the name of the file without which they cannot do: Zarr's
metadata, or the first Parquet file. That file is copied last, which completes the output in one step.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from dkmeans.io.locations.location import Location
from dkmeans.io.locations.stores import for_each, store_of

Files = dict[str, int]  # sizes, by name within a folder. An output that is one file has the name ""

PLACEHOLDER = "This output of dkmeans is incomplete."
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")


def copy_over(origin: Location, new: Files, target: Location, old: Files, overwrite: bool) -> None:
    """Make `target`, which has the files `old`, a copy of `origin`, which has the files `new`.

    Without `overwrite` it raises `FileExistsError`, and has changed nothing, if another writer came first.
    """
    store, key = store_of(target), _key_file(new)
    placeholder = f"{PLACEHOLDER} A whole copy is in {origin.name}\n".encode()

    def spoil(name: str) -> None:
        store.put(_at(target, name), placeholder, overwrite)

    def copy(name: str) -> None:
        store.copy(_at(origin, name), _at(target, name), new[name])

    stale, shared = old.keys() - new.keys(), old.keys() & new.keys()
    # A store may be unable to hold a file and a folder of the same name.
    is_key_blocked = bool(key in _folders_of(old) or old.keys() & _folders_of([key]))
    first = _key_file(old) if is_key_blocked else key
    if first:
        spoil(first)
    for_each(spoil, [name for name in shared - {key} if _is_metadata(name)])  # an array can be opened alone
    remove_files(target, {name for name in stale - {first} if _is_metadata(name)})
    remove_files(target, {name for name in stale - {first} if not _is_metadata(name)})
    if is_key_blocked:
        store.remove(_at(target, first))
    _remove_emptied(target, old, new)
    if is_key_blocked and key:
        spoil(key)
    for_each(copy, [name for name in new if name != key and not _is_metadata(name)])
    for_each(copy, [name for name in new if name != key and _is_metadata(name)])
    copy(key)


def remove_files(folder: Location, names: Iterable[str]) -> None:
    """Remove files of a remote folder side by side."""
    for_each(store_of(folder).remove, [_at(folder, name) for name in names])


def _remove_emptied(target: Location, old: Files, new: Files) -> None:
    """Remove the folders that only the old output had, the deepest first."""
    store = store_of(target)
    for name in sorted(_folders_of(old) - _folders_of(new), reverse=True):
        is_in_the_way = bool(new.keys() & {name, *_folders_of([name])})
        store.remove_emptied(_at(target, name), is_in_the_way)


def _key_file(names: Collection[str]) -> str:
    return "zarr.json" if "zarr.json" in names else min(names)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in _ZARR_METADATA


def _folders_of(names: Iterable[str]) -> set[str]:
    """Return all the folders above these files, with "" for the output itself."""
    steps = (name.split("/") for name in names if name)
    return {"/".join(each[:depth]) for each in steps for depth in range(len(each))}


def _at(folder: Location, name: str) -> Location:
    return folder.child(name) if name else folder
