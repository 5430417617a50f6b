"""A hidden folder beside the output, in which the output is built before it takes its name."""

from __future__ import annotations

import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

from dkmeans.errors import DkmeansError
from dkmeans.io.locations.files import check_free
from dkmeans.io.locations.location import Location
from dkmeans.io.outputs.moving import is_whole, move, remove

_MARKER_FILE = "begun"  # libraries make missing folders anew, so the folder's presence alone proves nothing
_OLD = "old"  # the output that is being replaced


class Staging:
    """The staging folder of one output.

    Writers build `output` in it, and `publish` moves that to `target`.
    """

    def __init__(self, target: Location, overwrite: bool) -> None:
        if target.is_local:  # a link keeps pointing at the output, and renaming stays on one file system
            target = replace(target, path=os.path.realpath(target.path).replace(os.sep, "/"))
        self.target, self._overwrite = target, overwrite
        # A digest stands for the output's name, which may be too long to extend or look like a pattern.
        self._parent, _, name = target.path.rpartition("/")
        self._prefix = f"{self._parent}/.dkmeans-{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}-"
        self._folder = self._new_folder()
        self.output = self._folder.child("new")

    def create(self) -> None:
        """Make the staging folder, and clear up after earlier writers to the same place.

        One of those that still runs will fail.
        """
        fs = self.target.fs
        fs.invalidate_cache()
        with suppress(FileNotFoundError, PermissionError):
            for path in fs.ls(self._parent or "/", detail=False):
                if re.fullmatch(re.escape(self._prefix) + r"[0-9a-f]{32}\.partial/?", path):
                    self.discard(self.target.at(path.rstrip("/")))
        check_free(self.target, self._overwrite)
        make_folder(self._folder)
        fs.pipe_file(self._folder.child(_MARKER_FILE).path, b"")

    def check_present(self) -> None:
        """Raise an error if this process cannot see the staging folder."""
        if self._folder.child(_MARKER_FILE).kind() is None:
            raise DkmeansError(
                f"cannot write {self.target.name}: its staging folder {self._folder.name} is not there. On a "
                "cluster, write to a shared file system or an object store that every worker sees; and let "
                "only one program write to a place at a time."
            )

    def draft(self, number: int) -> Location:
        """Return the location of a draft: a file in which a worker leaves rows to the client."""
        return self._folder.child(f"draft-{number}")

    def take_drafts(self, numbers: Iterable[int]) -> Iterator[IO[bytes]]:
        """Yield these drafts in turn, as open files.

        Each is removed once it has been read, so that the disk does not hold the output twice.
        """
        for draft in map(self.draft, numbers):
            with draft.open() as file:
                yield file
            remove(draft)

    def publish(self) -> None:
        """Move the finished output to its place, and remove the staging folder."""
        self.check_present()
        if self.output.is_local:
            for unfinished in Path(self.output.path).rglob("*.partial"):  # left by a worker that was killed
                if unfinished.is_file():
                    unfinished.unlink(missing_ok=True)
        there = check_free(self.target, self._overwrite)
        if there is not None and "directory" in (there, self.output.kind()):  # only files swap in one step
            move(self.target, self._folder.child(_OLD))
        move(self.output, self.target)
        self.discard()

    @contextmanager
    def discarded_on_failure(self) -> Iterator[None]:
        """Discard the staging folder if the block raises."""
        try:
            yield
        except BaseException:
            self.discard()
            raise

    def discard(self, folder: Location | None = None) -> None:
        """Remove the staging folder, first putting back an output that was moved aside and not replaced.

        It is safe at any time, and never raises.
        """
        folder = folder or self._folder
        with suppress(Exception):  # what is left is hidden, and the next writer tries again
            remove(folder.child(_MARKER_FILE))
            if not is_whole(self.target):
                remove(self.target)
                if is_whole(folder.child(_OLD)):
                    move(folder.child(_OLD), self.target)
            if folder.is_local:  # out of reach of tasks that still add files, which would keep it in place
                move(folder, aside := self._new_folder())
                folder = aside
            remove(folder)

    def _new_folder(self) -> Location:
        return self.target.at(f"{self._prefix}{uuid.uuid4().hex}.partial")


def make_folder(folder: Location) -> None:
    if folder.is_local:
        os.mkdir(folder.path)
    else:
        folder.fs.makedirs(folder.path, exist_ok=True)
