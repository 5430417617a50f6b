"""Finds the objects, and the bytes of shards, that hold a box of a remote Zarr array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import StorePath

from dkmeans.errors import changed_error
from dkmeans.io.arrays.boxes import Box, whole
from dkmeans.io.arrays.variables import Stored
from dkmeans.io.arrays.zarr_remote import Listed, RemoteStore
from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.location import reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.locations.remote_folders import files_below
from dkmeans.io.locations.waiting import side_by_side

MOST_LISTED = 100_000  # objects of one array. S3 lists a thousand in a request, one request after another
_NOT_STORED = 2**64 - 1  # in a shard's index


class RemoteChunks:
    """The chunks of a Zarr array in a `RemoteStore`. `read` decodes a box of an array."""

    def __init__(self, array: Any, store: RemoteStore, read: Callable[[Any, Box], NDArray[Any]]) -> None:
        self._read, self._store, self._listed = read, store, store.listed or None
        guard = array.store.through(Handle(store), is_listed=bool(store.listed))
        self._array: Any = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(guard, array.path)))
        self._object_shape = array.shards or array.chunks

    def stored(self) -> Stored:
        """Return the array in the form that readers take."""
        array = self._array
        return Stored(array.shape, array.dtype, partial(self._read, array), self._spans, self._divided)

    def _objects(self, box: Box) -> Iterator[tuple[str, tuple[int, ...]]]:
        """Yield the key and the position of each chunk, or else shard, that a box touches."""
        folder, key_of = self._array.path and f"{self._array.path}/", self._array.metadata.encode_chunk_key
        for index in itertools.product(*_touched(box, self._object_shape)):
            yield folder + key_of(index), index

    def _divided(self, boxes: Sequence[Box]) -> list[Stored]:
        """Return the array once for each box, with the listing of that box's chunks.

        The first call makes the listing. A chunk that was absent then is never asked for, so later calls look
        whether it has appeared.
        """
        if self._listed is None:
            self._listed = self._listing()
        elif absent := [key for key, version in self._listed.items() if version is None]:
            now = self._listing()
            if any(map(now.get, absent)):
                raise changed_error(self._store.location.name)
        found = []
        for box in boxes:
            own = {key: self._listed[key] for key, _ in self._objects(box)} if self._listed else {}
            store = RemoteStore(self._store.location, read_only=True, listed=own)
            found.append(RemoteChunks(self._array, store, self._read).stored())
        return found

    def _listing(self) -> Listed:
        """Return the version of every chunk, or nothing if the array cannot be listed."""
        array, location = self._array, self._store.location
        everything = whole(array.shape)
        if (
            location.is_on_the_web
            or math.prod(map(len, _touched(everything, self._object_shape))) > MOST_LISTED
        ):
            return {}
        folder, files = self._store.place(array.path), {}
        with reading(location), suppress(PermissionError, NotImplementedError):
            files = files_below(folder, 2 * MOST_LISTED)
        has_metadata = any(folder.child(name).path in files for name in ("zarr.json", ".zarray"))
        if not has_metadata or len(files) > 2 * MOST_LISTED:
            return {}
        return {key: files.get(f"{location.path.rstrip('/')}/{key}") for key, _ in self._objects(everything)}

    def _spans(self, box: Box) -> list[Span]:
        listed = self._store.listed
        objects = [each for each in self._objects(box) if listed.get(each[0], True)]
        if self._array.shards is None:
            return [self._whole(key) for key, _ in objects]
        with reading(self._store.location):
            return list(itertools.chain(*side_by_side(lambda each: self._in_shard(box, *each), objects)))

    def _whole(self, key: str) -> Span:
        place = self._store.place(key)
        if (version := place.file.version) and version.size is not None:
            return Span(place, range(version.size))
        return Span(
            place, range(math.prod(self._object_shape) * self._array.dtype.itemsize), is_estimate=True
        )

    def _in_shard(self, box: Box, key: str, index: tuple[int, ...]) -> list[Span]:
        """Return the bytes of a shard's chunks that a box touches. Its index says where they are."""
        counts = np.floor_divide(self._object_shape, self._array.chunks).tolist()
        wanted = tuple(
            slice(max(0, touched.start - at * n), min(n, touched.stop - at * n))
            for touched, at, n in zip(_touched(box, self._array.chunks), index, counts, strict=True)
        )
        if wanted == whole(counts):
            return [self._whole(key)]
        codec, place = self._array.metadata.codecs[0].to_dict()["configuration"], self._store.place(key)
        first, *checksums = codec["index_codecs"]
        n_bytes = 16 * math.prod(counts) + 4 * len(checksums)
        is_at_end = codec["index_location"] == "end"
        data = self._store.read(
            key, SuffixByteRequest(n_bytes) if is_at_end else RangeByteRequest(0, n_bytes)
        )
        if data is None or len(data) != n_bytes or first.get("configuration", {}).get("endian") != "little":
            return []  # Zarr will ask for what it needs, or say what is wrong
        table = np.frombuffer(data, "<u8", 2 * math.prod(counts)).reshape(*counts, 2)[wanted]
        stored = (each for each in table.reshape(-1, 2).tolist() if each[0] != _NOT_STORED)
        return [Span(place, range(place.size())[start : start + length]) for start, length in stored]


def _touched(box: Box, shape: Sequence[int]) -> list[range]:
    """Return, along each axis, the numbers of the chunks of this shape that a box touches."""
    return [range(side.start // n, -(-side.stop // n)) for side, n in zip(box, shape, strict=True)]
