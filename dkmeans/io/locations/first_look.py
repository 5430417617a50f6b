"""Finds what lies at a path that the user has given: a file, a folder, or a folder that is one data set."""

from __future__ import annotations

import glob
from contextlib import suppress

from dkmeans.errors import InputError
from dkmeans.io.formats import FOLDERS, ZARR, Format, by_markers, by_name
from dkmeans.io.locations.faults import StoreFault
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.remote_folders import entries_of, few_names
from dkmeans.io.locations.waiting import side_by_side

# A listing finds the folders that are refused, which spares a request for each of their markers.
_MARKERS = sorted(
    {name for row in FOLDERS if row.reader for marker in row.markers for name in marker.split("+")}
)
_BESIDE_ZARRS = (".zattrs", ".zmetadata")


def look_at(location: Location) -> tuple[str | None, Format | None]:
    """Return the kind of what lies at a path, and the format of a folder that is one data set."""
    with reading(location):
        if location.is_local:
            kind = location.kind()
            row = by_markers(lambda name: location.child(name).kind()) if kind == "directory" else None
        else:
            kind, row = _remote(location)
    if kind == "directory" and row is None and location.basename.lower().endswith(".zarr"):
        with reading(location):
            if not location.is_on_the_web and (row := by_markers(entries_of(location).__contains__)):
                return kind, row
        raise InputError(f"{location.name} is not a complete Zarr store: it has none of {ZARR.markers}.")
    return kind, row


def _remote(location: Location) -> tuple[str | None, Format | None]:
    """Look at a URL. A folder that cannot be listed shows only by the files in it that mark its format."""
    may_be_folder = by_name(location.basename) in (None, *FOLDERS) and not glob.has_magic(location.name)
    try:
        kind = _kind(location, may_be_folder)
    except (PermissionError, StoreFault):
        with suppress(PermissionError):
            if may_be_folder and (row := _probed_format(location)):
                return "directory", row
        raise
    is_unshown = location.is_on_the_web and may_be_folder and (kind is None or ".zarr" in location.basename)
    if kind != "directory" and not is_unshown:
        return kind, None
    names = location.file.names
    row = by_markers(names.__contains__) if names else _probed_format(location)
    return "directory" if row else kind, row


def _kind(location: Location, may_be_folder: bool) -> str | None:
    """Return the kind of what is at a URL, and note the names within a folder."""
    if location.is_on_the_web:
        return "directory" if location.name.endswith("/") else location.kind()
    names = few_names(location) if may_be_folder else None
    kind = "directory" if names and by_markers(names.__contains__) else location.kind()
    # Some tools leave an empty object with a folder's name.
    if kind == "directory" or (kind == "file" and location.is_fetched and not location.size()):
        location.file.names = names if may_be_folder else few_names(location)
    return "directory" if location.file.names else kind


def _probed_format(folder: Location) -> Format | None:
    """Ask for each marker. A store that does not let one list may refuse to say that one is absent."""

    def holds(name: str) -> bool | PermissionError:
        try:
            with suppress(*[StoreFault] * folder.is_on_the_web):
                return folder.child(name).kind() is not None
        except PermissionError as refusal:
            return refusal
        return False

    answers = dict(zip(_MARKERS, side_by_side(holds, _MARKERS), strict=True))
    row = by_markers(lambda name: answers.get(name) is True)
    refusals = [answers[name] for name in ZARR.markers if not isinstance(answers[name], bool)]
    if refusals and row is ZARR:
        answers |= dict(zip(_BESIDE_ZARRS, side_by_side(holds, _BESIDE_ZARRS), strict=True))
        folder.file.names = frozenset(name for name, answer in answers.items() if answer is True)
    elif refusals and row is None and (".zarr" in folder.basename or not folder.is_on_the_web):
        assert isinstance(refusals[0], PermissionError)
        raise refusals[0]
    return row
