"""Arrays that lie uncompressed in a file: `.npy` and `np.memmap`.

Pages read through a lasting mapping stay resident, so each read goes to the file itself.
"""

from __future__ import annotations

import math
import mmap
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays.boxes import Box, shape_of
from dkmeans.io.arrays.reader import ArrayReader, open_array
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.location import Location, locate, reading
from dkmeans.io.scratch import read_at

_MAPPED_BYTES = 1 << 24


@dataclass(frozen=True)
class PackedArray:
    """Values without gaps, in C or Fortran order."""

    location: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool

    def __getitem__(self, box: Box) -> NDArray[Any]:
        shape, box = (self.shape[::-1], box[::-1]) if self.fortran else (self.shape, box)
        cells = np.empty(shape_of(box), self.dtype)
        # From the last axis that the box cuts, its values are consecutive in the file.
        axis = max((i for i, size in enumerate(shape) if cells.shape[i] < size), default=0)
        corner = int(np.ravel_multi_index([side.start for side in box], shape))
        steps = [math.prod(shape[i + 1 :]) for i in range(axis)]
        with reading(self.location), self.location.open() as file:
            for index in np.ndindex(cells.shape[:axis]):
                first = corner + sum(i * step for i, step in zip(index, steps, strict=True))
                read_at(file, self.offset + first * cells.itemsize, cells[index])
        return cells.T if self.fortran else cells


@dataclass(frozen=True)
class StridedArray:
    """A slice of a mapped file, mapped anew for each read."""

    location: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    strides: tuple[int, ...]

    def __getitem__(self, box: Box) -> NDArray[Any]:
        cells = np.empty(shape_of(box), self.dtype)
        # A few columns of a wide file touch far more pages than they fill.
        axis = int(np.argmax(np.abs(self.strides) * (np.array(cells.shape) - 1)))
        step = max(1, _MAPPED_BYTES // max(1, abs(self.strides[axis])))
        with reading(self.location):
            for start in range(0, cells.shape[axis], step):
                piece = (*(slice(None),) * axis, slice(start, start + step))
                mapped = np.memmap(self.location.path, mode="r")
                cells[piece] = np.ndarray(self.shape, self.dtype, mapped, self.offset, self.strides)[box][
                    piece
                ]
        return cells


def open_npy(location: Location, feature_dim: str | int | None) -> ArrayReader:
    with reading(location), location.open() as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(file)
        offset, size = file.tell(), location.fs.size(location.path)
    if dtype.hasobject:
        raise InputError(
            f"{location.name} holds pickled objects, which are never loaded. Save plain numbers."
        )
    if size < (needed := offset + math.prod(shape) * dtype.itemsize) or min(shape, default=0) < 0:
        raise ReadError(f"{location.name} is truncated: it has {size:,} bytes of {needed:,}. Copy it again.")
    variable = Variable("", PackedArray(location, offset, shape, dtype, fortran))
    return open_array(location.name, variable, feature_dim, paths=(location.url,))


def open_memmap(array: np.memmap[Any, Any], feature_dim: str | int | None) -> ArrayReader | None:
    """None when the file does not hold the array's values: a copy, private changes or a deleted file."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root.base, mmap.mmap) or root.mode == "c" or not os.path.isfile(root.filename or ""):
        return None
    location = locate(root.filename)
    offset = root.offset + array.ctypes.data - root.ctypes.data  # a slice inherits `offset` unchanged
    data: PackedArray | StridedArray
    if array.flags.c_contiguous or array.flags.f_contiguous:
        data = PackedArray(location, offset, array.shape, array.dtype, not array.flags.c_contiguous)
    else:
        data = StridedArray(location, offset, array.shape, array.dtype, array.strides)
    return open_array(location.name, Variable("", data), feature_dim, paths=(location.url,))
