"""Stages an output on a file system, where a file or folder takes its name in one step."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

from dkmeans.io.locations.files import rename_file
from dkmeans.io.locations.places import Place, check_free
from dkmeans.io.outputs.staging.base import BEGUN, Staging
from dkmeans.io.source import ScratchDir

_OLD = "old"  # the output that is being replaced


class LocalStaging(Staging):
    """The staging folder of an output on a local or shared file system."""

    def __init__(self, place: Place) -> None:
        self._stem = place.hidden.path
        # A link keeps pointing at the output, and renaming stays on one file system.
        target = replace(place.target, path=os.path.realpath(place.target.path).replace(os.sep, "/"))
        super().__init__(target, place.overwrite, target.at(self._new_folder()))

    def create(self, *, is_folder: bool, on_cluster: bool, scratch_dir: ScratchDir) -> None:
        parent, stem = os.path.split(self._stem)
        with suppress(PermissionError):
            for name in os.listdir(parent):
                if re.fullmatch(re.escape(stem) + r"-[0-9a-f]{32}\.partial", name):
                    self._discard(Path(parent, name))
        check_free(self.target, self._overwrite)
        os.mkdir(self._folder.path)
        Path(self._folder.path, BEGUN).touch()
        if is_folder:
            os.mkdir(self.output.path)

    def check_present(self) -> None:
        if self._folder.child(BEGUN).kind() is None:
            check_free(self.target, self._overwrite)
            raise self._not_present()

    def take_drafts(self, numbers: Sequence[int]) -> Iterator[IO[bytes]]:
        for number in numbers:
            with self.draft(number).open() as file:
                yield file
            self.remove_drafts([number])  # so that the disk does not hold the output twice

    def remove_drafts(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            Path(self.draft(number).path).unlink(missing_ok=True)

    def publish(self) -> None:
        self.check_present()
        for unfinished in Path(self.output.path).rglob("*.partial"):  # left by a worker that was killed
            if unfinished.is_file():
                unfinished.unlink(missing_ok=True)
        there, is_file = check_free(self.target, self._overwrite), self.output.kind() == "file"
        if there is not None and not (there == "file" and is_file):  # only files swap in one step
            os.replace(self.target.path, self._folder.child(_OLD).path)
        if is_file:
            rename_file(self.output.path, self.target, self._overwrite)
        else:
            os.replace(self.output.path, self.target.path)
        self.discard()

    def discard(self) -> str:
        self._discard(Path(self._folder.path))
        if not os.path.exists(self.target.path) and os.path.exists((old := self._folder.child(_OLD)).path):
            return f"The old output is whole in {old.name}, and the next write puts it back."
        return ""

    def _discard(self, folder: Path) -> None:
        """Remove a staging folder, first putting back an output that was moved aside and not replaced."""
        with suppress(OSError):  # what is left is hidden, and the next writer tries again
            (folder / BEGUN).unlink(missing_ok=True)
            if self.target.kind() is None and (folder / _OLD).exists():
                os.replace(folder / _OLD, self.target.path)
            # Out of reach of tasks that still add files, which would keep it in place.
            os.replace(folder, aside := self._new_folder())
            shutil.rmtree(aside)

    def _new_folder(self) -> str:
        return f"{self._stem}-{uuid.uuid4().hex}.partial"
