"""The requests with which outputs are written to a remote store.

None needs a right beyond the path that it names, and each may be repeated: a request whose answer was lost
may have been carried out. fsspec's own methods would probe and create buckets, delete in bulk, which keys
for one prefix may not, and upload a large file in a way that cannot be taken up again after a fault.
"""

from __future__ import annotations

import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import suppress
from io import BytesIO
from typing import IO, Any, Protocol, TypeVar

from dkmeans.errors import DkmeansError, warn
from dkmeans.io.locations.faults import status_of
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.partial_files import HIDDEN
from dkmeans.io.locations.remote_folders import pages
from dkmeans.io.locations.transfers import is_s3, request
from dkmeans.io.locations.waiting import Background, pause, side_by_side, traffic

T = TypeVar("T")
_COPIED_AT_ONCE = 1 << 28  # bytes; a longer copy might outlast the timeout of a request
_MOST_PARTS = 10_000
_GRACE_SECONDS = 3.0  # for changes under way, once their caller has been stopped
_CLEAN_UP_SECONDS = 180.0  # SeaweedFS 4.18 takes up to 10 s, and later versions up to 150 s
_TOKEN = "dkmeans-upload"  # the metadata by which an upload knows its own object


def store_of(place: Location) -> Store:
    """Return the requests that suit the store of a remote place."""
    return S3() if is_s3(place.fs) else Store()


def for_each(change: Callable[[T], object], items: Iterable[T]) -> None:
    """Make changes side by side.

    After a failure no more begin, and those under way are awaited, so that none lands after the clean-up.
    """
    failures: list[BaseException] = []

    def attempt(item: T) -> None:
        try:
            if not failures:
                change(item)
        except Exception as error:
            failures.append(error)

    if not (items := list(items)):
        return
    changes = Background(lambda: side_by_side(attempt, items))
    try:
        changes.result()
    except BaseException as error:  # such as Ctrl-C
        failures.insert(0, error)
        wait([changes.future], _GRACE_SECONDS)
    finally:
        changes.cancel()
    if failures:
        raise failures[0]


class Parts(Protocol):
    """A large file on its way to a store, which shows nothing of it before `complete`."""

    def add(self, data: bytes) -> None: ...

    def complete(self, overwrite: bool) -> None: ...

    def abort(self) -> None: ...


class Store:
    """Any file system of fsspec. Without `overwrite`, a name that is taken raises `FileExistsError`."""

    def is_file(self, place: Location) -> bool:
        return place.kind() == "file"

    def files_in(self, folder: Location) -> Iterator[tuple[str, int]]:
        """Yield the relative name and the size of each file at any depth. An absent folder has none."""

        def entries(path: str) -> list[Any]:
            try:
                found = folder.call("ls", path, detail=True)
            except (FileNotFoundError, NotADirectoryError):
                return []
            return [entry for entry in found if entry["name"].strip("/") != path.strip("/")]

        folder.fs.invalidate_cache()
        paths, n_letters = [folder.path], len(folder.path.strip("/")) + 1
        while found := [entry for listed in side_by_side(entries, paths) for entry in listed]:
            paths = [entry["name"] for entry in found if entry["type"] == "directory"]
            files = (entry for entry in found if entry["type"] != "directory")
            yield from ((entry["name"].lstrip("/")[n_letters:], entry["size"]) for entry in files)

    def put(self, place: Location, data: bytes, overwrite: bool = True) -> None:
        """Store a small file in one step."""
        _send(place, overwrite, BytesIO(data), "pipe_file", place.path, data)

    def parts(self, place: Location) -> Parts:
        """Begin a large file."""
        return _SpooledParts(place)

    def copy(self, origin: Location, target: Location, size: int) -> None:
        """Copy a file within the store."""
        _make_parent(target)
        origin.call("cp_file", origin.path, target.path)

    def remove(self, place: Location) -> None:
        """Remove a file, if it is there."""
        with suppress(FileNotFoundError):
            place.call("rm_file", place.path)

    def remove_emptied(self, folder: Location, is_in_the_way: bool) -> None:
        """Remove a folder that has lost all its files. It `is_in_the_way` if a file needs its name."""
        # It may go by itself at any time, and does no harm unless it is in the way.
        with suppress(FileNotFoundError if is_in_the_way else OSError):
            if folder.kind() == "directory":
                folder.call("rm", folder.path, recursive=True)


def _make_parent(place: Location) -> None:
    if not place.fs.async_impl:  # object stores have no folders to make
        place.call("makedirs", place.path.rpartition("/")[0] or "/", exist_ok=True)


def _send(place: Location, overwrite: bool, content: IO[bytes], method: str, *arguments: Any) -> None:
    """Call a method of fsspec that stores `content` at a place."""
    n_tries = 0

    def attempt() -> None:
        nonlocal n_tries
        n_tries += 1
        request(place.fs, method, *arguments, **({} if overwrite else {"mode": "create"}))

    _make_parent(place)
    try:
        place.retried(attempt)
    except FileExistsError:
        if n_tries == 1 or not _holds(place.at(place.path), content):
            raise


def _holds(place: Location, content: IO[bytes]) -> bool:
    content.seek(0)
    with place.open() as stored:
        while (piece := content.read(1 << 23)) == stored.read(1 << 23):
            if not piece:
                return True
    return False


class _SpooledParts:
    """Parts that wait in a temporary file, from which the upload can begin again."""

    def __init__(self, place: Location) -> None:
        self._place = place
        self._file = tempfile.NamedTemporaryFile(prefix="dkmeans-", delete=False)  # noqa: SIM115

    def add(self, data: bytes) -> None:
        self._file.write(data)

    def complete(self, overwrite: bool) -> None:
        self._file.flush()
        _send(self._place, overwrite, self._file, "put_file", self._file.name, self._place.path)
        self.abort()

    def abort(self) -> None:
        os.unlink(self._file.name)
        self._file.close()


class S3(Store):
    """Amazon's S3, and the servers that speak its protocol."""

    def is_file(self, place: Location) -> bool:
        return "/" in place.path and _head(place) is not None

    def files_in(self, folder: Location) -> Iterator[tuple[str, int]]:
        for prefix, page in pages(folder):
            for entry in page.get("Contents", ()):
                if not entry["Key"].endswith("/"):  # which marks a folder
                    yield entry["Key"][len(prefix) :], entry["Size"]

    def put(self, place: Location, data: bytes, overwrite: bool = True) -> None:
        if overwrite:
            _change(place, "put_object", Body=data)
        else:
            token = uuid.uuid4().hex
            _publish(place, token, False, "put_object", Body=data, Metadata={_TOKEN: token})

    def parts(self, place: Location) -> Parts:
        return _Multipart(place)

    def copy(self, origin: Location, target: Location, size: int) -> None:
        if size <= _COPIED_AT_ONCE:
            _change(target, "copy_object", CopySource=_address(origin))
            return
        upload = _Multipart(target)
        try:
            upload.copy(origin, size)
            upload.complete(overwrite=True)
        except BaseException:
            upload.abort()
            raise

    def remove(self, place: Location) -> None:
        with suppress(FileNotFoundError):
            _change(place, "delete_object")

    def remove_emptied(self, folder: Location, is_in_the_way: bool) -> None:
        if is_in_the_way:
            _wait_until_gone(folder)


class _Multipart:
    """A multipart upload to S3, in which each part is a request of its own."""

    def __init__(self, place: Location) -> None:
        self._place, self._token = place, uuid.uuid4().hex
        self._id = _change(place, "create_multipart_upload", Metadata={_TOKEN: self._token})["UploadId"]
        self._tags: dict[int, str] = {}  # by the part's number, from 1

    def add(self, data: bytes) -> None:
        number = len(self._tags) + 1
        answer = _change(self._place, "upload_part", UploadId=self._id, PartNumber=number, Body=data)
        self._tags[number] = answer["ETag"]

    def copy(self, origin: Location, size: int) -> None:
        """Take all the parts from an object of `size` bytes."""
        step = max(_COPIED_AT_ONCE, -(-size // _MOST_PARTS))

        def copy_part(start: int) -> None:
            number, span = start // step + 1, f"bytes={start}-{min(start + step, size) - 1}"
            source = {"CopySource": _address(origin), "CopySourceRange": span}
            answer = _change(self._place, "upload_part_copy", UploadId=self._id, PartNumber=number, **source)
            self._tags[number] = answer["CopyPartResult"]["ETag"]

        for_each(copy_part, range(0, size, step))

    def complete(self, overwrite: bool) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in sorted(self._tags.items())]
        named = {"UploadId": self._id, "MultipartUpload": {"Parts": parts}}
        _publish(self._place, self._token, overwrite, "complete_multipart_upload", **named)

    def abort(self) -> None:
        try:
            _change(self._place, "abort_multipart_upload", UploadId=self._id)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise DkmeansError(
                f"cannot write {self._place.name}: {self._place.explain(error)}. The parts of its unfinished "
                "multipart upload take room in the bucket until that is aborted."
            ) from None


def _publish(place: Location, token: str, overwrite: bool, operation: str, **named: Any) -> None:
    """Make the request after which an object is there, whose metadata has this token."""
    condition = {} if overwrite else {"IfNoneMatch": "*"}
    try:
        _change(place, operation, **named, **condition)
    except NotImplementedError:  # the store has no conditions, so the caller's look just before must do
        _publish(place, token, True, operation, **named)
    except (FileExistsError, FileNotFoundError) as error:  # as a repeated request finds the first one's work
        found = _head(place)
        if found is None and isinstance(error, FileExistsError) and not any(S3().files_in(place)):
            _wait_until_gone(place)
            _change(place, operation, **named, **condition)
        elif found is None or token not in found.get("Metadata", {}).values():
            raise


def _wait_until_gone(folder: Location) -> None:
    """Free the name of an emptied folder for a file.

    SeaweedFS keeps such a folder until its next clean-up, which deletes whatever has that name by then, even
    a file. So the name is safe only once the server itself has removed the folder.
    """
    store, marker = S3(), folder.at(f"{folder.path}/")
    if _head(marker) is None:
        return
    # No clean-up removes a folder that was made on purpose, so one that has just held a file takes its place.
    store.remove(marker)
    store.put(probe := folder.child(f"{HIDDEN}folder.probe"), b"")
    store.remove(probe)
    end = time.monotonic() + _CLEAN_UP_SECONDS
    try:
        while _head(marker) is not None:
            if time.monotonic() >= end:
                store.remove(marker)
                warn(
                    f"the store has not cleaned up the emptied folder {folder.name}, so it was deleted. "
                    "A later clean-up would delete the file that takes its name. Check that the file stays."
                )
                return
            traffic.note(f"{folder.name}: the store has yet to remove an emptied folder of this name")
            pause(0.5)
    finally:
        traffic.note(None)


def _change(place: Location, operation: str, **named: Any) -> Any:
    def attempt() -> Any:
        try:
            return request(place.fs, "call_s3", operation, **_address(place), **named)
        except OSError as error:
            if "IfNoneMatch" in named and (status := status_of(error)) in (412, 501):
                raise (FileExistsError if status == 412 else NotImplementedError)(place.name) from None
            raise

    try:
        return place.retried(attempt)
    finally:
        place.fs.invalidate_cache(place.path)


def _head(place: Location) -> Any:
    try:
        return place.call("call_s3", "head_object", place.fs.kwargs, **_address(place), **place.fs.req_kw)
    except FileNotFoundError:
        return None


def _address(place: Location) -> dict[str, str]:
    bucket, _, key = place.path.partition("/")
    return {"Bucket": bucket, "Key": key}
