"""Finds what a path, glob, URL or list of them holds."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from dataclasses import replace

from dkmeans.errors import InputError
from dkmeans.io.location import Location, PathLike, locate, reading
from dkmeans.io.reader import ARRAY_OPTIONS, CSV_OPTIONS, Reader, Request
from dkmeans.io.tables.folders import TableFile, files_below, hive_keys

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_SUFFIXES = {
    "parquet": r"\.(parquet|parq|pq)$",
    "csv": r"\.(csv|tsv|tab|psv)(\.(gz|bz2|xz|zst|zip))?$",
    "npy": r"\.npy$",
    "zarr": r"\.zarr(\.zip)?$",
}
_MAGIC = {b"PAR1": "parquet", b"\x93NUMPY": "npy"}
_FOREIGN = {
    b"\x89HDF": "an HDF5 or netCDF file. Open it with xarray or anndata and pass the object",
    b"CDF\x01": "a netCDF file. Open it with xarray and pass the object",
    b"CDF\x02": "a netCDF file. Open it with xarray and pass the object",
    b"PK\x03\x04": "a workbook or archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the sheet as CSV",
    b"ARROW1": "an Arrow file. Open it with pyarrow and pass the table",
}
_TEXT = r"\.(txt|dat|data)(\.(gz|bz2|xz|zst))?$|\.(gz|bz2|xz)$|^[^.]*$"
_TRANSACTION_LOGS = ("/_delta_log/", "/.hoodie/", ".metadata.json")


def open_paths(paths: Sequence[PathLike], request: Request) -> Reader:
    locations = [locate(path, request.storage_options) for path in paths]
    first = locations[0]
    name = first.name if len(paths) == 1 else f"{first.name} and {len(paths) - 1:,} more"
    files: list[TableFile] = []
    inputs: list[str] = []
    for location in locations:
        with reading(location):
            kind = location.kind()
            if _is_zarr(location, kind):
                return _open_array("zarr", location, request, len(paths))
            found = _files(location, kind)
        files += found
        inputs += [location.url] if kind else [file.location.url for file in found]
    formats = {_format(file.location) for file in files}
    if len(formats) > 1:
        raise InputError(f"{name} mixes {' and '.join(sorted(formats))} files. Choose one kind with a glob.")
    if formats == {"csv"}:
        from dkmeans.io.csv.reader import CsvReader

        request.refuse(ARRAY_OPTIONS, "a CSV file")
        return CsvReader(name, files, tuple(inputs), request)
    if formats == {"parquet"}:
        from dkmeans.io.tables.parquet import ParquetReader

        request.refuse(ARRAY_OPTIONS + CSV_OPTIONS, "Parquet")
        return ParquetReader(name, files, tuple(inputs))
    return _open_array(formats.pop(), files[0].location, request, len(files))


def _open_array(kind: str, location: Location, request: Request, n_found: int) -> Reader:
    if n_found > 1:
        raise InputError(
            f"{location.name} is one of several arrays, and only Parquet and CSV files are joined. "
            "Give one array, or join them with dask.array.concatenate."
        )
    request.refuse(CSV_OPTIONS, "an array")
    if kind == "zarr":
        from dkmeans.io.arrays.zarr_stores import open_zarr_path

        return open_zarr_path(location, request)
    from dkmeans.io.arrays.npy import open_npy

    request.refuse(["variable"], "a .npy file")
    return open_npy(location, request.feature_dim)


def _is_zarr(location: Location, kind: str | None) -> bool:
    # A web server shows a folder as a page, or not at all.
    on_the_web = location.url.startswith("http") and ".zarr" in location.name
    return (kind == "directory" or on_the_web) and any(location.child(mark).kind() for mark in _ZARR_MARKS)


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
        raise InputError(f"{location.name} is not a complete Zarr store: it has none of {_ZARR_MARKS}.")
    paths = location.fs.find(location.path)
    if any(log in path[len(location.path) :] for path in paths for log in _TRANSACTION_LOGS):
        raise InputError(
            f"{location.name} is a Delta, Hudi or Iceberg table, whose folder also holds replaced rows. "
            "Give the list of its current files."
        )
    files = files_below(location, paths)
    # Hive writes files without a suffix. Others, such as a README, are not part of the table.
    files = [file for file in files if _by_suffix(file.location) or _by_magic(_head(file.location))]
    if not files:
        raise InputError(f"the folder {location.name} holds no Parquet or CSV files and is no Zarr store.")
    return files


def _head(location: Location) -> bytes:
    with reading(location), location.open() as file:
        return file.read(8)


def _by_suffix(location: Location) -> str | None:
    return next(
        (kind for kind, pattern in _SUFFIXES.items() if re.search(pattern, location.name, re.I)), None
    )


def _by_magic(head: bytes) -> str | None:
    return next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)


def _format(location: Location) -> str:
    if location.is_local and location.fs.info(location.path)["type"] == "other":
        raise InputError(
            f"{location.name} is a pipe or device, but the data is read more than once. Give a file."
        )
    if kind := _by_suffix(location):
        return kind
    head = _head(location)
    if kind := _by_magic(head):
        return kind
    for magic, advice in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{location.name} is {advice}.")
    if re.search(_TEXT, location.basename, re.I):
        return "csv"
    raise InputError(
        f"cannot tell the format of {location.name}. dkmeans reads Parquet (.parquet), Zarr (.zarr), "
        "CSV (.csv, .tsv, .txt, also compressed) and NumPy (.npy)."
    )
