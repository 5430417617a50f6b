"""Reads the files of the benchmarks for nearest neighbours: `.fvecs`, `.fbin` and their like."""

from __future__ import annotations

import struct
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.npy import contiguous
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
        head, size = file.read(8).ljust(8, b"\0"), location.size()
    advice = f"It is truncated, or is no .{suffix} file of {dtype}. Copy it again, or correct its name."
    if suffix.endswith("bin"):  # the shape, then the values
        n_rows, width = shape = struct.unpack("<II", head)
        if size != (needed := 8 + n_rows * width * dtype.itemsize):
            raise ReadError(
                f"{location.name} has {size:,} bytes, but the {n_rows:,} x {width:,} values that its header "
                f"announces take {needed:,}. {advice}"
            )
        data = contiguous(location, 8, shape, dtype)
    else:  # each row begins with its length
        (width,) = struct.unpack_from("<I", head)
        n_rows, rest = divmod(size, 4 + width * dtype.itemsize)
        if rest or (size and not width):
            raise ReadError(f"{location.name} holds no whole number of rows of {width:,} values. {advice}")
        whole = contiguous(location, 0, (n_rows,), np.dtype([("length", "<u4"), ("values", dtype, (width,))]))
        spans = whole.spans and partial(_spans_of_rows, whole.spans)
        data = Stored((n_rows, width), dtype, partial(_read_prefixed, location, whole, width), spans)
    return open_array(location.name, Variable(data), None, paths=paths)


def _spans_of_rows(spans: Any, box: Box) -> Any:
    return spans(box[:1])


def _read_prefixed(location: Location, whole: Stored, width: int, box: Box) -> NDArray[Any]:
    rows, columns = box
    records = whole[rows,]
    if len(wrong := np.flatnonzero(records["length"] != width)):
        raise ReadError(
            f"row {rows.start + wrong[0]:,} of {location.name} announces {records['length'][wrong[0]]:,} "
            f"values where the first has {width:,}. The file is damaged, or its suffix names the wrong type."
        )
    return records["values"][:, columns]
