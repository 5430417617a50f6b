"""Finds the data that a path, glob, URL or list of them holds, and opens it."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from dataclasses import replace

from dkmeans.errors import InputError, StoreError, warn
from dkmeans.io.columns import listing as in_words
from dkmeans.io.formats import CSV, FORMATS, JSON_LINES, PARQUET, Format, by_name
from dkmeans.io.locations.first_look import look_at
from dkmeans.io.locations.listing import Listing
from dkmeans.io.locations.location import Location, PathLike, locate, reading
from dkmeans.io.locations.recognising import format_of
from dkmeans.io.locations.stamps import Stamps
from dkmeans.io.locations.waiting import retried_whole, side_by_side
from dkmeans.io.reader import Reader, Request
from dkmeans.io.tables.folders import TableFile, each_file, hive_keys, in_natural_order
from dkmeans.io.tables.versioned import VersionedTables
from dkmeans.io.tables.writer_records import check_records

Found = list[tuple[TableFile, Format]]


def open_paths(paths: Sequence[PathLike], request: Request) -> Reader:
    """Open the files of these paths, which must all have one format, as one data set."""
    return retried_whole(lambda: _opened(paths, request))


def _opened(paths: Sequence[PathLike], request: Request) -> Reader:
    locations = [locate(path, request.storage_options) for path in paths]
    name = locations[0].name if len(paths) == 1 else f"{locations[0].name} and {len(paths) - 1:,} more"
    tables = VersionedTables()
    found: Found = []
    inputs: list[str] = []
    looks = map(look_at, locations) if locations[0].is_local else side_by_side(look_at, locations)
    for location, (kind, whole) in zip(locations, looks, strict=True):
        with reading(location):
            if whole:
                found.append((TableFile(location), whole))
            elif kind == "file" or (kind is None and location.is_local and os.path.islink(location.path)):
                row = _format(location, request, is_alone=len(paths) == 1)
                found.append((tables.named_file(location), row))
            elif kind is None and not glob.has_magic(location.name):
                raise InputError(f"{location.name} does not exist. Check the path.")
            else:
                listing = Listing(location, kind == "directory")
                found += (files := _listed(location, listing, tables, request))
                if kind is None or listing.links:  # which may lead out of the folder
                    inputs += [file.location.url for file, _ in files]
            if whole or kind is not None or location.chain or os.path.islink(location.path):  # no pattern
                inputs.append(location.url)
    found = [(_with_outer_keys(file), row) for file, row in found]
    first_of = {row: file.location.name for file, row in reversed(found)}
    for row, file_name in first_of.items():
        row.check(file_name, request if len(first_of) == 1 else Request())
    if len(first_of) > 1:
        kinds = " and ".join(sorted(f"{row.name} ({file_name})" for row, file_name in first_of.items()))
        raise InputError(f"{name} mixes {kinds}. Choose one kind with a glob.")
    (only,) = first_of
    local = (file.location.path for file, _ in found if file.location.is_local)
    stamps = Stamps.of(filter(os.path.isfile, local))  # before anything is learnt of their rows
    reader = only.load()(name, [file for file, _ in found], tuple(dict.fromkeys(inputs)), request)
    reader.stamps = stamps
    return reader


def _with_outer_keys(file: TableFile) -> TableFile:
    """Give a file the keys of those folders in its name that no search has passed through."""
    folders = file.location.name.partition("::")[0].replace(os.sep, "/").split("/")[:-1]
    keys = {key: value for key, value in hive_keys(folders).items() if key and key not in file.keys}
    return replace(file, outer_keys={**keys, **file.outer_keys}) if keys else file


def _format(location: Location, request: Request, *, is_alone: bool = False) -> Format:
    """Return a file's format, or raise an error if it has none that is known.

    The names of remote files are trusted unless there is only one, as looking into each of many would be
    slow.
    """
    if row := format_of(location, request, trust_name=not (location.is_local or is_alone)):
        return row
    known = ", ".join(row.name for row in FORMATS if row.reader and row.suffix)
    raise InputError(
        f"cannot tell the format of {location.name}. dkmeans reads {known}. If it is text in columns, "
        "give its delimiter= (--delimiter)."
    )


def _listed(location: Location, listing: Listing, tables: VersionedTables, request: Request) -> Found:
    """Return the data files of a folder or glob."""
    root = listing.root

    def file_at(path: str) -> TableFile:
        relative = path[len(root.path) :].lstrip("/")
        return TableFile(listing.noted(root.child(relative)), hive_keys(relative.split("/")[:-1]))

    found: Found = [(file, PARQUET) for file in tables.take_from(listing)]
    check_records(listing)
    matched = list(map(file_at, sorted(listing.matched)))
    rows = each_file(
        lambda file: listing.stores.get(file.location.path) or _format(file.location, request), matched
    )
    found += zip(matched, rows, strict=True)
    others = list(map(file_at, sorted(listing.files() - listing.matched)))
    found += _data_among(others, found, request, listing.passed_over)
    taken = {file.location.path for file, _ in found}
    reasons = {
        file_at(p).location.name: why for p, why in sorted(listing.passed_over.items()) if p not in taken
    }
    passed_over = in_words(reasons, 10, lambda name: f"{name} ({reasons[name]})")
    if not found:
        raise InputError(
            (
                f"the folder {location.name} holds no Parquet or CSV files, nor other data that is read. "
                if root is location
                else f"no file matches {location.name}. "
            )
            + (f"Passed over: {passed_over}." if reasons else "Check the path.")
        )
    if reasons:
        warn(f"in {location.name}, passed over {passed_over}. To silence this, name only the files to read.")
    if listing.links:
        _warn_of_duplicates([file.location for file, _ in found])
    row_of = {file.location.path: row for file, row in found}
    files = in_natural_order(file for file, _ in found)
    return [(file, row_of[file.location.path]) for file in files]


def _data_among(files: list[TableFile], known: Found, request: Request, passed_over: dict[str, str]) -> Found:
    """Return those of the files that merely lie in a folder that belong to its table.

    The files that say most plainly what they are decide the format. Text that could be anything, such as
    notes.txt, joins them only if it has some of their columns.
    """
    ranked: dict[int, Found] = {}
    for file, (row, is_named) in zip(files, each_file(_guessed_format, files), strict=True):
        where = file.location
        if row is None or not (row.reader or is_named):
            passed_over[where.path] = row.name if row else "of no known format"
        elif row is JSON_LINES:  # which often describes a table of another format
            ranked.setdefault(2 if is_named else 3, []).append((file, row))
        else:
            ranked.setdefault(4 if row is CSV and not is_named else int(row.is_secondary), []).append(
                (file, row)
            )
    found = ranked.pop(0 if known else min(ranked, default=0), [])
    if doubtful := [each for some in ranked.values() for each in some]:
        first, table_format = (known or found)[0]
        columns = _numeric_columns(first, table_format, request)
        for file, row in doubtful:
            if row.is_secondary and row is not table_format:
                passed_over[file.location.path] = row.name
            elif row is table_format and (not columns or columns & _numeric_columns(file, row, request)):
                found.append((file, row))
            elif file.location.size():
                passed_over[file.location.path] = "unlike the other files"
    return found


def _guessed_format(file: TableFile) -> tuple[Format | None, bool]:
    """Return a file's format if anything tells, and whether it is named for one that is read."""
    is_named = (named := by_name(file.location.basename)) is not None and bool(named.reader)
    try:
        return format_of(file.location, Request(), trust_name=not file.location.is_local), is_named
    except InputError as error:
        if is_named or isinstance(error, StoreError):
            raise
    return None, is_named


def _numeric_columns(file: TableFile, row: Format, request: Request) -> set[str]:
    """Return the names of a text file's numeric columns. Other and damaged files have none."""
    try:
        fields = (
            row.load()("", [TableFile(file.location)], (), request).fields if row in (CSV, JSON_LINES) else ()
        )
    except StoreError:
        raise
    except InputError:
        return set()
    return {field.name for field in fields if field.dtype is not None}


def _warn_of_duplicates(files: Sequence[Location]) -> None:
    names: dict[str, list[str]] = {}
    for file in files:
        names.setdefault(os.path.realpath(file.path), []).append(file.name)
    if duplicates := [" and ".join(sorted(same)) for same in names.values() if len(same) > 1]:
        shown = in_words(duplicates, 3, str)
        warn(
            f"links lead to the same file, whose rows are read once for each: {shown}. "
            "Remove the link, or name only the files to read."
        )
