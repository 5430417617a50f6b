"""Exact sums in fixed point.

A table of sums is an int64 array (groups, limbs, columns) with one exponent `low` per column. It
stands for the sum over l of `limbs[g, l, j] * 2 ** (low[j] + 40 * l)`. One addition changes a limb
by at most 2^40, so millions fit between carries.
"""

import math

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    fma,
    from_bits,
    lane,
    leading_zeros,
    load,
    put,
    splat,
    to_bits,
    trailing_zeros,
)

LIMB_BITS = 40
LOWEST = -1074  # the exponent of the least float64
HIGHEST = 1000  # a term stays below 2^1000, which leaves room for the constants that cut it
ALL_LIMBS = 54  # enough for any sum of such terms
MOST_ROWS = 1 << 18  # in a block, so that its sums fit between two carries
TILE = 512  # rows of terms that `add_terms` takes at once


@inner
def power_of_two(exponent: int) -> float:
    """Return 2^exponent, for an exponent from LOWEST to 1023."""
    return from_bits((exponent + 1023) << 52 if exponent >= -1022 else 1 << (exponent - LOWEST))


@inner
def two_product(a: float, b: float) -> tuple[float, float]:
    """Return the rounded product and what the rounding lost."""
    product = a * b
    return product, fma(a, b, -product)


@inner
def deposit(limbs: Array, group: int, column: int, value: int, shift: int) -> None:
    """Add `value * 2 ** shift`, which must be a whole number, to one sum, in units of its first limb."""
    if shift < 0:
        value >>= min(-shift, 63)
        shift = 0
    top = limbs.shape[1] - 1
    at = min(shift // LIMB_BITS, top)
    shift -= at * LIMB_BITS
    while at < top and value != 0:
        room = LIMB_BITS - shift
        rest = (value + (1 << (room - 1))) >> room
        limbs[group, at, column] += (value - (rest << room)) << shift
        value, shift, at = rest, 0, at + 1
    limbs[group, at, column] += value << min(shift, 63)


@inner
def deposit_float(limbs: Array, group: int, column: int, value: float, low: int) -> None:
    """Add a float, which must be a multiple of 2^low, to one sum."""
    if value != 0:
        bits = to_bits(value)
        biased = (bits >> 52) & 0x7FF
        mantissa = (bits & ((1 << 52) - 1)) | (min(biased, 1) << 52)
        deposit(limbs, group, column, -mantissa if bits < 0 else mantissa, max(biased, 1) - 1075 - low)


@kernel
def add_values(values: Array, w: Array, groups: Array, limbs: Array, low: Array) -> None:
    """Add each row, times its weight unless `w` is empty, to its group's sums in `limbs`."""
    require(values.shape[1] == limbs.shape[2] == len(low))
    require_indices(groups, len(values), 0, len(limbs))
    require_weights(w, len(values))
    for i in range(len(values)):
        for j in range(values.shape[1]):
            deposit_float(limbs, groups[i], j, values[i, j] * w[i] if len(w) else values[i, j], low[j])


@inner
def add_terms(
    terms: Array,
    n: int,
    bound: Array,
    limbs: Array,
    low: Array,
    group: int,
    column: int,
    width: int,
    finest: Array,
) -> None:
    """Add the first `width` columns of `terms[:n]` to a group's sums, from `column` on.

    `terms` is a scratch array of four columns and more than TILE rows. It is overwritten, and so is `bound`.

    `bound` holds four magnitudes that no term exceeds. `finest` is lowered to the lowest set bit seen.
    Adding 1.5 * 2^(unit + 52) rounds a term to a multiple of 2^unit and leaves that multiple in the
    mantissa. The remainder is exact, and is cut again 50 bits lower until nothing is left.
    """
    units = bound.view(np.int64)
    for c in range(4):
        units[c] = min((units[c] >> 52) - 1022, HIGHEST) - 50
    left = True
    while left:
        for c in range(4):
            units[c] = max(units[c], LOWEST)
            terms[TILE, c] = 1.5 * power_of_two(units[c] + 52)
        magic = load(terms, 4 * TILE, 4)
        sums = seen = rests = splat(0, 4)
        for t in range(n):
            term = load(terms, 4 * t, 4)
            cut = term + magic
            rest = term - (cut - magic)
            put(terms, 4 * t, rest)
            sums = sums + to_bits(cut)
            seen = seen | to_bits(cut)
            rests = rests | to_bits(rest)
        sums = sums - to_bits(magic) * splat(n, 4)  # wraps; the true sum has at most 50 + 9 bits
        left = False
        for c in range(width):
            j = column + c
            deposit(limbs, group, j, lane(sums, c), units[c] - low[j])
            set_bits = lane(seen, c) & ((1 << 51) - 1)
            if set_bits:
                finest[j] = min(finest[j], units[c] + trailing_zeros(set_bits))
            left |= (lane(rests, c) << 1) != 0 and units[c] > LOWEST
        for c in range(4):
            units[c] -= 50


@kernel
def carry(limbs: Array) -> None:
    """Bring every limb but the last into [-2^39, 2^39). That form is unique to the value."""
    for g in range(limbs.shape[0]):
        for at in range(limbs.shape[1] - 1):
            for j in range(limbs.shape[2]):
                over = (limbs[g, at, j] + (1 << (LIMB_BITS - 1))) >> LIMB_BITS
                limbs[g, at, j] -= over << LIMB_BITS
                limbs[g, at + 1, j] += over


@inner
def limb_unit(at: int, low: int) -> float:
    """Return what a 1 in limb `at` is worth."""
    return power_of_two(min(low + LIMB_BITS * at, 1023))


@inner
def limb_value(limbs: Array, group: int, at: int, column: int, low: int) -> float:
    """Return what one limb of a carried sum is worth, as a float."""
    return limbs[group, at, column] * limb_unit(at, low)


@inner
def rounded(limbs: Array, group: int, column: int, low: int) -> float:
    """Return the nearest float64 to a carried sum."""
    at = limbs.shape[1] - 1
    while at > 0 and limbs[group, at, column] == 0:
        at -= 1
    head, exponent, rest = limbs[group, at, column], low + LIMB_BITS * at, 0
    while at > 0 and rest == 0:  # take up to 61 bits; `rest` ends with the sign of what is left
        at -= 1
        limb = limbs[group, at, column]
        room = max(0, min(LIMB_BITS, leading_zeros(abs(head)) - 3))
        drop = LIMB_BITS - room if exponent == low + LIMB_BITS * (at + 1) else 63
        if drop < 63:
            head, exponent = (head << room) + (limb >> drop), exponent - room
            limb -= (limb >> drop) << drop
        rest = limb
    if rest != 0:
        head, exponent = 2 * head + (1 if rest > 0 else -1), exponent - 1
    return math.ldexp(float(head), exponent)


@kernel
def round_all(limbs: Array, low: Array) -> Array:
    """Return a carried table as float64 (groups, columns)."""
    out = np.empty((limbs.shape[0], limbs.shape[2]))
    for g in range(limbs.shape[0]):
        for j in range(limbs.shape[2]):
            out[g, j] = rounded(limbs, g, j, low[j])
    return out
