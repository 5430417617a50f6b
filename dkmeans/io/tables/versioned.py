"""Detects tables whose folders also hold replaced rows: Delta is read, Hudi and Iceberg are refused."""

from __future__ import annotations

import os
import re
from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

from dkmeans.errors import InputError, warn
from dkmeans.io.formats import DELTA, PARQUET, VERSIONED, Format, by_name
from dkmeans.io.locations.listing import Listing
from dkmeans.io.locations.location import Location
from dkmeans.io.tables.delta import current_files
from dkmeans.io.tables.folders import TableFile

_DELTA_FOLDERS = re.compile(r"(([^/]*=[^/]*|\w\w|_change_data)/)*")  # in which writers put a table's files
_INSIDE = {  # what a table has in the folder that marks it
    "_delta_log": r"/\d+\..*",
    ".hoodie": r"/.+",
    "metadata": r"/(v\d+|\d+-[-\w]+)(\.gz)?\.metadata\.json(\.gz)?",
}


class _Place(NamedTuple):
    """Where a folder lies within a table."""

    table: Location
    format: Format
    within: str  # empty, or a path that ends in a slash


class VersionedTables:
    """A lookup of the table that a file lies in, which reads each folder and each log once."""

    def __init__(self) -> None:
        self._formats: dict[str, Format | None] = {}
        self._logs: dict[str, dict[str, list[TableFile]]] = {}
        self._unread: set[str] = set()
        self._warned: set[str] = set()

    def named_file(self, location: Location) -> TableFile:
        """Return a file that the user has named, with what its table's log says of it.

        It is read even if the table has replaced it, as an earlier version may be what is wanted.
        """
        folder, _, name = location.path.rpartition("/")
        may_be_in_table = _may_be_parquet(location) and not location.is_on_the_web
        if not may_be_in_table or (place := self._place(location.at(folder), ())) is None:
            return TableFile(location)
        table, doubt = place.table.name, "may have"
        if place.format is DELTA and table not in self._unread:
            try:
                if files := self._current(place, name):
                    return TableFile(location, columns=files[0].columns, deleted=files[0].deleted)
                if files is None:
                    return TableFile(location)
                doubt = "has"
            except InputError:  # deltalake is not installed, or cannot read the log
                self._unread.add(table)
        if table not in self._warned:
            self._warned.add(table)
            warn(
                f"{location.name} lies in {table}, {place.format.name}, and is read with the rows that the "
                f"table {doubt} replaced or deleted."
                + (" For its current rows, give the table's folder." if place.format is DELTA else "")
            )
        return TableFile(location)

    def take_from(self, listing: Listing) -> list[TableFile]:
        """Return the current files of the tables that a listing touches, and take all theirs out of it."""
        root, taken = listing.root, dict[str, TableFile]()
        matched = [path for path in listing.matched - listing.stores.keys() if _may_be_parquet(root.at(path))]
        for path in sorted([*listing.folders, *matched]):
            folder, _, name = (path, "", "") if path in listing.folders else path.rpartition("/")
            if (place := self._place(root.at(folder), listing.unmarked)) is None:
                continue
            if place.format is not DELTA:
                raise place.format.refusal(place.table.name)
            if (files := self._current(place, name)) is None:
                continue
            taken |= {file.location.path: file for file in files}
            listing.matched.discard(path)
            listed = listing.folders.pop(path, [path])
            if place.within or name:
                current = {file.location.basename for file in files}
                replaced = (each for each in listed if each.rpartition("/")[2] not in current)
                listing.passed_over |= dict.fromkeys(replaced, "no current file of its Delta table")
            else:
                for each in [each for each in listing.passed_over if each.startswith(f"{path}/")]:
                    del listing.passed_over[each]
        return list(taken.values())

    def _current(self, place: _Place, name: str) -> list[TableFile] | None:
        """Return the current files of a folder, or the file of this name in it.

        The result is None for a folder that the table does not use.
        """
        if (below := self._logs.get(place.table.name)) is None:
            below = self._logs[place.table.name] = {"": []}
            for path, file in current_files(place.table).items():
                for end in (0, *(slash.end() for slash in re.finditer("/", path)), None):
                    below.setdefault(path[:end], []).append(file)
        return below.get(place.within + name, [] if _DELTA_FOLDERS.fullmatch(place.within) else None)

    def _place(self, folder: Location, unmarked: Container[str]) -> _Place | None:
        for path in dict.fromkeys(
            [folder.path, *([os.path.realpath(folder.path)] if folder.is_local else [])]
        ):
            steps = path.split("/")
            for depth in range(len(steps), -bool(folder.chain), -1):
                table = folder.at("/".join(steps[:depth]))
                if table.path not in unmarked and table.name not in self._formats:
                    self._formats[table.name] = _table_format(table)
                if row := self._formats.get(table.name):
                    return _Place(table, row, "".join(f"{step}/" for step in steps[depth:]))
        return None


def _may_be_parquet(location: Location) -> bool:
    return by_name(location.basename) in (PARQUET, None)


def _table_format(folder: Location) -> Format | None:
    if not (folder.path or folder.chain) or folder.path.endswith((":", ":/")):  # above a host or the root
        return None
    for row in VERSIONED:
        for marker in map(folder.child, row.markers):
            # One need not be allowed to look above one's own folder, and a web server may answer anything.
            with suppress(Exception if folder.is_on_the_web else PermissionError):
                if marker.kind() is None:
                    continue
                inside = (path[len(marker.path) :] for path in marker.fs.ls(marker.path, detail=False))
                if any(re.fullmatch(_INSIDE[marker.basename], name) for name in inside):
                    return row
    return None
