"""Opens Zarr stores, in folders, zip files and URLs, so that reading can neither harm nor invent data."""

from __future__ import annotations

import asyncio
import os
from typing import Any, Self

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.location import Location, named, reading


class ReadOnlyStore(WrapperStore[Any]):
    """A read-only wrapper of a Zarr store, which opens nothing as it is unpickled.

    An absent chunk reads as the fill value, so an absent store would read as data. Given the key of an
    array's `metadata`, this store tells the two apart.
    """

    read_only = True

    def __init__(self, handle: Handle, location: Location, metadata: str = "") -> None:
        self.handle, self.location, self._metadata = handle, location, metadata

    @property
    def _store(self) -> Any:  # type: ignore[override]
        inner = innermost(self.handle.get())
        if isinstance(inner, ZipStore) and not inner._is_open:  # it would open again in its old mode
            self.handle.reopen()
        return self.handle.get()

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    def __repr__(self) -> str:
        return self.location.name

    __str__ = __repr__

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with reading(self.location, f"chunk {key} of {self.location.name}" if self._metadata else None):
            found = await self._get(key, prototype, byte_range)
            if found is None and self._metadata and await self._get(self._metadata, prototype) is None:
                raise FileNotFoundError("the Zarr array is not there")
        return found

    async def _get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        store = self._store
        try:
            return await store.get(key, prototype, byte_range)
        except KeyError as error:  # how fsspec 2026.7 and earlier say that an archive has no such member
            if isinstance(innermost(store), FsspecStore) and key in str(error):
                return None
            raise


def read_only(node: Any, location: Location | None = None) -> Any:
    """Return the same Zarr array, group or store, behind a `ReadOnlyStore`."""
    store = node if isinstance(node, Store) else node.store
    if isinstance(store, ReadOnlyStore):
        handle, location = store.handle, store.location
    else:
        handle = Handle(store)
        location = location or named(next(iter(store_paths(store)), "the Zarr store"))
        if _needs_reopening(store) and handle.describe():
            with reading(location):
                handle.reopen()
    if isinstance(node, Store):
        return ReadOnlyStore(handle, location)
    if isinstance(node, zarr.Group):
        return zarr.Group(
            zarr.AsyncGroup(node.metadata, StorePath(ReadOnlyStore(handle, location), node.path))
        )
    metadata = (node.store_path / ("zarr.json" if node.metadata.zarr_format == 3 else ".zarray")).path
    path = StorePath(ReadOnlyStore(handle, location, metadata), node.path)
    return zarr.Array(zarr.AsyncArray(node.metadata, path))


def _needs_reopening(store: Any) -> bool:
    """Return whether to read through a fresh copy of a store, rather than the caller's.

    A folder's path may be relative. In a forked child, an open file or connection is the parent's too.
    """
    if isinstance(store, FsspecStore):
        return getattr(store.fs, "_pid", None) != os.getpid()
    return type(store) is LocalStore or (type(store) is ZipStore and os.path.exists(store.path))


def is_process_local(store: ReadOnlyStore) -> bool:
    """Return whether only this process can read the store."""
    return isinstance(store.handle.get(), MemoryStore) or store.handle.describe() is None


def innermost(store: Any) -> Any:
    """Return the store behind any wrappers."""
    return innermost(store._store) if isinstance(store, WrapperStore) else store


def store_paths(store: Any) -> list[str]:
    """Return the paths at which a store lies, so that no output replaces it."""
    store = innermost(store)
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        archive = fs.storage_options.get("fo")
        return [archive if isinstance(archive, str) else fs.unstrip_protocol(store.path)]
    if isinstance(store, LocalStore | ZipStore):
        return [os.path.abspath(store.root if isinstance(store, LocalStore) else store.path)]
    return []


def zarr_store(location: Location, *, read_only: bool) -> Any:
    """Return the Zarr store of a folder or URL."""
    if location.is_local:
        return LocalStore(location.path, read_only=read_only)
    if location.chain:
        return FsspecStore(_Chained(location, asynchronous=True), read_only=read_only, path=location.path)
    return FsspecStore.from_mapper(location.fs.get_mapper(location.path), read_only=read_only)


def zipped_store(location: Location) -> Any:
    """Return a read-only Zarr store of a zip file."""
    if location.is_local:
        return ZipStore(location.path, mode="r")
    archive = AsyncFileSystemWrapper(ZipFileSystem(location.open()), asynchronous=True)
    return FsspecStore(archive, read_only=True, path="")


class _Chained(AsyncFileSystemWrapper):
    """The file system of a chained URL, wrapped for Zarr.

    Unwrapped, Zarr would take a cache for the store behind it, and let its threads share a tar file's
    position.
    """

    cachable = False

    def __init__(self, location: Location, **options: Any) -> None:
        super().__init__(location.fs, **options)
        self._location, self._cat_file = location, self._read

    async def _read(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        return await asyncio.to_thread(lambda: self._location.fs.cat_file(path, start, end))
