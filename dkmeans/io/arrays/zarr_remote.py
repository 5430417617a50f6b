"""The Zarr store of a URL, whose requests go through its `Location`.

Zarr takes an absent chunk for the fill value, so a store that wrongly says "not found" would invent rows.
Where an array was listed, the listing says which chunks exist. Elsewhere the store is asked a second time.
"""

from __future__ import annotations

import asyncio
import weakref
from collections import deque
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

from zarr.abc.store import Store

from dkmeans.io.locations.location import Location
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.locations.remote_folders import entries_of, files_below, is_listed
from dkmeans.io.locations.waiting import QUICK_PAUSES, in_thread, pause

Listed = Mapping[str, Any]  # what a listing says of each key; None for a chunk that is not stored

MOST_LISTED = 100_000  # objects of one array. S3 lists a thousand in a request, one request after another
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class RemoteStore(Store):
    """A read-only Zarr store in a remote folder, or in a folder of an archive."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location, listed: Listed | None = None) -> None:
        super().__init__(read_only=True)
        self.location, self.listed = location, listed or {}
        self._is_open = True
        self._places: weakref.WeakValueDictionary[str, Location] = weakref.WeakValueDictionary()
        self._shards: deque[Location] = deque(maxlen=64)  # so that their chunks are of their index's version

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.listed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and self.location == other.location

    def __repr__(self) -> str:
        return self.location.name

    def with_listing(self, listed: Listed) -> Self:
        """Return the same store, knowing of just these keys whether and what they are."""
        return type(self)(self.location, listed)

    def listing(self, folder: str, keys: Iterable[str]) -> Listed:
        """Return what there is now of these keys of the array in a folder, or nothing if none can tell."""
        if self.location.is_on_the_web:
            return {}
        place, files = self.place(folder), {}
        with suppress(PermissionError, NotImplementedError, FileNotFoundError):
            files = files_below(place, 2 * MOST_LISTED)
        has_metadata = any(place.child(name).path in files for name in ("zarr.json", ".zarray"))
        if not has_metadata or len(files) > 2 * MOST_LISTED:
            return {}
        return {key: files.get(f"{self.location.path.rstrip('/')}/{key}") for key in keys}

    def span(self, key: str, n_bytes: int) -> Span:
        """Return the bytes of a key, which may be about so many."""
        place = self.place(key)
        if (version := place.file.version) and version.size is not None:
            return Span(place, range(version.size))
        return Span(place, range(n_bytes), is_estimate=True)

    def place(self, key: str) -> Location:
        """Return the location of a key: the same one for as long as any of its bytes are held."""
        new = self.location.child(key) if key else self.location
        if version := self.listed.get(key):
            new.file.version = version
        return self._places.setdefault(key, new)

    def read(self, key: str, byte_range: Any = None) -> bytes | None:
        """Return the bytes of a key, or those of one of Zarr's ranges, or None if there is no such key."""
        if key in self.listed:
            return self.listed[key] and self._read(self.place(key), byte_range)
        if key in _METADATA and key not in (self.location.file.names or [key]):
            return None
        place = self.place(key)
        for seconds in (0, QUICK_PAUSES[0] * place.is_fetched):
            pause(seconds)
            with suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return self._read(place, byte_range)
        if place.is_fetched and is_listed(place):
            raise FileNotFoundError(f"the server lists {place.name}, but says that it is not there")
        return None

    def _read(self, place: Location, byte_range: Any) -> bytes:
        start, stop = limits_of(byte_range)
        if not place.is_fetched:
            try:
                return place.call("cat_file", place.path, start or None, stop)
            except KeyError:  # how fsspec 2026.7 and earlier say that an archive has no such member
                raise FileNotFoundError(place.path) from None
        if byte_range is None and not place.file.pieces():
            return place.read_bytes()
        if byte_range is not None and place not in self._shards:
            self._shards.append(place)
        span = range(place.size())[start:stop]
        with place.open() as file:
            file.seek(span.start)
            return file.read(len(span))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data: Any = None
        if (place := self._places.get(key)) and (version := place.file.version) and version.size:
            data = place.file.view(range(version.size)[slice(*limits_of(byte_range))])
        data = data or await in_thread(self.read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, some) for key, some in key_ranges))

    async def exists(self, key: str) -> bool:
        return await in_thread(self.place(key).kind) == "file"

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for path in await in_thread(files_below, self.place(prefix.strip("/"))):
            yield path[len(self.location.path) :].lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        with suppress(FileNotFoundError):
            for name in await in_thread(entries_of, self.place(prefix.strip("/"))):
                yield name


def limits_of(byte_range: Any) -> tuple[int, int | None]:
    """Return the start and the stop of a slice, for one of Zarr's three kinds of range or for None."""
    start = getattr(byte_range, "start", getattr(byte_range, "offset", -getattr(byte_range, "suffix", 0)))
    return start, getattr(byte_range, "end", None)
