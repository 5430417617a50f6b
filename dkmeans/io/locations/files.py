"""Reads and atomically writes files by path or URL.

Models, checkpoints and reports are such files, and so is each file of a larger output.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from io import BytesIO
from typing import IO, Any, cast

from dkmeans.errors import InputError
from dkmeans.io.locations.location import (
    Location,
    Options,
    PathLike,
    display,
    is_path,
    locate,
    path_text,
    reading,
    writing,
)
from dkmeans.io.locations.partial_files import partial_file, remove_leftovers
from dkmeans.io.locations.places import already_exists, check_free
from dkmeans.io.locations.stores import for_each
from dkmeans.io.locations.uploads import Upload
from dkmeans.io.locations.waiting import IN_FLIGHT

NewFile = Callable[[Location], AbstractContextManager[IO[bytes]]]
_MOST_WAITING = 1 << 22  # bytes of small files that are sent together


def path_in(folder: PathLike, name: str) -> PathLike:
    """Return the path of a name in a folder. That in a `UPath` keeps its storage options."""
    return folder.joinpath(name) if hasattr(folder, "joinpath") else f"{os.fspath(folder).rstrip('/')}/{name}"


def may_hold_credentials(path: Any) -> bool:
    """Return whether a value is a `UPath` with storage options, or a URL with a password or a signature."""
    return is_path(path) and (
        bool(getattr(path, "storage_options", None)) or display(path) != path_text(path)
    )


@contextmanager
def opened(path: PathLike, storage_options: Options = None) -> Iterator[IO[bytes]]:
    """Open a file for reading. Only a failure of its store is blamed on the store."""
    location = locate(path, storage_options)
    with reading(location):
        if (kind := location.kind()) is None:
            raise InputError(f"{location.name} does not exist. Check the path.")
        if kind == "directory":
            raise InputError(f"{location.name} is a folder, not a file.")
        stream = location.open()
    try:
        with stream:  # a remote one raises here the failure of a read, whatever its reader made of that
            yield stream
    except OSError:
        with reading(location):
            raise


def read_rest(stream: IO[bytes], limit: int, name: str) -> bytes:
    """Read the rest of a stream, and refuse more than `limit` bytes.

    Pipes and some servers do not tell their size beforehand.
    """
    data = bytearray()
    while more := stream.read(1 << 24):
        data += more
        if len(data) > limit:
            raise InputError(f"{name} is larger than the limit of {limit:,} bytes for a file of its kind.")
    return bytes(data)


@contextmanager
def replacing(
    path: PathLike, storage_options: Options = None, *, overwrite: bool = True
) -> Iterator[IO[bytes]]:
    """Open a seekable stream whose content becomes the file in one step, if the block ends well.

    The file's folder is created.
    """
    location = locate(path, storage_options)
    with writing(location):
        if location.is_local:
            target = replace(location, path=os.path.realpath(location.path))
            os.makedirs(os.path.dirname(target.path), exist_ok=True)
            remove_leftovers(*os.path.split(target.path))
            with new_file(target, overwrite=overwrite, durable=True) as stream:
                yield stream
            return
        yield (buffer := BytesIO())
        if not overwrite:  # not every store can refuse the upload itself
            check_free(location, overwrite)
        with new_file(location, overwrite=overwrite) as stream:
            stream.write(buffer.getbuffer())


def write_atomic(
    path: PathLike, data: bytes, *, storage_options: Options = None, overwrite: bool = True
) -> None:
    """Give a file its content in one step."""
    with replacing(path, storage_options, overwrite=overwrite) as stream:
        stream.write(data)


@contextmanager
def new_file(location: Location, *, overwrite: bool = True, durable: bool = False) -> Iterator[IO[bytes]]:
    """Open a stream whose file appears only if the block ends well."""
    if location.is_local:
        with _new_local_file(location, overwrite, durable) as stream:
            yield stream
        return
    with _uploading(location) as upload:
        yield cast(IO[bytes], upload)
        try:
            upload.finish(overwrite)
        except FileExistsError:
            raise already_exists(location) from None


@contextmanager
def new_files() -> Iterator[NewFile]:
    """Yield a function like `new_file`, for many files. All are there once the block has ended.

    Small remote ones wait for each other, and are then sent side by side.
    """
    waiting: list[Upload] = []

    @contextmanager
    def one(location: Location) -> Iterator[IO[bytes]]:
        if location.is_local:
            with new_file(location) as stream:
                yield stream
            return
        with _uploading(location) as upload:
            yield cast(IO[bytes], upload)
            if upload.has_begun:
                upload.finish()
            else:
                waiting.append(upload)
        if len(waiting) >= IN_FLIGHT or sum(each.tell() for each in waiting) >= _MOST_WAITING:
            for_each(Upload.finish, waiting)
            waiting.clear()

    yield one
    for_each(Upload.finish, waiting)


@contextmanager
def _uploading(location: Location) -> Iterator[Upload]:
    upload = Upload(location)
    try:
        yield upload
    except BaseException:
        upload.abort()
        raise


@contextmanager
def _new_local_file(location: Location, overwrite: bool, durable: bool) -> Iterator[IO[bytes]]:
    with partial_file(location.path) as temporary:
        with open(temporary, "xb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        rename_file(temporary, location, overwrite)


def rename_file(path: str, target: Location, overwrite: bool) -> None:
    """Give a local file another name in one step. Without `overwrite`, refuse a name that is taken."""
    if not overwrite:
        try:
            os.link(path, target.path)  # unlike renaming, it never replaces
        except OSError:  # the name is taken, or the file system has no links
            check_free(target, overwrite)
        else:
            os.unlink(path)
            return
    os.replace(path, target.path)
