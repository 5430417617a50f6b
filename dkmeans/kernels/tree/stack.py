"""Rows taken from many arrays as if they were one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, types

from dkmeans.arrays import Array, aligned_empty
from dkmeans.kernels.checks import require_indices
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import get, intrinsic, put


class Stack:
    """Float32 or float64 arrays of one width, whose rows are numbered through. They are not copied.

    The kernel finds them by address, as a list of arrays would cost it seconds to compile in every process.
    """

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays = [np.ascontiguousarray(array) for array in arrays]  # keeps the addresses valid
        (self._width,) = {array.shape[1] for array in arrays}
        self._dtype = np.result_type(*{array.dtype for array in arrays})
        self._addresses = np.array([array.ctypes.data for array in self._arrays], np.uint64)
        self._doubles = np.array([{"f": False, "d": True}[array.dtype.char] for array in arrays])
        self._starts = np.cumsum([0, *map(len, arrays)])

    def __reduce__(self) -> tuple[Any, ...]:
        return Stack, (self._arrays,)

    def take(self, rows: Array) -> Array:
        """Return a copy of these rows, as one array."""
        out = aligned_empty((len(rows), self._width), self._dtype)
        _take(self._addresses, self._doubles, self._starts, rows, out)
        return out


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.uint64), emit


@kernel
def _take(addresses: Array, doubles: Array, starts: Array, rows: Array, out: Array) -> None:
    require_indices(rows, len(out), 0, starts[-1])
    d, at = out.shape[1], 0
    for i in range(len(rows)):
        if rows[i] < starts[at]:  # a leaf's rows are in order, so this is the next leaf
            at = 0
        while rows[i] >= starts[at + 1]:
            at += 1
        start, size = (rows[i] - starts[at]) * d, (starts[at + 1] - starts[at]) * d
        if doubles[at]:
            wide = carray(_pointer(addresses[at]), size, np.float64)
            for j in range(d):
                put(out, i * d + j, get(wide, start + j))
        else:
            narrow = carray(_pointer(addresses[at]), size, np.float32)
            for j in range(d):
                put(out, i * d + j, get(narrow, start + j))
