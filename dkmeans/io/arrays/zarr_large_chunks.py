"""Reads a large local Zarr chunk without Zarr's three copies of it.

Those are Python's own byte strings, of which the system maps a large one afresh, page by page. That takes
longer than decoding it.
"""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zarr.storage import LocalStore

from dkmeans.io.arrays.boxes import Box, shape_of

_LARGE = 1 << 24  # bytes
_PLAIN = [{"name": "bytes", "configuration": {"endian": "little"}}, "zstd"]  # Zarr's default codecs


def large_chunk(array: Any, box: Box) -> NDArray[Any] | None:
    """Return a box that is one large chunk in the default codecs. None leaves it, and any fault, to Zarr."""
    shape, dtype = array.chunks, array.dtype
    if (n_bytes := math.prod(shape) * dtype.itemsize) < _LARGE or shape_of(box) != shape:
        return None
    if any(side.start % size for side, size in zip(box, shape, strict=True)) or not _is_plain(array):
        return None
    import pyarrow as pa

    key = array.metadata.encode_chunk_key(tuple(side.start // n for side, n in zip(box, shape, strict=True)))
    try:
        stored = np.fromfile(os.path.join(array.store.handle.get().root, array.path, key), np.uint8)
        return np.frombuffer(pa.Codec("zstd").decompress(stored, n_bytes), dtype).reshape(shape)
    except (OSError, pa.ArrowException):  # also if it holds another number of bytes
        return None


def _is_plain(array: Any) -> bool:
    if array.metadata.zarr_format != 3 or type(array.store.handle.get()) is not LocalStore:
        return False
    codecs = [codec.to_dict() for codec in array.metadata.codecs]
    is_number = array.dtype.kind in "fiu" and array.dtype.str[0] == "<"
    return is_number and [codecs[0], *(codec["name"] for codec in codecs[1:])] == _PLAIN
