"""Finds the objects, and the bytes of shards, that hold a box of a remote Zarr array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import StorePath

from dkmeans.errors import changed_error
from dkmeans.io.arrays.boxes import Box, whole
from dkmeans.io.arrays.variables import Stored
from dkmeans.io.arrays.zarr_gaps import NOT_STORED, shard_index
from dkmeans.io.arrays.zarr_remote import MOST_LISTED, Listed, RemoteStore
from dkmeans.io.arrays.zarr_zipped import ZippedStore
from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.location import reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.locations.waiting import side_by_side


class RemoteChunks:
    """The chunks of a Zarr array in a `RemoteStore`. `read` decodes a box of an array."""

    def __init__(self, array: Any, store: RemoteStore, read: Callable[[Any, Box], NDArray[Any]]) -> None:
        self._read = read
        self._listed: Listed | None = None
        guard = array.store.through(Handle(store), is_listed=bool(store.listed))
        self._array: Any = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(guard, array.path)))
        self._object_shape = array.shards or array.chunks

    @property
    def _store(self) -> RemoteStore:
        """The very one that the array reads from, in any process, as it holds the fetched bytes."""
        return self._array.store.handle.get()

    def stored(self) -> Stored:
        """Return the array in the form that readers take."""
        array = self._array
        return Stored(array.shape, array.dtype, partial(self._read, array), self._spans, self._divided)

    def listed(self) -> Listed:
        """Return the listing that was made as the array was opened, if any."""
        return self._listed or {}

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
            store = self._store
            if self._listed:
                store = store.with_listing({key: self._listed[key] for key, _ in self._objects(box)})
            found.append(RemoteChunks(self._array, store, self._read).stored())
        return found

    def _listing(self) -> Listed:
        """Return what there is of every chunk, or nothing if the array cannot be listed."""
        everything = whole(self._array.shape)
        if math.prod(map(len, _touched(everything, self._object_shape))) > MOST_LISTED:
            return {}
        with reading(self._store.location):
            return self._store.listing(self._array.path, (key for key, _ in self._objects(everything)))

    def _spans(self, box: Box) -> list[Span]:
        listed = self._store.listed
        objects = [each for each in self._objects(box) if listed.get(each[0], True)]
        if self._array.shards is None:
            return [self._whole(key) for key, _ in objects]
        with reading(self._store.location):
            return list(itertools.chain(*side_by_side(lambda each: self._in_shard(box, *each), objects)))

    def _whole(self, key: str) -> Span:
        return self._store.span(key, math.prod(self._object_shape) * self._array.dtype.itemsize)

    def _in_shard(self, box: Box, key: str, index: tuple[int, ...]) -> list[Span]:
        """Return the bytes of a shard's chunks that a box touches. Its index says where they are."""
        counts = np.floor_divide(self._object_shape, self._array.chunks).tolist()
        wanted = tuple(
            slice(max(0, touched.start - at * n), min(n, touched.stop - at * n))
            for touched, at, n in zip(_touched(box, self._array.chunks), index, counts, strict=True)
        )
        if wanted == whole(counts):
            return [self._whole(key)]
        if isinstance(self._store, ZippedStore):
            return []
        (request, parse), place = shard_index(self._array), self._store.place(key)
        if (table := parse(self._store.read(key, request) or b"")) is None:
            return []  # Zarr will ask for what it needs, or say what is wrong
        stored = (each for each in table[wanted].reshape(-1, 2).tolist() if each[0] != NOT_STORED)
        return [Span(place, range(place.size())[start : start + length]) for start, length in stored]


def _touched(box: Box, shape: Sequence[int]) -> list[range]:
    """Return, along each axis, the numbers of the chunks of this shape that a box touches."""
    return [range(side.start // n, -(-side.stop // n)) for side, n in zip(box, shape, strict=True)]
