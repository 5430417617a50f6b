"""Reads the folders of Hugging Face's `save_to_disk`: Arrow streams, and a list of those that count."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace

from dkmeans.errors import InputError
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.reader import Reader, Request
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.ipc import IpcReader

_SPLIT = "split"


def open_saved(name: str, folders: Sequence[TableFile], paths: tuple[str, ...], request: Request) -> Reader:
    """Open saved Hugging Face data sets, with all their splits or those that `variable` names."""
    files = [
        replace(folder, location=file, keys={**folder.keys, **keys})
        for folder in folders
        for place, keys in _splits(folder.location, request)
        for file in _data_files(place)
    ]
    if not files:
        raise InputError(f"{name} holds no rows.")
    reader = IpcReader(name, files, paths, request)
    if splits := dict.fromkeys(file.keys[_SPLIT] for file in files if _SPLIT in file.keys):
        why = f"the rows of {', '.join(splits)} follow each other; choose with variable= (--variable)" * (
            len(splits) > 1
        )
        reader.fields = [replace(f, left_out=why) if f.name == _SPLIT else f for f in reader.fields]
    return reader


def _splits(folder: Location, request: Request) -> list[tuple[Location, dict[str, str]]]:
    """Return the folder of each chosen split, and the column that names it."""
    with reading(index := folder.child("dataset_dict.json")):
        if index.kind() is None:
            request.refuse(["variable"], "a Hugging Face data set without splits")
            return [(folder, {})]
        splits = list(json.loads(index.read_bytes())["splits"])
    wanted = request.variable.split(",") if isinstance(request.variable, str) else request.variable or splits
    if absent := [split for split in wanted if split not in splits]:
        raise InputError(
            f"{folder.name} has no split {absent[0]!r}. Choose variable= (--variable) from {splits}, and its "
            "columns with columns= (--columns)."
        )
    return [(folder.child(split), {_SPLIT: split}) for split in wanted]


def _data_files(folder: Location) -> list[Location]:
    """Return the files that hold the rows, without the caches that `map` and `filter` leave beside them."""
    with reading(index := folder.child("state.json")):
        state = json.loads(index.read_bytes())
        if state.get("_indices_data_files"):
            raise InputError(
                f"{folder.name} was saved by an early release of datasets, with a list of the rows that "
                "count. Open it with load_from_disk and save it again."
            )
        return [folder.child(each["filename"]) for each in state["_data_files"]]
