"""Finds what a Zarr array would get wrong in silence: absent chunks, and metadata that is out of date."""

from __future__ import annotations

import asyncio
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from dkmeans.errors import InputError
from dkmeans.io.arrays.coding import Coding
from dkmeans.io.arrays.zarr_remote import Listed
from dkmeans.io.locations.location import reading
from dkmeans.io.values import is_real

NOT_STORED = 2**64 - 1  # in a shard's index
_MOST_FILES, _MOST_REQUESTS = 20_000, 500  # that are looked at; of more, an even sample is

Index = tuple[int, ...]


def name_of(array: Any) -> str:
    return f"{array.path!r} of " * bool(array.path) + str(array.store.location.name)


def check_consolidated(array: Any) -> None:
    """Refuse an array whose description, from a group's consolidated metadata, is not its own."""
    with reading(array.store.location):
        try:
            own = zarr.open_array(array.store_path, mode="r", zarr_format=array.metadata.zarr_format)
        except FileNotFoundError:  # reading tells of that
            return
    for key in ("shape", "chunks", "shards", "dtype"):
        if (stated := getattr(array, key)) != (true := getattr(own, key)):
            raise InputError(
                f"{name_of(array)} has the {key} {true}, but its group's consolidated metadata says "
                f"{stated}. Update that with zarr.consolidate_metadata, or give the array's own URL."
            )


def absent_chunks(array: Any, coding: Coding, listing: Callable[[], Listed] | None) -> Iterator[str]:
    """Yield a warning if chunks are absent, unless they read as missing values.

    A remote array has a `listing`, and no more is asked of its server.
    """
    if not array.size or not is_real(array.dtype):
        return
    fill = np.full(1, array.fill_value or 0, array.dtype)
    if np.isnan(coding.decode(fill, ())[0]):
        return
    with reading(array.store.location):
        if listing is None:
            gaps = _look_for_gaps(array)
        else:
            gaps = {key: version is None for key, version in listing().items()}
    if absent := [key for key, is_absent in gaps.items() if is_absent]:
        kind = "shards are absent or lack chunks" if array.shards else "chunks are absent"
        sampled = " sampled" * (len(gaps) < math.prod(_counts(array.shape, array.shards or array.chunks)))
        yield (
            f"in {name_of(array)}, {len(absent):,} of {len(gaps):,}{sampled} {kind} (the first is "
            f"{absent[0]}), so their values are read as the fill value {fill[0]}. That is right if Zarr left "
            "them out for holding nothing else. If their writer did not finish, write them again, or "
            f"give nodata={fill[0]} (--nodata)."
        )


def _look_for_gaps(array: Any) -> dict[str, bool]:
    """Return, by the key of each chunk or shard that is looked at, whether it lacks values."""
    store, counts = array.store.handle.get(), _counts(array.shape, array.shards or array.chunks)
    is_folder = type(store) is LocalStore and not array.shards
    total = math.prod(counts)
    numbers = np.linspace(0, total - 1, min(total, _MOST_FILES if is_folder else _MOST_REQUESTS))
    indices = list(
        zip(*(at.tolist() for at in np.unravel_index(numbers.round().astype(int), counts)), strict=True)
    )
    keys = [f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/") for index in indices]
    if is_folder:
        return {key: not os.path.exists(os.path.join(store.root, key)) for key in keys}

    async def look() -> list[bool]:
        return await asyncio.gather(*(_has_gap(array, *each) for each in zip(keys, indices, strict=True)))

    return dict(zip(keys, sync(look()), strict=True))


async def _has_gap(array: Any, key: str, index: Index) -> bool:
    if not array.shards:
        return await array.store.get(key, default_buffer_prototype(), RangeByteRequest(0, 1)) is None
    request, parse = shard_index(array)
    if (data := await array.store.get(key, default_buffer_prototype(), request)) is None:
        return True
    left = np.subtract(array.shape, np.multiply(index, array.shards))  # a shard may reach beyond the array
    table = parse(data.to_bytes())
    return table is not None and NOT_STORED in table[tuple(map(slice, _counts(left, array.chunks)))]


def shard_index(array: Any) -> tuple[Any, Callable[[bytes], Any]]:
    """Return the request for a shard's index, and a function that parses its bytes.

    That gives each chunk's offset and length, or None if the index is not understood.
    """
    counts, codec = _counts(array.shards, array.chunks), array.metadata.codecs[0].to_dict()["configuration"]
    first, *checksums = codec["index_codecs"]
    n_bytes = 16 * math.prod(counts) + 4 * len(checksums)

    def parse(data: bytes) -> Any:
        if len(data) != n_bytes or first.get("configuration", {}).get("endian") != "little":
            return None
        return np.frombuffer(data, "<u8", 2 * math.prod(counts)).reshape(*counts, 2)

    is_at_end = codec["index_location"] == "end"
    return SuffixByteRequest(n_bytes) if is_at_end else RangeByteRequest(0, n_bytes), parse


def _counts(shape: Any, chunks: Sequence[int]) -> list[int]:
    return [int(-(-size // n)) for size, n in zip(shape, chunks, strict=True)]
