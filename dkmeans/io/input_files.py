"""Finds the local files that a reader's rows come from, so that a change of them is noticed."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from dkmeans.io.columns import Selection
from dkmeans.io.formats import ZARR
from dkmeans.io.locations.location import Location, protocol_of
from dkmeans.io.locations.stamps import Stamps
from dkmeans.io.reader import Reader, stored_reader

_MOST_CHUNKS = 100_000  # files of Zarr arrays that are looked at
_CHUNK = re.compile(r"[/\\](c|\d+)(\.\d+)*$")  # how their paths end, unlike those of other files among them


@dataclass(frozen=True)
class InputFiles:
    """The state of a data set's local files when it was opened.

    Each array of a Zarr group counts alone, as others, such as the labels, may be written at any time.
    """

    shared: Stamps = field(default_factory=Stamps)
    by_field: Mapping[str, Stamps] = field(default_factory=dict)

    @staticmethod
    def of(reader: Reader) -> InputFiles:
        """Look at the files of a reader that has just been opened."""
        if reader.in_memory:
            return InputFiles()
        shared = getattr(reader, "stamps", None)
        if shared is None:  # of a caller's object. A table that lists its files has them open
            shared = Stamps.of(() if opened_files(reader) else _files_at(reader.paths))
            shared = replace(shared, unsure=_in_partitions(shared.files))
        # The files within a Hugging Face folder are known only to its reader.
        listed = (each.path for each in opened_files(reader) or () if each.is_local)
        shared |= Stamps.of(path for path in listed if path not in shared.files and os.path.isfile(path))
        folders, by_field, room = getattr(reader, "folders", {}), {}, _MOST_CHUNKS
        for each in sorted(reader.fields, key=lambda one: one.left_out is not None) if folders else ():
            chunks = (path for folder in folders.get(each.name, ()) for path in _files_in(folder))
            by_field[each.name] = Stamps.of(islice(filter(_CHUNK.search, chunks), room))
            room -= len(by_field[each.name].files)
        return InputFiles(shared, by_field)

    def behind(self, reader: Reader, selection: Selection) -> Stamps:
        """Return the stamps of those files from which a reader takes these columns."""
        found = self.shared
        if local := [location.path for location in opened_files(reader) or () if location.is_local]:
            found = found.only(local)
        for name in {pick.name for pick in selection.picks} & self.by_field.keys() if self.by_field else ():
            found |= self.by_field[name]
        return found


def opened_files(reader: Reader) -> Sequence[Location] | None:
    """Return the files of a table, less those that a filter has ruled out. None for any other data."""
    return getattr(stored_reader(reader), "locations", None)


def _in_partitions(paths: Iterable[str]) -> frozenset[str]:
    """Return the files of several key=value folders, as a caller's query may read only some."""
    found = frozenset(path for path in paths if "=" in os.path.basename(os.path.dirname(path)))
    return found if len(set(map(os.path.dirname, found))) > 1 else frozenset()


def _files_at(paths: Sequence[str]) -> Iterator[str]:
    """Yield those of some paths that are local files, and the Parquet files in those that are folders."""
    for path in paths:
        if path and protocol_of(path) == "file":
            if os.path.isfile(path := os.path.abspath(path.removeprefix("file://"))):
                if not path.endswith(".zip") or zipfile.is_zipfile(path):  # or else it has yet to be closed
                    yield path
            elif not any(os.path.exists(os.path.join(path, name)) for name in ZARR.markers):
                yield from (file for file in _files_in(path) if file.endswith((".parquet", ".parq", ".pq")))


def _files_in(folder: str) -> Iterator[str]:
    """Yield the files below a folder, except hidden ones and Zarr's metadata."""
    for inner, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "_temporary"))]
        yield from (os.path.join(inner, name) for name in names if name[0] != "." and name != "zarr.json")
