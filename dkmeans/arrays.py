"""The kinds of NumPy array that all layers pass around."""

import math
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
M = TypeVar("M")


def frozen(array: M) -> M:
    """Return a read-only view.

    Numba compiles a kernel for each kind of array, so rows are always of this kind.
    """
    if not isinstance(array, np.ndarray):  # sparse rows see to that themselves
        return array
    view = array.view()
    view.flags.writeable = False
    return cast(M, view)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return an empty array that starts a cache line, as such rows are faster to scan."""
    n_bytes = math.prod(shape) * dtype.itemsize
    spare = np.empty(n_bytes + 64, np.uint8)
    start = -spare.__array_interface__["data"][0] % 64
    return spare[start : start + n_bytes].view(dtype).reshape(shape)
