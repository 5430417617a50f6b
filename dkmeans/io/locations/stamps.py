"""Notices that local files have been rewritten, replaced or removed, as versions do for remote ones."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dkmeans.errors import StoreError, changed_error, warn

_GROUP_FILES = (b"\x89HDF", b"CDF")  # how files begin to which arrays can be added in place


class Stamp(NamedTuple):
    """What tells one state of a file from another."""

    size: int
    written: int  # in nanoseconds
    inode: int


def stamp_of(path: str) -> Stamp | None:
    """Return a file's stamp, or None if it is not there."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ino)


@dataclass(frozen=True)
class Stamps:
    """The stamps that some files had when they were opened, by path."""

    files: Mapping[str, Stamp] = field(default_factory=dict, repr=False)
    host: str = ""  # another machine may have its own copies, with other times
    unsure: frozenset[str] = field(default=frozenset(), repr=False)  # files that may not be read at all

    @staticmethod
    def of(paths: Iterable[str]) -> Stamps:
        """Look at these files now."""
        return Stamps({path: stamp for path in paths if (stamp := stamp_of(path))}, platform.node())

    def __or__(self, other: Stamps) -> Stamps:
        files = {**self.files, **other.files}
        return Stamps(files, other.host, self.unsure | other.unsure) if other.files else self

    def only(self, paths: Iterable[str]) -> Stamps:
        """Return the stamps of some of the files."""
        return replace(self, files={path: self.files[path] for path in paths if path in self.files})

    def changes(self) -> Iterator[tuple[str, Stamp, Stamp | None]]:
        """Yield each file that has another stamp by now, with the old and the new one."""
        for path, before in self.files.items() if self.host == platform.node() else ():
            if (now := stamp_of(path)) != before:
                yield path, before, now

    def check(self) -> None:
        """Raise an error if a file has changed, or warn if its rows may well be the same."""
        doubts = []
        for path, before, now in self.changes():
            if path in self.unsure:
                doubts.append(path)
            elif now is None:
                raise StoreError(
                    f"cannot read {path}: it has been removed since it was opened. Check the path; on a "
                    "cluster, every worker must see it."
                )
            # Some network file systems give a file another inode at any time.
            elif now[:2] == before[:2] or (now.inode == before.inode and _is_group(path)):
                doubts.append(path)
            else:
                raise changed_error(path)
        if doubts:
            warn(
                f"{doubts[0]} has changed since it was opened. If that touched its rows, the results mix old "
                "and new ones: open it again."
            )


def _is_group(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(4).startswith(_GROUP_FILES)
    return False
