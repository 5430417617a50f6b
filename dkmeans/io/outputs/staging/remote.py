"""Stages an output in an object store, which cannot rename.

A file is published by its one upload. A folder is built in the staging folder and copied from there, and
that copy stays until the output is whole. All writers of one output have their folders under one root:

    .dkmeans-<digest of its name>.partial/<writer>/begun      while the writer may go on
                                                   draft-7
                                                   new/...    the output
                                                   whole      once `new` may be the only whole output
"""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from enum import Enum, auto
from io import BytesIO
from pathlib import Path
from typing import IO

from dkmeans.errors import DkmeansError, warn
from dkmeans.io.locations.files import new_file
from dkmeans.io.locations.location import Location, locate, writing
from dkmeans.io.locations.places import Place, already_exists, check_free, output_files
from dkmeans.io.locations.stores import for_each, store_of
from dkmeans.io.locations.waiting import IN_FLIGHT, side_by_side
from dkmeans.io.outputs.staging.base import BEGUN, NEW, Staging
from dkmeans.io.outputs.staging.copying import Files, copy_over, remove_files
from dkmeans.io.source import ScratchDir

_WHOLE = "whole"
_FETCHED_AT_ONCE = 1 << 24  # bytes of small drafts
_LEAST_FREE = 1 << 30  # bytes that drafts leave on the scratch disk, and half of what it had free


class _Target(Enum):
    """How far a writer has got with the output's own place."""

    UNTOUCHED = auto()
    UPLOADING = auto()
    COPYING = auto()
    PUBLISHED = auto()


class RemoteStaging(Staging):
    """The staging folder of an output in a store. Without a cluster, drafts go to the scratch disk."""

    def __init__(self, place: Place) -> None:
        self._root, self._name = place.hidden.at(f"{place.hidden.path}.partial"), uuid.uuid4().hex
        super().__init__(place.target, place.overwrite, self._root.child(self._name))
        self._store, self._hides_inside = store_of(place.target), place.hides_inside
        self._state: _Target | None = None  # None while there is nothing to discard
        self._has_files = self._is_marked = self._on_cluster = False
        self._earlier: list[str] = []  # the files of earlier writers, under the root
        self._scratch: Location | None = None
        self._least_free = 0

    def create(self, *, is_folder: bool, on_cluster: bool, scratch_dir: ScratchDir) -> None:
        self._state, self._on_cluster = _Target.UNTOUCHED, on_cluster
        self._earlier = [name for name, _ in self._store.files_in(self._root)]
        with suppress(PermissionError):  # their other files stay until this output is whole
            remove_files(self._root, [name for name in self._earlier if _is_marker(name, BEGUN)])
        if not on_cluster and scratch_dir is not False:
            with suppress(OSError):  # then the store holds the drafts
                self._least_free = max(
                    _LEAST_FREE, shutil.disk_usage(scratch_dir or tempfile.gettempdir()).free // 2
                )
                self._scratch = locate(tempfile.mkdtemp(prefix="dkmeans-", dir=scratch_dir))
        if is_folder or on_cluster:
            self._mark()

    def check_present(self) -> None:
        if self._on_cluster and not self._store.is_file(self._folder.child(BEGUN)):
            self._check_free()
            raise self._not_present()

    def draft(self, number: int) -> Location:
        local = self._scratch and self._scratch.child(str(number))
        return local if local and os.path.exists(local.path) else super().draft(number)

    def new_draft(self, number: int) -> AbstractContextManager[IO[bytes]]:
        if self._scratch and shutil.disk_usage(self._scratch.path).free > self._least_free:
            return new_file(self._scratch.child(str(number)))
        self._has_files = True
        return super().new_draft(number)

    def take_drafts(self, numbers: Sequence[int]) -> Iterator[IO[bytes]]:
        drafts = list(map(self.draft, numbers))
        sizes = {} if all(draft.is_local for draft in drafts) else dict(self._store.files_in(self._folder))
        for group in _fetched_together(drafts, sizes):
            if len(group) > 1:
                yield from map(BytesIO, side_by_side(Location.read_bytes, group))
                continue
            with group[0].open() as file:
                yield file
            if group[0].is_local:
                os.unlink(group[0].path)

    def remove_drafts(self, numbers: Iterable[int]) -> None:
        drafts = list(map(self.draft, numbers))
        for local in (draft for draft in drafts if draft.is_local):
            Path(local.path).unlink(missing_ok=True)
        with suppress(PermissionError):  # the last clean-up tells of it
            for_each(self._store.remove, [draft for draft in drafts if not draft.is_local])

    @contextmanager
    def new_output(self) -> Iterator[IO[bytes]]:
        if self._check_free() == "directory":  # which must go first, so the file needs a copy
            self._mark()
            with super().new_output() as file:
                yield file
            return
        with new_file(self.target, overwrite=self._overwrite) as file:
            yield file
            self._state = _Target.UPLOADING
        self._state = _Target.PUBLISHED

    def publish(self) -> None:
        if self._state is not _Target.PUBLISHED:
            self._copy_to_target()
        if note := self.discard():
            warn(note)

    def discard(self) -> str:
        if self._scratch:
            shutil.rmtree(self._scratch.path, ignore_errors=True)
        state, self._state = self._state, None
        if state is None:
            return ""
        if state is _Target.COPYING:
            return (
                f"{self.target.name} may be incomplete, but the new output is whole in {self.output.name}. "
                "Copy it from there, or write it again with overwrite=True (--overwrite), which then "
                f"removes {self._root.name}."
            )
        notes = [] if state is _Target.PUBLISHED else self._where_it_is_whole(state)
        try:
            with writing(self._root):
                self._remove(self._earlier if state is _Target.PUBLISHED else [])
        except DkmeansError as error:
            cause = str(error).removeprefix(f"cannot write {self._root.name}: ")
            folder = self._root if state is _Target.PUBLISHED else self._folder
            notes.append(
                f"Temporary files may stay behind in {folder.name}, as deleting them failed: {cause}"
            )
        return " ".join(notes)

    def _mark(self) -> None:
        if not self._is_marked:
            self._has_files = self._is_marked = True
            self._store.put(self._folder.child(BEGUN), b"")

    def _check_free(self) -> str | None:
        return check_free(self.target, self._overwrite, may_be_file=not self._hides_inside)

    def _copy_to_target(self) -> None:
        looks = [
            lambda: dict(self._store.files_in(self._folder)),
            lambda: dict(output_files(self.target)),
            lambda: {"": 0} if not self._hides_inside and self._store.is_file(self.target) else {},
        ]
        ours, in_folder, as_file = side_by_side(lambda look: look(), looks)
        if (old := in_folder | as_file) and not self._overwrite:
            raise already_exists(self.target)
        if BEGUN not in ours:
            raise self._not_present()
        new: Files = {
            name[len(NEW) + 1 :]: size for name, size in ours.items() if name.partition("/")[0] == NEW
        }
        if old.keys() - new.keys():  # learn whether they can be deleted while the old output is still whole
            try:
                self._store.remove(self._folder.child(BEGUN))
            except PermissionError as error:
                raise PermissionError(f"replacing it takes the right to delete, and {error}") from None
        self._store.put(self._folder.child(_WHOLE), b"")
        self._state = _Target.COPYING
        try:
            copy_over(self.output, new, self.target, old, self._overwrite)
        except FileExistsError:
            self._state = _Target.UNTOUCHED
            raise already_exists(self.target) from None
        self._state = _Target.PUBLISHED

    def _where_it_is_whole(self, state: _Target) -> list[str]:
        """Say where to find a whole output, after a failure that came before any copying."""
        notes = [
            f"An earlier write left a whole output in {self._root.child(name.replace(_WHOLE, NEW)).name}."
            for name in self._earlier
            if _is_marker(name, _WHOLE)
        ]
        if state is _Target.UPLOADING:
            return [f"A file is replaced in one step, so any at {self.target.name} is whole.", *notes]
        return [f"This write has changed nothing at {self.target.name}.", *notes]

    def _remove(self, earlier: list[str]) -> None:
        """Remove this writer's files and those given. No marker outlasts what it vouches for."""
        if not (self._has_files or earlier):
            return
        found = [name for name, _ in self._store.files_in(self._root)]
        writers = {self._name, *(name.partition("/")[0] for name in earlier)}
        names = {name for name in found if name.partition("/")[0] in writers}
        markers = {name for name in names if _is_marker(name, BEGUN) or _is_marker(name, _WHOLE)}
        remove_files(self._root, markers)
        remove_files(self._root, names - markers)
        for folder in [self._root] if len(names) == len(found) else map(self._root.child, writers):
            self._store.remove_emptied(folder, is_in_the_way=False)


def _is_marker(name: str, marker: str) -> bool:
    return name.partition("/")[2] == marker


def _fetched_together(drafts: Iterable[Location], sizes: Files) -> Iterator[list[Location]]:
    """Group consecutive drafts that are remote and small. Any other is a group of its own."""
    group: list[Location] = []
    n_bytes = 0
    for draft in drafts:
        size = _FETCHED_AT_ONCE + 1 if draft.is_local else sizes.get(draft.basename, 0)
        if group and (n_bytes + size > _FETCHED_AT_ONCE or len(group) == IN_FLIGHT):
            yield group
            group, n_bytes = [], 0
        group.append(draft)
        n_bytes += size
    if group:
        yield group
