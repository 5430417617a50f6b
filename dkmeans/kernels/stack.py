"""Dense rows in many arrays, taken as if they were one.

Kernels find the rows by address, as a list of arrays would cost them seconds to compile in every process.
A stack's `table` has a line for each array: its first row's number, the addresses of its values and of its
weights (or 0), and 1 if it is float64. A last line has the numbers of rows and of columns.

The *address of a row* has its lowest bit set if the row is float64. So one compiled form serves both types.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from dkmeans.arrays import Array, aligned_empty, frozen
from dkmeans.kernels.checks import require
from dkmeans.kernels.jit import inner, value_of
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.parallel.team import board_for
from dkmeans.kernels.simd import get, intrinsic, prefetch, put

_NO_WEIGHTS = frozen(np.empty(0))
_BYTES, _SINGLES, _DOUBLES = (np.zeros(1, dtype) for dtype in (np.uint8, np.float32, np.float64))
_TAKEN_AT_ONCE = 1 << 15  # values in one task


class Stack:
    """Float32 or float64 arrays of one width, whose rows are numbered through. They are not copied.

    `weights` has a float64 array for each, or is empty. An empty array among them means weights of one.
    """

    def __init__(self, arrays: Sequence[Array], weights: Sequence[Array] = ()) -> None:
        self.arrays = [*map(_addressable, arrays)]  # these two keep the addresses valid
        self.weights = [_addressable(w, np.float64) for w in weights or [_NO_WEIGHTS] * len(arrays)]
        lines, n_rows, width = [], 0, arrays[0].shape[1]
        for x, w in zip(self.arrays, self.weights, strict=True):
            if x.shape[1] != width or len(w) not in (0, len(x)) or x.dtype not in (np.float32, np.float64):
                raise IndexError("these arrays do not belong together")
            lines.append((n_rows, x.ctypes.data, len(w) and w.ctypes.data, x.itemsize == 8))
            n_rows += len(x)
        self.table, self.shape = np.array([*lines, (n_rows, width, 0, 0)], np.int64), (n_rows, width)
        self.dtype = np.dtype(np.float64 if any(line[3] for line in lines) else np.float32)
        self.is_weighted = any(line[2] for line in lines)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Stack, (self.arrays, self.weights)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.arrays, *self.weights))

    def as_type(self, dtype: Any) -> Stack:
        """Return the stack with every array of this type."""
        if all(x.dtype == dtype for x in self.arrays):
            return self
        return Stack([x.astype(dtype, copy=False) for x in self.arrays], self.weights)

    def take(self, rows: Array) -> tuple[Array, Array]:
        """Return a copy of these rows as one array, and their weights, which may be empty."""
        x, w = aligned_empty((len(rows), self.shape[1]), self.dtype), np.empty(len(rows))
        size = _TAKEN_AT_ONCE // self.shape[1] + 1
        _take(board_for(x.size), -(-len(rows) // size), (size, self.table, rows.astype(np.int64), x, w))
        return x, w if self.is_weighted else _NO_WEIGHTS


def _addressable(array: Array, dtype: Any = None) -> Array:
    """Return the array, or a copy if it has gaps or is not aligned, as one out of a message may be."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


@intrinsic
def array_at(_: Any, address: Any, length: Any, like: Any) -> Any:
    """Return the array at an address. But for its length, it has the type and the shape of `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(like)(context, builder, args[2])
        array.data = builder.inttoptr(args[0], array.data.type)
        array.shape = builder.insert_value(array.shape, args[1], 0)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)  # nobody owns it
        return value_of(array)

    return like(types.int64, types.intp, like), emit


@inner
def locate(table: Array, rows: Array, addresses: Array, w: Array) -> None:
    """Write each row's address and weight. It is quickest if the rows are mostly in order."""
    require(len(rows) <= min(len(addresses), len(w)))
    n_rows, width, at = table[-1, 0], table[-1, 1], 0
    for i in range(len(rows)):
        row = rows[i]
        if not table[at, 0] <= row < table[at + 1, 0]:
            require(0 <= row < n_rows)
            at, beyond = 0, len(table) - 1
            while beyond - at > 1:
                middle = (at + beyond) // 2
                at, beyond = (middle, beyond) if table[middle, 0] <= row else (at, middle)
        place, is_double = row - table[at, 0], table[at, 3]
        put(addresses, i, table[at, 1] + (place * width << (2 + is_double)) + is_double)
        put(w, i, get(array_at(table[at, 2], place + 1, _DOUBLES), place) if table[at, 2] else 1.0)


@inner
def fetch_row(addresses: Array, i: int, width: int) -> None:
    """Start loading the row at `addresses[i]`, if there is one."""
    if i < len(addresses):
        address = get(addresses, i)
        row, size = array_at(address, 1, _BYTES), width << (2 + (address & 1))
        for at in range(0, min(size, 1024), 64):  # the CPU finds the rest of a long row by itself
            prefetch(row, at)
        prefetch(row, size - 2)


@inner
def copy_row(address: int, width: int, out: Array, start: int) -> None:
    """Write the row at an address to `out`, from position `start` on."""
    if address & 1:
        doubles = array_at(address - 1, width, _DOUBLES)
        for j in range(width):
            put(out, start + j, get(doubles, j))
    else:
        singles = array_at(address, width, _SINGLES)
        for j in range(width):
            put(out, start + j, get(singles, j))


@parallel
def _take(task: int, size: int, table: Array, rows: Array, x: Array, w: Array) -> None:
    first, d = task * size, x.shape[1]
    addresses = np.empty(min(size, len(rows) - first), np.int64)
    locate(table, rows[first : first + size], addresses, w[first:])
    for i in range(len(addresses)):
        fetch_row(addresses, i + 4, d)
        copy_row(get(addresses, i), d, x, (first + i) * d)
