"""A hidden folder beside the output, in which the output is built before it takes its name."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.labels.moving import is_whole, move, remove
from dkmeans.io.location import Location


@dataclass(frozen=True)
class Staging:
    target: Location
    folder: Location
    overwrite: bool

    @classmethod
    def beside(cls, target: Location, *, overwrite: bool) -> Staging:
        if target.is_local:  # a link keeps pointing at the output, and renaming stays on one file system
            target = replace(target, path=os.path.realpath(target.path).replace(os.sep, "/"))
        return cls(target, target.at(f"{_prefix(target)}{uuid.uuid4().hex}.partial"), overwrite)

    @property
    def output(self) -> Location:
        return self.folder.child("new")

    def piece(self, name: object) -> Location:
        """A place for what a worker leaves to the driver."""
        return self.folder.child(f"piece-{name}")

    def create(self) -> None:
        """Also clears up after earlier writers to the same place. One that still runs will fail."""
        fs, prefix = self.target.fs, _prefix(self.target)
        fs.invalidate_cache()
        with suppress(FileNotFoundError, PermissionError):
            for path in fs.ls(prefix.rpartition("/")[0] or "/", detail=False):
                if re.fullmatch(re.escape(prefix) + r"[0-9a-f]{32}\.partial/?", path):
                    replace(self, folder=self.target.at(path.rstrip("/"))).discard()
        self._check_free()
        self.make_folder(self.folder)
        fs.pipe_file(self._mark.path, b"")

    def make_folder(self, folder: Location) -> None:
        if folder.is_local:
            os.mkdir(folder.path)
        else:
            folder.fs.makedirs(folder.path, exist_ok=True)

    def check_present(self) -> None:
        if self._mark.kind() is None:
            raise DkmeansError(
                f"cannot write {self.target.name}: its staging folder {self.folder.name} is not there. On a "
                "cluster, write to a shared file system or an object store that every worker sees; and let "
                "only one program write to a place at a time."
            )

    def append_pieces(self, n_pieces: int, stream: IO[bytes]) -> None:
        for index in range(n_pieces):
            with self.piece(index).open() as piece:
                shutil.copyfileobj(piece, stream, 1 << 20)
            remove(self.piece(index))

    def remove_unfinished_files(self) -> None:
        """Those that a killed worker left inside a local output."""
        if self.output.is_local:
            for path in Path(self.output.path).rglob("*.partial"):
                if path.is_file():
                    path.unlink(missing_ok=True)

    def publish(self) -> None:
        self.check_present()
        there = self._check_free()
        if there is not None and "directory" in (there, self.output.kind()):  # only files swap in one step
            move(self.target, self._old)
        move(self.output, self.target)
        self.discard()

    def discard(self) -> None:
        """Remove the folder, first putting back an output that was moved aside and not replaced."""
        with suppress(Exception):  # what is left is hidden, and the next writer tries again
            remove(self._mark)
            if not is_whole(self.target):
                remove(self.target)
                if is_whole(self._old):
                    move(self._old, self.target)
            remove(self.folder)

    @contextmanager
    def discarded_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.discard()
            raise

    @property
    def _mark(self) -> Location:
        """Libraries make missing folders anew, so the folder's presence alone proves nothing."""
        return self.folder.child("begun")

    @property
    def _old(self) -> Location:
        return self.folder.child("old")

    def _check_free(self) -> str | None:
        there = self.target.kind()
        if there is not None and not self.overwrite:
            raise InputError(
                f"{self.target.name} already exists. Use overwrite=True (--overwrite) to replace it."
            )
        return there


def _prefix(target: Location) -> str:
    """A digest stands for the output's name, which may be too long to extend or look like a pattern."""
    parent, _, name = target.path.rpartition("/")
    return f"{parent}/.dkmeans-{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}-"
