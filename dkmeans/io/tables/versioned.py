"""Detects tables whose folders also hold replaced rows: Delta is read, Hudi and Iceberg are refused."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dkmeans.errors import InputError, StoreError, warn
from dkmeans.io.formats import DELTA, PARQUET, VERSIONED, Format, by_name
from dkmeans.io.locations.listing import Listing
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.remote_folders import entries_of
from dkmeans.io.locations.waiting import side_by_side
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
        if not may_be_in_table or (place := self._place(location.at(folder), None)) is None:
            return TableFile(location)
        table, doubt = place.table.name, "may have"
        if place.format is DELTA and table not in self._unread:
            try:
                if files := self._current(place, name):
                    return replace(
                        files[0], location=location, keys={}, outer_keys=files[0].keys, order_caveat=""
                    )
                if files is None:
                    return TableFile(location)
                doubt = "has"
            except StoreError:
                raise
            except InputError:  # deltalake is not installed, or cannot read the log
                self._unread.add(table)
        if table not in self._warned:
            self._warned.add(table)
            warn(
                f"{location.name} lies in {table}, {place.format.name}, and is read with the rows that the "
                f"table {doubt} replaced or deleted."
                + " For its current rows, "
                + ("give the table's folder." if place.format is DELTA else "read it with its own library.")
            )
        return TableFile(location)

    def take_from(self, listing: Listing) -> list[TableFile]:
        """Return the current files of the tables that a listing touches, and take all theirs out of it."""
        root, taken = listing.root, dict[str, TableFile]()
        matched = [path for path in listing.matched - listing.stores.keys() if _may_be_parquet(root.at(path))]
        for path in sorted([*listing.folders, *matched]):
            folder, _, name = (path, "", "") if path in listing.folders else path.rpartition("/")
            if (place := self._place(root.at(folder), listing)) is None:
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
        for file in taken.values():
            listing.noted(file.location)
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

    def _place(self, folder: Location, listing: Listing | None) -> _Place | None:
        for path in dict.fromkeys(
            [folder.path, *([os.path.realpath(folder.path).replace(os.sep, "/")] if folder.is_local else [])]
        ):
            steps = path.split("/")
            depths = range(len(steps), -bool(folder.chain), -1)
            above = [folder.at("/".join(steps[:depth])) for depth in depths]
            self._look_into(above, listing)
            for depth, table in zip(depths, above, strict=True):
                if row := self._formats.get(table.name):
                    return _Place(table, row, "".join(f"{step}/" for step in steps[depth:]))
        return None

    def _look_into(self, folders: list[Location], listing: Listing | None) -> None:
        """Find which of these folders are tables, where that is not known yet."""
        unmarked, marked = (listing.unmarked, listing.marked) if listing else ((), ())
        new = [each for each in folders if each.path not in unmarked and each.name not in self._formats]
        # There is no folder above a host or the root.
        new = [each for each in new if (each.path or each.chain) and not each.path.endswith((":", ":/"))]
        probes = [(each, row, name) for each in new for row in VERSIONED for name in row.markers]

        def is_table(probe: tuple[Location, Format, str]) -> bool:
            return _is_marker(probe[0].child(probe[2]), is_listed=probe[0].child(probe[2]).path in marked)

        found = (
            map(is_table, probes) if all(each.is_local for each in new) else side_by_side(is_table, probes)
        )
        for (folder, row, _), is_found in zip(probes, found, strict=True):
            self._formats[folder.name] = self._formats.get(folder.name) or (row if is_found else None)


def _may_be_parquet(location: Location) -> bool:
    return by_name(location.basename) in (PARQUET, None)


def _is_marker(marker: Location, *, is_listed: bool) -> bool:
    """Return whether a folder is there and makes the one above it a table.

    One need not be allowed to look above one's own folder, and a web server may say anything of what it
    lacks. So unless a listing shows the folder, a refusal counts as absence.
    """

    def holds_a_log() -> bool:
        return any(re.fullmatch(_INSIDE[marker.basename], f"/{name}") for name in entries_of(marker))

    if is_listed:
        return holds_a_log()
    with marker.probing(), suppress(PermissionError):
        return marker.kind() is not None and holds_a_log()
    return False
