"""Reads arrays that lie uncompressed in a file: `.npy` and `np.memmap`.

Pages read through a lasting mapping stay resident, so each read goes to the file itself.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays.boxes import Box, shape_of
from dkmeans.io.arrays.mappings import is_at_its_path
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.locations.location import Location, locate, reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.reader import Reader, Request
from dkmeans.io.scratch import read_at

_MAPPED_BYTES = 1 << 24
_MOST_HEADER_BYTES = 1 << 16


def contiguous(
    location: Location, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool = False
) -> Stored:
    """Return the array that a file stores without gaps from `offset` on, in C or Fortran order."""
    place = location, offset, shape, dtype, fortran
    return Stored(
        shape, dtype, partial(_read, *place), partial(_spans, *place) if location.is_fetched else None
    )


def _read(
    location: Location, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> NDArray[Any]:
    with reading(location), location.open() as file:
        return read_box(file, offset, shape, dtype, fortran, box)


def _spans(
    location: Location, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> Iterator[Span]:
    order = slice(None, None, -1 if fortran else 1)
    for _, some in _stretches(shape[order], box[order]):
        yield Span(location, range(offset + some.start * dtype.itemsize, offset + some.stop * dtype.itemsize))


def read_box(
    file: Any, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> NDArray[Any]:
    """Read a box of an array that an open file stores without gaps, in C or Fortran order."""
    if fortran:
        return read_box(file, offset, shape[::-1], dtype, False, box[::-1]).T
    values: Any = np.empty(shape_of(box), dtype)
    for index, some in _stretches(shape, box):
        read_at(file, offset + some.start * values.itemsize, values[(*index, ...)])
    return values


def _stretches(shape: tuple[int, ...], box: Box) -> Iterator[tuple[tuple[int, ...], range]]:
    """Yield the stretches of a box that are consecutive in C order: their index in it, and positions."""
    sides = shape_of(box)
    axis = max((i for i, size in enumerate(shape) if sides[i] < size), default=0)  # the last that it cuts
    steps = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
    corner = sum(side.start * step for side, step in zip(box, steps, strict=True))
    for index in np.ndindex(sides[:axis]):
        first = corner + sum(i * step for i, step in zip(index, steps, strict=False))
        yield index, range(first, first + math.prod(sides[axis:]))


def _read_strided(
    location: Location,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    strides: tuple[int, ...],
    box: Box,
) -> NDArray[Any]:
    """Read a box of a slice of a mapped file, which is mapped anew for each read."""
    values = np.empty(shape_of(box), dtype)
    # A few columns of a wide file touch far more pages than they fill.
    axis = int(np.argmax(np.abs(strides) * (np.array(values.shape) - 1)))
    step = max(1, _MAPPED_BYTES // max(1, abs(strides[axis])))
    with reading(location):
        for start in range(0, values.shape[axis], step):
            some = (*(slice(None),) * axis, slice(start, start + step))
            values[some] = np.ndarray(shape, dtype, np.memmap(location.path, mode="r"), offset, strides)[box][
                some
            ]
    return values


def read_header(file: IO[bytes]) -> tuple[int, tuple[int, ...], np.dtype[Any], bool]:
    """Read a `.npy` header: where the values begin, their shape and type, and if their order is Fortran's."""
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    header = file
    if major == 3:  # it is version 2 in UTF-8, for which NumPy has no public reader
        text = file.read(min(int.from_bytes(file.read(4), "little"), _MOST_HEADER_BYTES)).decode()
        escaped = text.encode("latin-1", "backslashreplace")
        header = io.BytesIO(len(escaped).to_bytes(4, "little") + escaped)
    shape, fortran, dtype = read(header, max_header_size=_MOST_HEADER_BYTES)
    return file.tell(), shape, dtype, fortran


def check_size(name: str, size: int, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse a file that is too short for the array that its header announces."""
    if size < (needed := offset + math.prod(shape) * dtype.itemsize) or min(shape, default=0) < 0:
        raise ReadError(f"{name} is truncated: it has {size:,} bytes of {needed:,}. Copy it again.")


def pickled_error(name: str) -> InputError:
    """Return the error for an array of pickled objects."""
    return InputError(f"{name} holds pickled objects, which are never loaded. Save plain numbers or text.")


@sharded
def open_npy(location: Location, paths: tuple[str, ...], request: Request) -> Reader:
    """Open one `.npy` file."""
    with reading(location), location.open() as file:
        offset, shape, dtype, fortran = read_header(file)
        size = location.size()
    if dtype.hasobject:
        raise pickled_error(location.name)
    if dtype.kind == "V" and not dtype.names:
        raise InputError(
            f"{location.name} holds values of {dtype.itemsize} bytes whose type it does not record, as when "
            "bfloat16 is saved. Pass np.load(path, mmap_mode='r').view(the_type)."
        )
    check_size(location.name, size, offset, shape, dtype)
    data = contiguous(location, offset, shape, dtype, fortran)
    return open_array(location.name, Variable(data), request.feature_dim, paths=paths)


def open_memmap(array: np.memmap[Any, Any], request: Request) -> Reader | None:
    """Open a memory-mapped array through its file.

    Return None for a copy, private changes, or a file that was removed or replaced.
    """
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not is_at_its_path(root):
        return None
    location = locate(root.filename)
    offset = root.offset + array.ctypes.data - root.ctypes.data  # a slice inherits `offset` unchanged
    place = (location, offset, array.shape, array.dtype)
    if array.flags.c_contiguous or array.flags.f_contiguous:
        data = contiguous(*place, not array.flags.c_contiguous)
    else:
        data = Stored(array.shape, array.dtype, partial(_read_strided, *place, array.strides))
    return open_array(location.name, Variable(data), request.feature_dim, paths=(location.url,))
