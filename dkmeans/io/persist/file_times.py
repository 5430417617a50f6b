"""The sizes and times of a source's local files.

They tell of a change in a column that was not persisted, which no checksum of the persisted rows can.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from dkmeans.io.locations.location import Location
from dkmeans.io.reader import Reader

FileTimes = Mapping[str, tuple[int, int] | None]  # by path: the size, and when it was last written


def opened_files(reader: Reader) -> Sequence[Location] | None:
    """Return the files of a table, less those that a filter has ruled out. None for any other data."""
    return getattr(getattr(reader, "table", reader), "locations", None)


def file_times(reader: Reader) -> FileTimes:
    """Look at a reader's local files, and at those within its local folders."""
    files, local = [], [location.path for location in opened_files(reader) or () if location.is_local]
    for path in local or (each.removeprefix("file://") for each in reader.paths):
        files += [path] if os.path.isfile(path) else []
        for folder, _, names in os.walk(path):
            # Readers pass hidden files by, such as those in which a desktop notes how it shows a folder.
            files += [os.path.join(folder, name) for name in names if not name.startswith(".")]
    return {os.path.abspath(file): _size_and_time(file) for file in files}


def have_changed(times: FileTimes) -> bool:
    """Tell whether any of these files has been written or removed since. New files do not count."""
    return any(_size_and_time(file) != before for file, before in times.items())


def _size_and_time(file: str) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
