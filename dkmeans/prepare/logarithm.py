"""The signed logarithm and its inverse, from + - x / alone, as a library's last bit varies with the CPU."""

from __future__ import annotations

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.prepare.steps import LOG_OF_2, ROOT_OF_2

# The first has only 32 bits, so that its products with exponents are exact.
_LOG_OF_2_HEAD, _LOG_OF_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10


def signed_log(x: Array) -> Array:
    """Return sign(x) log(1 + |x|) of float64 values, with the bits that the kernel `transform` gives."""
    size = np.abs(x)
    exponent = np.frexp((1 + size) * ROOT_OF_2)[1] - 1
    excess = np.where(exponent == 0, size, np.ldexp(1 + size, -exponent) - 1)
    z, series = excess / (2 + excess), np.zeros(x.shape)
    for term in range(21, 0, -2):
        series = series * (z * z) + 1.0 / term
    return np.copysign(exponent * LOG_OF_2 + 2 * z * series, x)


def signed_exp(y: Array) -> Array:
    """Return sign(y) (exp(|y|) - 1), which undoes `signed_log` but for rounding."""
    size = np.minimum(np.abs(y), 709.0)
    exponent = np.rint(size / LOG_OF_2).astype(np.int32)
    rest, series = size - exponent * _LOG_OF_2_HEAD - exponent * _LOG_OF_2_TAIL, np.zeros(y.shape)
    for term in range(14, 0, -1):
        series = (1 + series) * rest / term
    power = np.ldexp(1.0, exponent)
    return np.copysign(power * series + (power - 1), y)
