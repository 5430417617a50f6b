"""Checks the place of an output: that it is free, apart from the input, and writable."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from dkmeans.errors import DkmeansError, InputError, warn
from dkmeans.io.locations.location import Location, Options, PathLike, display, locate, path_text, writing
from dkmeans.io.locations.partial_files import HIDDEN, hidden_stem, partial_file
from dkmeans.io.locations.stores import store_of
from dkmeans.io.locations.waiting import side_by_side


class Place(NamedTuple):
    """Where an output may go."""

    target: Location
    kind: str | None  # of what is there: "file" or "directory"
    overwrite: bool
    hidden: Location  # the stem of the names that its writer may use for files of its own

    @property
    def hides_inside(self) -> bool:
        """Whether those files lie in the output's own folder, as nothing beside it may be written."""
        return self.hidden.path.startswith(f"{self.target.path}/")


def check_no_input(path: PathLike, inputs: Iterable[str], storage_options: Options) -> None:
    """Refuse to replace a file that is one of these inputs. It may lie within one that is a folder."""
    target = locate(path, storage_options)
    if target.is_local:
        if not os.path.isfile(target.path):
            return
        ours = os.stat(target.path)
        inputs = (source for source in inputs if not _is_another_file(source, ours))
    for source in filter(None, dict.fromkeys(inputs)):
        check_apart(target, source, may_lie_inside=True)


def _is_another_file(path: str, ours: os.stat_result) -> bool:
    """Tell with one call of the system, as the inputs may be a store's many chunks."""
    try:
        return os.path.isabs(path) and not os.path.samestat(os.stat(path), ours)
    except OSError:
        return False


def check_place(
    target: Location, *, overwrite: bool, inputs: Iterable[PathLike], is_folder: bool = False
) -> Place:
    """Refuse the input, an existing output and an unwritable place.

    An output that `is_folder` may be the very prefix to which a store's keys are limited.
    """
    for source in inputs:
        check_apart(target, path_text(source))
    try:
        with writing(target):
            if target.is_local:
                return _local_place(target, overwrite)
            return _remote_place(target, overwrite, is_folder)
    except DkmeansError as error:
        raise InputError(str(error)) from None


def check_free(target: Location, overwrite: bool, *, may_be_file: bool = True) -> str | None:
    """Refuse an existing output unless it may be replaced. Return the kind of what is there."""
    if target.is_local:
        kind = target.kind()
    else:  # some stores show a folder for a while after its last file has gone, so files alone count
        looks = [lambda: may_be_file and store_of(target).is_file(target), lambda: any(output_files(target))]
        is_file, has_files = side_by_side(lambda look: look(), looks)
        kind = "directory" if has_files else "file" if is_file else None
    if kind is not None and not overwrite:
        raise already_exists(target)
    return kind


def output_files(folder: Location) -> Iterator[tuple[str, int]]:
    """Yield the relative name and the size of each file in a remote folder, but for writers' own."""
    return (file for file in store_of(folder).files_in(folder) if not file[0].startswith(HIDDEN))


def already_exists(target: Location) -> InputError:
    return InputError(f"{target.name} already exists. Use overwrite=True (--overwrite) to replace it.")


def check_apart(output: Location, source: str, *, may_lie_inside: bool = False) -> None:
    """Refuse an output that is this input, holds it, or lies inside it."""
    output = locate(output.url) if output.chain else output
    if output.is_local == ("://" in source and not source.startswith(("file://", "local://"))):
        return
    if output.is_local:
        ours, theirs = os.path.realpath(output.path), os.path.realpath(locate(source).path)
        with suppress(OSError):
            if os.path.samefile(ours, theirs):  # hard links, and file systems that ignore case
                ours = theirs
    elif source.partition("://")[0] in _protocols(output):
        ours, theirs = output.path, output.fs._strip_protocol(source)
    else:
        return
    ours, theirs = (path.replace(os.sep, "/").rstrip("/") + "/" for path in (ours, theirs))
    if (ours.startswith(theirs) and not may_lie_inside) or theirs.startswith(ours):
        relation = "is" if ours == theirs else "lies inside" if ours.startswith(theirs) else "holds"
        raise InputError(
            f"the output {output.name} {relation} the input {display(source)}, and input is never "
            "overwritten or changed. Choose another place."
        )


def _protocols(location: Location) -> tuple[str, ...]:
    protocol = location.fs.protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def _local_place(target: Location, overwrite: bool) -> Place:
    kind, path = check_free(target, overwrite), os.path.realpath(target.path)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{target.name} is not an ordinary file. Choose another place.")
    folder, name = os.path.split(path)
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {target.name}: there is no folder {folder}. Create it first.")
    with partial_file(path) as probe:
        open(probe, "xb").close()  # Windows removes no open file
    hidden = os.path.join(folder, hidden_stem(name))
    return Place(target, kind, overwrite, target.at(hidden.replace(os.sep, "/")))


def _remote_place(target: Location, overwrite: bool, is_folder: bool) -> Place:
    parent, has_parent, name = target.path.rpartition("/")
    refusal = None
    if has_parent or not is_folder:
        try:
            beside = target.at(parent + has_parent + hidden_stem(name))
            return _probed(Place(target, check_free(target, overwrite), overwrite, beside))
        except PermissionError as error:
            if not is_folder:
                raise
            refusal = error
    try:
        kind = check_free(target, overwrite, may_be_file=False)
    except PermissionError as error:
        raise refusal or error from None
    return _probed(Place(target, kind, overwrite, target.child(hidden_stem(name))))


def _probed(place: Place) -> Place:
    """Check that a remote place is writable by writing an empty file, as nothing else can tell."""
    probe, store = place.hidden.at(f"{place.hidden.path}.probe"), store_of(place.target)
    try:
        store.put(probe, b"")
    except OSError as error:
        kind = PermissionError if isinstance(error, PermissionError) else OSError
        raise kind(f"{probe.explain(error)}, on a trial with the empty file {probe.name}") from None
    try:
        store.remove(probe)
    except OSError as error:
        warn(f"the empty file {probe.name} stays behind, as it cannot be deleted: {probe.explain(error)}.")
    return place
