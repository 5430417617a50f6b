"""Opens Zarr stores, in folders, zip files and URLs, so that reading can neither harm nor invent data."""

from __future__ import annotations

import os
from typing import Any, Self

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from dkmeans.io.arrays.zarr_remote import RemoteStore
from dkmeans.io.arrays.zarr_zipped import ZippedStore
from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.location import Location, locate, named, reading
from dkmeans.io.locations.transfers import is_s3, is_web
from dkmeans.io.reader import UNKNOWN_PLACE, is_instance

_ABSENCES = (FileNotFoundError, IsADirectoryError, NotADirectoryError)  # unless the caller has named more


class ReadOnlyStore(WrapperStore[Any]):
    """A read-only wrapper of a Zarr store, which opens nothing as it is unpickled.

    An absent chunk reads as the fill value, so an absent store would read as data. Given the key of an
    array's `metadata`, this store tells the two apart.
    """

    read_only = True
    _is_listed = False

    def __init__(self, handle: Handle, location: Location, metadata: str = "") -> None:
        self.handle, self.location, self._metadata = handle, location, metadata

    @property
    def _store(self) -> Any:  # type: ignore[override]
        inner = innermost(self.handle.get())
        if isinstance(inner, ZipStore) and not inner._is_open:  # it would open again in its old mode
            self.handle.reopen()
        return self.handle.get()

    def through(self, handle: Handle, *, is_listed: bool) -> ReadOnlyStore:
        """Return the same wrapper around another store. One that `is_listed` knows which chunks it lacks."""
        found = ReadOnlyStore(handle, self.location, self._metadata)
        found._is_listed = is_listed
        return found

    def with_read_only(self, read_only: bool = False) -> Self:
        return self

    def __repr__(self) -> str:
        return self.location.name

    __str__ = __repr__

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with reading(self.location, f"chunk {key} of {self.location.name}" if self._metadata else None):
            found = await self._get(key, prototype, byte_range)
            is_doubtful = found is None and self._metadata and not self._is_listed
            if is_doubtful and await self._get(self._metadata, prototype) is None:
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
        location = location or named(next(filter(None, store_paths(store)), "the Zarr store"))
        handle = Handle(store := _as_remote(store))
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


def _as_remote(store: Any) -> Any:
    """Return a `RemoteStore` in place of the caller's own store of a URL, and any other store as it is."""
    if type(store) is not FsspecStore or not (is_s3(store.fs) or is_web(store.fs)):
        return store
    options = {
        key: value for key, value in store.fs.storage_options.items() if key not in ("asynchronous", "loop")
    }
    if store.fs.storage_args or not all(map(_ABSENCES.__contains__, store.allowed_exceptions)):
        return store
    return RemoteStore(locate(store.fs.unstrip_protocol(store.path), options))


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
    """Return the paths at which a store lies, so that no output replaces it. They may be unknown."""
    store = innermost(store)
    if isinstance(store, RemoteStore):
        return [store.location.url]
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        archive = fs.storage_options.get("fo")
        path = archive if isinstance(archive, str) else fs.unstrip_protocol(store.path)
        is_wrapper = hasattr(fs, "fs") or hasattr(fs, "fss") or not isinstance(archive, str | None)
        return [path, *[UNKNOWN_PLACE] * is_wrapper]
    if isinstance(store, LocalStore | ZipStore):
        return [os.path.abspath(store.root if isinstance(store, LocalStore) else store.path)]
    inner: Any = getattr(store, "store", None)
    if is_instance(inner, "obstore.store", "LocalStore") and inner.prefix:
        return [os.path.abspath(inner.prefix)]
    return [] if type(store) is MemoryStore and type(store._store_dict) is dict else [UNKNOWN_PLACE]


def local_folders(array: Any) -> tuple[str, ...]:
    """Return the folder of an array's chunks, if it is known to have one on this machine."""
    roots = (path.removeprefix("file://") for path in store_paths(array.store) if path)
    return tuple(os.path.join(root, array.path) for root in roots if os.path.isdir(root))


def zarr_store(location: Location) -> Any:
    """Return a read-only Zarr store of a folder or URL."""
    return LocalStore(location.path, read_only=True) if location.is_local else RemoteStore(location)


def zipped_store(location: Location) -> Any:
    """Return a read-only Zarr store of a zip file."""
    return ZipStore(location.path, mode="r") if location.is_local else ZippedStore.at(location)
