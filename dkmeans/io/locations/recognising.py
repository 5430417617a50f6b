"""Tells the format of a file by its first bytes and its name."""

from __future__ import annotations

import os
import re
import zipfile

from dkmeans.errors import InputError, ReadError
from dkmeans.io.formats import (
    ARCHIVE,
    COMPRESSION_SUFFIX,
    CSV,
    JSON_LINES,
    LFS_POINTER,
    OTHER_TEXT,
    VECTORS,
    ZARR,
    Format,
    by_magic,
    by_members,
    by_name,
)
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.reader import CSV_OPTIONS, Request

_HEAD_BYTES = 512
# Names that any text may have: those of Dask's and Hive's parts, rotated logs, and no suffix at all.
_TEXT = r"(\.(txt|dat|data|vec|emb|\d+)|^\d+\.part|^[^.]*)" + COMPRESSION_SUFFIX + r"$|\.(gz|bz2|xz|zst|zip)$"


def format_of(location: Location, request: Request, *, trust_name: bool = False) -> Format | None:
    """Return a file's format, or None if nothing tells.

    With `trust_name`, a file that is named for a format with a reader is not opened.
    """
    named = by_name(location.basename)
    if location.basename in ZARR.markers:
        raise InputError(f"{location.name} only describes a Zarr store. Give the store's folder.")
    is_sure = named is not None and bool(named.reader)
    if is_sure and trust_name:
        return named
    with reading(location):
        _check_ordinary(location)
        with location.open() as file:
            head = file.read(_HEAD_BYTES)
            if named is VECTORS and by_magic(head) is not LFS_POINTER:  # which may begin with any bytes
                return named
            is_zip = head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file)
            if is_zip and (found := _of_zip(zipfile.ZipFile(file).namelist(), named)):
                return found
        if (found := by_magic(head)) or is_sure:
            return found or named
        from dkmeans.io.csv.text import open_bytes

        with open_bytes(location) as (stream, _):
            head = stream.read(_HEAD_BYTES)
    if (found := by_magic(head)) and found is not JSON_LINES and found.reader:
        raise InputError(f"{location.name} is {found.name} inside a compressed file. Unpack it.")
    if not head.strip() and location.basename.endswith(".json"):  # an empty part, as Spark writes them
        return JSON_LINES
    is_csv = any(getattr(request, option) is not None for option in CSV_OPTIONS)
    named = None if is_csv and named in OTHER_TEXT else named
    return found or named or (CSV if is_csv or re.search(_TEXT, location.basename, re.I) else None)


def _of_zip(names: list[str], named: Format | None) -> Format | None:
    """Return the format of a zip file with these members, or None if it is just one compressed file."""
    names = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if (found := by_members(names)) or len(names) == 1:
        return found
    return named if named and not named.reader else ARCHIVE


def _check_ordinary(location: Location) -> None:
    if not location.is_local or os.path.isfile(location.path):
        return
    if os.path.exists(location.path):
        raise InputError(
            f"{location.name} is a pipe or device, but the data is read more than once. Give a file."
        )
    if os.path.islink(location.path):
        raise ReadError(
            f"{location.name} is a link to {os.readlink(location.path)}, which is not there. "
            "Repair or remove the link."
        )
