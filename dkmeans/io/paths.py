"""Finds what a path, glob, URL or list of them holds."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from dataclasses import replace

from dkmeans.errors import InputError
from dkmeans.io.formats import CSV, FORMATS, ZARR, Format
from dkmeans.io.location import Location, PathLike, locate, reading
from dkmeans.io.reader import Reader, Request
from dkmeans.io.tables.folders import TableFile, files_below, hive_keys

_TEXT = r"\.(txt|dat|data)(\.(gz|bz2|xz|zst))?$|\.(gz|bz2|xz)$|^[^.]*$"


def open_paths(paths: Sequence[PathLike], request: Request) -> Reader:
    locations = [locate(path, request.storage_options) for path in paths]
    first = locations[0]
    name = first.name if len(paths) == 1 else f"{first.name} and {len(paths) - 1:,} more"
    files: list[TableFile] = []
    inputs: list[str] = []
    formats: set[Format] = set()
    for location in locations:
        with reading(location):
            kind = location.kind()
            found = [TableFile(location)] if (is_zarr := _is_zarr(location, kind)) else _files(location, kind)
        files += found
        formats |= {ZARR} if is_zarr else {_format(file.location) for file in found}
        inputs += [location.url] if kind or is_zarr else [file.location.url for file in found]
    for each in formats:
        each.check(name, request)
    if len(formats) > 1:
        kinds = " and ".join(sorted(each.name for each in formats))
        raise InputError(f"{name} mixes {kinds}. Choose one kind with a glob.")
    (only,) = formats
    if len(files) > 1 and not only.joins:
        raise InputError(
            f"{files[0].location.name} is one of several arrays, and only tables are joined. "
            "Give one array, or join them with dask.array.concatenate."
        )
    return only.load()(name, files, tuple(inputs), request)


def _is_zarr(location: Location, kind: str | None) -> bool:
    # A web server shows a folder as a page, or not at all.
    on_the_web = location.url.startswith("http") and ".zarr" in location.name
    return (kind == "directory" or on_the_web) and any(location.child(mark).kind() for mark in ZARR.marks)


def _files(location: Location, kind: str | None) -> list[TableFile]:
    if kind == "file":
        return [TableFile(location)]
    if kind == "directory":
        return _folder(location)
    if not glob.has_magic(location.name):
        raise InputError(f"{location.name} does not exist. Check the path.")
    steps = location.path.split("/")
    fixed = next((i for i, step in enumerate(steps) if glob.has_magic(step)), len(steps) - 1)
    root = location.at("/".join(steps[:fixed]))
    found = []
    matches = location.fs.glob(location.path, detail=True)
    for match in files_below(root, matches):
        if matches.get(match.location.path, {}).get("type") != "directory":
            found.append(match)
        elif "**" not in location.path:  # which matches the files inside as well
            keys = {**match.keys, **hive_keys([match.location.basename])}
            found += [replace(file, keys={**keys, **file.keys}) for file in _folder(match.location)]
    if not found:
        raise InputError(f"no file matches {location.name}. Check the pattern.")
    return found


def _folder(location: Location) -> list[TableFile]:
    if location.basename.lower().endswith(".zarr"):
        raise InputError(f"{location.name} is not a complete Zarr store: it has none of {ZARR.marks}.")
    paths = location.fs.find(location.path)
    for row in FORMATS:
        if not row.reader and any(mark in path[len(location.path) :] for path in paths for mark in row.marks):
            row.check(location.name, Request())
    # Hive writes files without a suffix. Others, such as a README, are not part of the table.
    files = [file for file in files_below(location, paths) if _is_data(file.location)]
    if not files:
        raise InputError(f"the folder {location.name} holds no Parquet or CSV files and is no Zarr store.")
    return files


def _is_data(location: Location) -> bool:
    found = _by_suffix(location) or _by_magic(location)
    return bool(found and found.reader)


def _by_suffix(location: Location) -> Format | None:
    return next(
        (row for row in FORMATS if row.suffix and re.search(f"{row.suffix}$", location.name, re.I)), None
    )


def _by_magic(location: Location) -> Format | None:
    with reading(location), location.open() as file:
        head = file.read(8)
    return next((row for row in FORMATS if row.magic and re.match(row.magic, head)), None)


def _format(location: Location) -> Format:
    if location.is_local and location.fs.info(location.path)["type"] == "other":
        raise InputError(
            f"{location.name} is a pipe or device, but the data is read more than once. Give a file."
        )
    if found := _by_suffix(location) or _by_magic(location):
        return found
    if re.search(_TEXT, location.basename, re.I):
        return CSV
    known = ", ".join(row.name for row in FORMATS if row.reader and row.suffix)
    raise InputError(f"cannot tell the format of {location.name}. dkmeans reads {known}.")
