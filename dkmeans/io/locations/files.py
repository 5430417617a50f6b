"""Reads and atomically writes small files by path or URL, and checks a place before any output.

Models, checkpoints and reports are such files.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from typing import IO

from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.locations.location import Location, Options, PathLike, display, locate, reading, writing


def exists(path: PathLike, storage_options: Options = None) -> bool:
    location = locate(path, storage_options)
    with reading(location):
        return location.kind() is not None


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
    with stream:
        try:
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


def read_bytes(path: PathLike, *, limit: int, storage_options: Options = None) -> bytes:
    """Read a whole file, and refuse one of more than `limit` bytes."""
    with opened(path, storage_options) as stream:
        return read_rest(stream, limit, display(path))


@contextmanager
def replacing(path: PathLike, storage_options: Options = None) -> Iterator[IO[bytes]]:
    """Open a stream whose content replaces the file in one step, if the block ends well.

    The file's folder is created.
    """
    location = locate(path, storage_options)
    with writing(location):
        if not location.is_local:
            yield (buffer := BytesIO())
            location.fs.pipe_file(location.path, buffer.getvalue())
            return
        target = location.at(os.path.realpath(location.path))
        os.makedirs(os.path.dirname(target.path), exist_ok=True)
        with new_file(target, durable=True) as stream:
            yield stream


def write_atomic(path: PathLike, data: bytes, *, storage_options: Options = None) -> None:
    """Replace a file's content in one step."""
    with replacing(path, storage_options) as stream:
        stream.write(data)


@contextmanager
def new_file(location: Location, *, durable: bool = False) -> Iterator[IO[bytes]]:
    """Open a stream whose file appears only if the block ends well."""
    if not location.is_local:
        remote = location.fs.open(location.path, "wb", autocommit=False)
        try:
            yield remote
            remote.close()
            remote.commit()
        except BaseException:
            with suppress(Exception):
                remote.discard()
            raise
        return
    temporary = os.path.join(os.path.dirname(location.path), f".{uuid.uuid4().hex}.partial")
    try:
        with open(temporary, "xb") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        os.replace(temporary, location.path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)


def check_new_file(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike], storage_options: Options = None
) -> None:
    """Refuse a place where one file cannot, or must not, be written."""
    location = locate(path, storage_options)
    if check_place(location, overwrite=overwrite, inputs=inputs) == "directory":
        raise InputError(f"{location.name} is a folder. Give the name of a file.")


def check_place(location: Location, *, overwrite: bool, inputs: Iterable[PathLike]) -> str | None:
    """Refuse the input, an existing output and an unwritable place. Return the kind of what is there."""
    for source in inputs:
        _check_apart(locate(location.url) if location.chain else location, os.fspath(source))
    try:
        with writing(location):
            kind = check_free(location, overwrite)
            _probe(location)
    except DkmeansError as error:
        raise InputError(str(error)) from None
    return kind


def check_free(location: Location, overwrite: bool) -> str | None:
    """Refuse an existing output unless it may be replaced. Return the kind of what is there."""
    if (kind := location.kind()) is not None and not overwrite:
        raise InputError(f"{location.name} already exists. Use overwrite=True (--overwrite) to replace it.")
    return kind


def _check_apart(output: Location, source: str) -> None:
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
    if ours.startswith(theirs) or theirs.startswith(ours):
        relation = "is" if ours == theirs else "lies inside" if ours.startswith(theirs) else "holds"
        raise InputError(
            f"the output {output.name} {relation} the input {display(source)}, and input is never "
            "overwritten or changed. Choose another place."
        )


def _protocols(location: Location) -> tuple[str, ...]:
    protocol = location.fs.protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def _probe(location: Location) -> None:
    """Check that a place is writable by writing a file beside it, as nothing else can tell."""
    name = f".{uuid.uuid4().hex}.partial"
    if not location.is_local:
        probe = f"{location.path.rpartition('/')[0]}/{name}"
        location.fs.pipe_file(probe, b"")
        location.fs.rm_file(probe)
        return
    target = os.path.realpath(location.path)
    if os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target)):
        raise InputError(f"{location.name} is not an ordinary file. Choose another place.")
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {location.name}: there is no folder {folder}. Create it first.")
    with open(os.path.join(folder, name), "xb"):
        os.unlink(os.path.join(folder, name))
