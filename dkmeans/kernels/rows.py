"""Kernels that check, scale and normalise dense rows."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.exact.limbs import power_of_two
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import get, to_bits


@kernel
def all_below(x: Array, limit: float) -> bool:
    """Return whether every value's magnitude is below `limit`. A NaN's is not."""
    bad = 0
    for i in range(x.size):
        bad |= not abs(get(x, i)) < limit
    return bad == 0


@kernel
def rescale(x: Array, shift: Array, divisor: Array) -> Array:
    """Return (x - shift) / divisor in float64, with a shift and a divisor for each column."""
    require(len(shift) == len(divisor) == x.shape[1])
    out = np.empty(x.shape)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            out[i, j] = (x[i, j] - shift[j]) / divisor[j]
    return out


@kernel
def normalize(x: Array) -> Array:
    """Give each float64 row unit length, in place, and return a mask of the rows that are zero."""
    zero = np.zeros(len(x), np.bool_)
    for i in range(len(x)):
        largest = 0.0
        for j in range(x.shape[1]):
            largest = max(largest, abs(x[i, j]))
        zero[i] = largest == 0
        if largest > 0:
            scale = power_of_two(max(1023 - (to_bits(largest) >> 52), -1022))  # keeps the squares in range
            square = 0.0
            for j in range(x.shape[1]):
                x[i, j] *= scale
                square += x[i, j] * x[i, j]
            length = np.sqrt(square)
            for j in range(x.shape[1]):
                x[i, j] /= length
    return zero
