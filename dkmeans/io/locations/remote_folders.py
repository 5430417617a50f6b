"""Lists remote folders so that a failure is never taken for an empty one.

fsspec's `walk`, and `find` where it is built on that, leave out a folder whose listing fails.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from dkmeans.errors import changed_error
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.transfers import Version, is_s3
from dkmeans.io.locations.waiting import side_by_side


def entries_of(folder: Location) -> dict[str, dict[str, Any]]:
    """Return what the store says of each file and folder directly within a folder, by name."""
    if folder.is_fetched and is_s3(folder.fs):
        return {name: info for page in pages(folder, Delimiter="/") for name, info in _entries_in(*page)}
    folder.fs.invalidate_cache()
    found = {}
    for info in folder.call("ls", folder.path, detail=True):
        above, _, name = info["name"].replace("/./", "/").rstrip("/").rpartition("/")
        if above == folder.path.rstrip("/") and not (folder.is_on_the_web and name.startswith(("?", "#"))):
            found[as_listed(folder, unquote(name)) if folder.is_on_the_web else name] = info
    if folder.is_on_the_web and not found:
        asked, shown = (
            unquote(urlsplit(url).path).rstrip("/") for url in (folder.path, folder.info()["url"])
        )
        if asked.rpartition("/")[2] not in shown.split("/"):
            raise PermissionError(f"the server answers for {folder.name} with another page, such as a login")
    return found


def as_listed(folder: Location, name: str) -> str:
    """Return a name as paths spell it. On the web, only what would change a URL's meaning is escaped."""
    return re.sub("[%?#]", lambda found: quote(found[0]), name) if folder.is_on_the_web else name


def _entries_in(prefix: str, page: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the files and then the folders of one page of a listing on S3."""
    files = ((one["Key"], {**one, "size": one["Size"], "type": "file"}) for one in page.get("Contents", ()))
    folders = ((one["Prefix"], {"type": "directory"}) for one in page.get("CommonPrefixes", ()))
    named = ((key.removeprefix(prefix).rstrip("/"), info) for key, info in (*files, *folders))
    return ((name, info) for name, info in named if name)


def is_listed(file: Location) -> bool:
    """Return whether a listing shows a file that its store says is absent. Only S3 is asked."""
    if is_s3(file.fs):
        bucket, _, key = file.path.partition("/")
        with suppress(PermissionError, FileNotFoundError):
            page = file.call(
                "call_s3", "list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1, **file.fs.req_kw
            )
            return any(one["Key"] == key for one in page.get("Contents", ()))
    return False


def few_names(folder: Location) -> frozenset[str] | None:
    """Return the names within a folder if one request tells them all, as it may on S3."""
    if not folder.is_fetched or not is_s3(folder.fs):
        return None
    with suppress(PermissionError, FileNotFoundError):
        prefix, page = next(pages(folder, Delimiter="/"))
        if not page.get("IsTruncated"):
            return frozenset(name for name, _ in _entries_in(prefix, page))
    return None


def files_below(folder: Location, most: float = math.inf) -> dict[str, Version]:
    """Return the version of each file at any depth, by its path. It may stop once it has more than `most`.

    An empty object whose path ends in a slash stands for a folder. An object store lists a whole tree far
    faster than folder by folder.
    """
    from fsspec import AbstractFileSystem
    from fsspec.asyn import AsyncFileSystem

    fs = folder.fs
    if is_s3(fs):
        return _on_s3(folder, most)
    finds_itself = isinstance(fs, AsyncFileSystem) and type(fs)._find is not AsyncFileSystem._find
    if not finds_itself and type(fs).find is AbstractFileSystem.find:
        return _walked(folder, most)
    fs.invalidate_cache()
    return {path: Version.of(info) for path, info in folder.call("find", folder.path, detail=True).items()}


def _on_s3(folder: Location, most: float) -> dict[str, Version]:
    bucket, found = folder.path.partition("/")[0], {}
    for _, page in pages(folder):
        for each in page.get("Contents", ()):
            found[f"{bucket}/{each['Key']}"] = Version.of({**each, "size": each["Size"]})
        if len(found) > most:
            break
    return found


def pages(folder: Location, **asked: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the pages of a listing on S3, each with the folder's prefix. A fault costs only its own page."""
    bucket, _, key = folder.path.partition("/")
    if not bucket:
        raise ValueError("the URL names no bucket")
    asked |= {"Bucket": bucket, "Prefix": key and f"{key}/", **folder.fs.req_kw}
    while True:
        yield asked["Prefix"], (page := folder.call("call_s3", "list_objects_v2", **asked))
        if not page.get("IsTruncated"):
            return
        asked["ContinuationToken"] = page["NextContinuationToken"]


def _walked(top: Location, most: float) -> dict[str, Version]:
    def entries(folder: Location) -> dict[str, dict[str, Any]]:
        try:
            return entries_of(folder)
        except (FileNotFoundError, NotADirectoryError):
            if folder is top:
                raise
            raise changed_error(folder.name, "has been removed") from None

    found, level = dict[str, Version](), [top]
    while level and len(found) <= most:
        listed, level = zip(level, side_by_side(entries, level), strict=True), []
        for folder, own in listed:
            level += [folder.child(name) for name, info in own.items() if info["type"] == "directory"]
            files = {name: info for name, info in own.items() if info["type"] != "directory"}
            found |= {folder.child(name).path: Version.of(info) for name, info in files.items()}
    return found
