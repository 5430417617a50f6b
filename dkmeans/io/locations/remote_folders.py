"""Lists remote folders so that a failure is never taken for an empty one.

fsspec's `walk`, and `find` where it is built on that, leave out a folder whose listing fails.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dkmeans.errors import changed_error
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.transfers import Version, is_s3
from dkmeans.io.locations.waiting import side_by_side


def entries_of(folder: Location) -> dict[str, dict[str, Any]]:
    """Return what the store says of each file and folder directly within a folder, by name."""
    folder.fs.invalidate_cache()
    found = {each["name"].rstrip("/"): each for each in folder.call("ls", folder.path, detail=True)}
    inside = (path for path in found if path.rpartition("/")[0] == folder.path.rstrip("/"))
    return {path.rpartition("/")[2]: found[path] for path in inside}


def few_names(folder: Location) -> frozenset[str] | None:
    """Return the names within a folder if one request tells them all, as it may on S3."""
    if not folder.is_fetched or not is_s3(folder.fs):
        return None
    with suppress(PermissionError, FileNotFoundError):
        prefix, page = next(_pages(folder, Delimiter="/"))
        keys = [each["Key"] for each in page.get("Contents", ())]
        keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        if not page.get("IsTruncated"):
            return frozenset(key.removeprefix(prefix).rstrip("/") for key in keys)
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
    name, base = (
        ("_find", AsyncFileSystem) if isinstance(fs, AsyncFileSystem) else ("find", AbstractFileSystem)
    )
    if getattr(type(fs), name) is getattr(base, name):
        return _walked(folder, most)
    fs.invalidate_cache()
    return {path: Version.of(info) for path, info in folder.call("find", folder.path, detail=True).items()}


def _on_s3(folder: Location, most: float) -> dict[str, Version]:
    bucket, found = folder.path.partition("/")[0], {}
    for _, page in _pages(folder):
        for each in page.get("Contents", ()):
            found[f"{bucket}/{each['Key']}"] = Version.of({**each, "size": each["Size"]})
        if len(found) > most:
            break
    return found


def _pages(folder: Location, **asked: str) -> Iterator[tuple[str, dict[str, Any]]]:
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
                return {}
            raise changed_error(folder.name, "has been removed") from None

    found, level = dict[str, Version](), [top]
    while level and len(found) <= most:
        listed, level = zip(level, side_by_side(entries, level), strict=True), []
        for folder, own in listed:
            level += [folder.child(name) for name, info in own.items() if info["type"] == "directory"]
            files = {name: info for name, info in own.items() if info["type"] != "directory"}
            found |= {folder.child(name).path: Version.of(info) for name, info in files.items()}
    return found
