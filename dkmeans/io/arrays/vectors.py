"""Reads the files of the benchmarks for nearest neighbours: `.fvecs`, `.fbin` and their like."""

from __future__ import annotations

import struct
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.npy import read_contiguous
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.reader import Reader, Request

_TYPES = {"f": "<f4", "i": "<i4", "b": "u1", "u8": "u1", "i8": "i1", "f16": "<f2"}  # as the suffix begins


@sharded
def open_vectors(location: Location, paths: tuple[str, ...], request: Request) -> Reader:
    """Open one file of raw vectors. Its suffix gives the layout and the dtype."""
    suffix = location.basename.rpartition(".")[2].lower()
    dtype = np.dtype(_TYPES[suffix.removesuffix("vecs").removesuffix("bin")])
    with reading(location), location.open() as file:
        head, size = file.read(8).ljust(8, b"\0"), location.fs.size(location.path)
    advice = f"It is truncated, or is no .{suffix} file of {dtype}. Copy it again, or correct its name."
    if suffix.endswith("bin"):  # the shape, then the values
        n_rows, width = shape = struct.unpack("<II", head)
        if size != (needed := 8 + n_rows * width * dtype.itemsize):
            raise ReadError(
                f"{location.name} has {size:,} bytes, but the {n_rows:,} x {width:,} values that its header "
                f"announces take {needed:,}. {advice}"
            )
        read = partial(read_contiguous, location, 8, shape, dtype, False)
    else:  # each row begins with its length
        (width,) = struct.unpack_from("<I", head)
        n_rows, rest = divmod(size, 4 + width * dtype.itemsize)
        if rest or (size and not width):
            raise ReadError(f"{location.name} holds no whole number of rows of {width:,} values. {advice}")
        read = partial(_read_prefixed, location, n_rows, width, dtype)
    return open_array(location.name, Variable(Stored((n_rows, width), dtype, read)), None, paths=paths)


def _read_prefixed(
    location: Location, n_rows: int, width: int, dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    rows, columns = box
    record = np.dtype([("length", "<u4"), ("values", dtype, (width,))])
    records = read_contiguous(location, 0, (n_rows,), record, False, (rows,))
    if len(wrong := np.flatnonzero(records["length"] != width)):
        raise ReadError(
            f"row {rows.start + wrong[0]:,} of {location.name} announces {records['length'][wrong[0]]:,} "
            f"values where the first has {width:,}. The file is damaged, or its suffix names the wrong type."
        )
    return records["values"][:, columns]
