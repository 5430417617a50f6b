"""Single requests to a remote file system, with a timeout and a count of the bytes.

fsspec does not say which version of an object some bytes came from. S3 and web servers do, so those are
asked through their file systems' own clients.
"""

from __future__ import annotations

import asyncio
import inspect
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from dkmeans.io.locations.faults import PassingFault
from dkmeans.io.locations.waiting import IN_FLIGHT, awaited, traffic

STALL_SECONDS = 15.0  # without a byte, after which a request has failed
_SLOWEST = 50_000  # bytes a second, where only a whole request can be timed
_TIMED = ("info", "cat_file", "pipe_file", "rm_file")  # listings and copies may rightly take long
_READ_BYTES = 1 << 20
_TAGS = ("ETag", "etag", "generation", "blob_id")  # as the file systems name them
_TIMES = ("LastModified", "Last-Modified", "mtime", "updated", "last_modified", "modify", "created")


class Version(NamedTuple):
    """What tells an object from one that has replaced it. What a store does not say is None.

    A tag or time is empty if it is known to mean nothing.
    """

    size: int | None
    tag: str | None = None
    time: str | None = None

    @staticmethod
    def of(info: Mapping[str, Any]) -> Version:
        """Return the version that a file system's `info`, or an entry of its listing, describes."""
        tag, time = (next((info[key] for key in keys if info.get(key)), None) for keys in (_TAGS, _TIMES))
        time = time.timestamp() if isinstance(time, datetime) else time
        return Version(
            info.get("size"),
            tag and str(tag).removeprefix("W/").strip('"'),
            f"{time:.3f}" if isinstance(time, int | float) else time and str(time),
        )

    def differs(self, other: Version) -> bool:
        """Return whether the two cannot be of the same object. The time counts only without tags."""
        if None not in (self.size, other.size) and self.size != other.size:
            return True
        ours, theirs = (self.tag, other.tag) if self.tag and other.tag else (self.time, other.time)
        return bool(ours and theirs and ours != theirs)


class NoRangesError(Exception):
    """A web server sends the whole of a file when it is asked for a part."""


def is_s3(fs: Any) -> bool:
    return _is_async(fs) and "s3" in fs.protocol


def is_web(fs: Any) -> bool:
    return _is_async(fs) and "http" in fs.protocol


def _is_async(fs: Any) -> bool:
    from fsspec.asyn import AsyncFileSystem

    return isinstance(fs, AsyncFileSystem)


def tuned(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Add to the user's storage options what lets requests run side by side, time out and fail at once."""
    import fsspec

    def merged(name: str, ours: dict[str, Any], *protocols: str) -> dict[str, Any]:
        """What is passed takes the place of fsspec's configuration, so that is passed on too."""
        configured = {
            key: value for each in protocols for key, value in fsspec.config.conf.get(each, {}).items()
        }
        return {**options, name: ours | ({**configured, **options}.get(name) or {})}

    if protocol == "s3":
        config = {"max_pool_connections": 4 * IN_FLIGHT, "read_timeout": STALL_SECONDS}
        once = {"retries": {"total_max_attempts": 1, "mode": "standard"}}
        return {"use_listings_cache": False, **merged("config_kwargs", config | once, "s3", "s3a")}
    if protocol in ("http", "https") and "get_client" not in options:
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(None, sock_connect=STALL_SECONDS, sock_read=STALL_SECONDS)
        return merged("client_kwargs", {"timeout": timeout}, "http", "https")
    return dict(options)


def request(fs: Any, method: str, *arguments: Any, **named: Any) -> Any:
    """Call a method of a file system once."""
    # fsspec gives an instance a method that mirrors a coroutine, unless the class has one of its own.
    is_mirror = _is_async(fs) and (method in vars(fs) or is_s3(fs) or is_web(fs))
    if not (is_mirror and inspect.iscoroutinefunction(getattr(fs, f"_{method}", None))):
        return getattr(fs, method)(*arguments, **named)
    n_bytes = sum(
        len(each)
        for each in (*arguments, named.get("Body"))
        if isinstance(each, bytes | bytearray | memoryview)
    )
    n_bytes += (named.get("end", 1 << 27) - named.get("start", 0)) * (method == "cat_file")
    is_timed = method in _TIMED or "Body" in named  # S3's client has no timeout while it sends
    timeout = 2 * STALL_SECONDS + n_bytes / _SLOWEST if is_timed else None
    return _run(fs, getattr(fs, f"_{method}"), *arguments, timeout=timeout, **named)


def _run(
    fs: Any, function: Callable[..., Any], *arguments: Any, timeout: float | None = None, **named: Any
) -> Any:
    if is_s3(fs):
        fs.retries = 1  # s3fs has no option for it
    future = asyncio.run_coroutine_threadsafe(function(*arguments, **named), fs.loop)
    try:
        return awaited(future, timeout)
    finally:
        future.cancel()


def download(fs: Any, path: str, span: range | None, write: Callable[[bytes], object]) -> Version:
    """Fetch a range of an object's bytes, or all of them, and return the version that they are of."""
    if is_s3(fs) or is_web(fs):
        header = {} if span is None else {"Range": f"bytes={span.start}-{span.stop - 1}"}
        return _run(fs, _from_s3 if is_s3(fs) else _from_web, fs, path, header, write)
    from fsspec import AbstractFileSystem

    asked: dict[str, Any] = {} if span is None else {"start": span.start, "end": span.stop}
    if not _is_async(fs) and type(fs).cat_file is AbstractFileSystem.cat_file:  # which would read ahead
        asked["cache_type"] = "none"
    data = request(fs, "cat_file", path, **asked)
    traffic.n_bytes += len(data)
    write(data)
    fs.invalidate_cache()
    return Version.of(request(fs, "info", path))  # an object that is unchanged now was so before


async def _from_s3(fs: Any, path: str, header: dict[str, str], write: Callable[[bytes], object]) -> Version:
    bucket, key, version_id = fs.split_path(path)
    asked = {**header, **fs.req_kw, **({"VersionId": version_id} if version_id else {})}
    answer = await fs._call_s3("get_object", fs.kwargs, Bucket=bucket, Key=key, **asked)
    try:
        n_bytes = await _received(answer["Body"], write)
    finally:
        answer["Body"].close()
    if n_bytes != answer.get("ContentLength", n_bytes):
        raise PassingFault("the connection to the server ended early")
    return Version.of({**answer, "size": _whole_size(answer.get("ContentRange")) or n_bytes})


async def _from_web(fs: Any, url: str, header: dict[str, str], write: Callable[[bytes], object]) -> Version:
    # A range would be one of the compressed bytes, and those may have another tag.
    headers = {**fs.kwargs.get("headers", {}), **header, "Accept-Encoding": "identity"}
    session = await fs.set_session()
    async with session.get(fs.encode_url(url), **{**fs.kwargs, "headers": headers}) as answer:
        answer.raise_for_status()
        if (
            header
            and answer.status != 206
            and header["Range"] != f"bytes=0-{(answer.content_length or 0) - 1}"
        ):
            raise NoRangesError
        n_bytes = await _received(answer.content, write)
        size = _whole_size(answer.headers.get("Content-Range")) if answer.status == 206 else n_bytes
        return Version.of(
            {"size": size, **{key: answer.headers.get(key) for key in ("ETag", "Last-Modified")}}
        )


async def _received(body: Any, write: Callable[[bytes], object]) -> int:
    n_bytes = 0
    while data := await body.read(_READ_BYTES):
        write(data)
        n_bytes += len(data)
        traffic.n_bytes += len(data)
    return n_bytes


def _whole_size(content_range: str | None) -> int | None:
    found = re.search(r"/(\d+)$", content_range or "")
    return int(found[1]) if found else None
