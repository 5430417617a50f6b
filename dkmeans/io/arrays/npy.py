"""Reads arrays that lie uncompressed in a file: `.npy` and `np.memmap`.

Pages read through a lasting mapping stay resident, so each read goes to the file itself.
"""

from __future__ import annotations

import math
import mmap
import os
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays.boxes import Box, shape_of
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.locations.location import Location, locate, reading
from dkmeans.io.reader import Reader, Request
from dkmeans.io.scratch import read_at

_MAPPED_BYTES = 1 << 24


def read_contiguous(
    location: Location, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> NDArray[Any]:
    """Open a file, and read a box of the array that begins at `offset`, as `read_box` does."""
    with reading(location), location.open() as file:
        return read_box(file, offset, shape, dtype, fortran, box)


def read_box(
    file: Any, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> NDArray[Any]:
    """Read a box of an array that an open file stores without gaps, in C or Fortran order."""
    if fortran:
        return read_box(file, offset, shape[::-1], dtype, False, box[::-1]).T
    values = np.empty(shape_of(box), dtype)
    # From the last axis that the box cuts, its values are consecutive in the file.
    axis = max((i for i, size in enumerate(shape) if values.shape[i] < size), default=0)
    steps = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
    corner = sum(side.start * step for side, step in zip(box, steps, strict=True))
    for index in np.ndindex(values.shape[:axis]):
        first = corner + sum(i * step for i, step in zip(index, steps, strict=False))
        read_at(file, offset + first * values.itemsize, values[(*index, ...)])
    return values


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
    shape, fortran, dtype = read(file)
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
        size = location.fs.size(location.path)
    if dtype.hasobject:
        raise pickled_error(location.name)
    if dtype.kind == "V" and not dtype.names:
        raise InputError(
            f"{location.name} holds values of {dtype.itemsize} bytes whose type it does not record, as when "
            "bfloat16 is saved. Pass np.load(path, mmap_mode='r').view(the_type)."
        )
    check_size(location.name, size, offset, shape, dtype)
    data = Stored(shape, dtype, partial(read_contiguous, location, offset, shape, dtype, fortran))
    return open_array(location.name, Variable(data), request.feature_dim, paths=paths)


def open_memmap(array: np.memmap[Any, Any], request: Request) -> Reader | None:
    """Open a memory-mapped array through its file.

    Return None when the file does not hold the array's values: a copy, private changes or a deleted file.
    """
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root.base, mmap.mmap) or root.mode == "c" or not os.path.isfile(root.filename or ""):
        return None
    location = locate(root.filename)
    offset = root.offset + array.ctypes.data - root.ctypes.data  # a slice inherits `offset` unchanged
    place = (location, offset, array.shape, array.dtype)
    if array.flags.c_contiguous or array.flags.f_contiguous:
        read = partial(read_contiguous, *place, not array.flags.c_contiguous)
    else:
        read = partial(_read_strided, *place, array.strides)
    variable = Variable(Stored(array.shape, array.dtype, read))
    return open_array(location.name, variable, request.feature_dim, paths=(location.url,))
