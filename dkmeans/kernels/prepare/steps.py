"""Kernels that fill, log, clip, scale and encode dense rows. `prepare.steps` has their NumPy forms."""

import math

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import from_bits, get, put, to_bits, widen

ROOT_OF_2, LOG_OF_2 = 1.4142135623730951, 0.6931471805599453
_TILE = 128  # rows of which one column is taken at a time, so that their logs are vectorised


@inner
def _signed_log(x: float) -> float:
    """Return sign(x) log(1 + |x|) by the series of atanh, as a library's last bit varies."""
    exponent = ((to_bits((1 + abs(x)) * ROOT_OF_2) >> 52) & 0x7FF) - 1023
    excess = abs(x) if exponent == 0 else (1 + abs(x)) * from_bits((1023 - exponent) << 52) - 1
    z = excess / (2 + excess)
    series = 0.0
    for term in range(21, 0, -2):
        series = series * (z * z) + 1.0 / term
    return math.copysign(exponent * LOG_OF_2 + 2 * z * series, x)


@kernel
def fill_gaps(x: Array, fill: Array) -> Array:
    """Return a float64 copy with each column's `fill` in place of its NaNs and infinities."""
    require(len(fill) == x.shape[1])
    out = np.empty(x.shape)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            out[i, j] = x[i, j] if abs(x[i, j]) < np.inf else fill[j]
    return out


@kernel
def transform(
    x: Array, logged: Array, bounds: Array, shift: Array, divisor: Array, factors: Array, starts: Array
) -> Array:
    """Log, clip, scale and weigh the first columns, and turn each of the others into a column a level.

    Those others hold the numbers of levels, whose columns lie from one of `starts` to the next.
    """
    m, d = len(logged), len(factors)
    require(x.shape[1] == m + len(starts) - 1 and bounds.shape == (2, m) and len(shift) == len(divisor) == d)
    require(starts[0] == m and starts[-1] == d)
    out, column = np.zeros((len(x), d)), np.empty(_TILE)
    with_logs = np.flatnonzero(logged)
    for first in range(0, len(x), _TILE):
        rows, into = x[first : first + _TILE], out[first : first + _TILE]
        for at in range(len(with_logs)):
            j = int(with_logs[at])
            for i in range(len(rows)):
                column[i] = rows[i, j]
            for i in range(len(rows)):
                column[i] = _signed_log(column[i])
            for i in range(len(rows)):
                into[i, j] = column[i]
        for i in range(len(rows)):
            for j in range(m):
                stored, log = widen(get(rows, i * x.shape[1] + j)), get(into, i * d + j)
                value, low, high = log if logged[j] else stored, get(bounds, j), get(bounds, m + j)
                value = low if value < low else value
                value = high if value > high else value
                put(into, i * d + j, (value - get(shift, j)) / get(divisor, j) * get(factors, j))
        for c in range(len(starts) - 1):
            for i in range(len(rows)):
                at = starts[c] + int(rows[i, m + c])
                require(m <= at < d)
                into[i, at] = factors[at]
    return out
