"""Means and squared errors from exact sums.

`sums` is a carried table of sums of w x, whose last column is the summed weight, and `low` has its exponents.
`limbs` describes both.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.exact.limbs import (
    ALL_LIMBS,
    HIGHEST,
    LOWEST,
    TILE,
    add_terms,
    carry,
    deposit_float,
    limb_unit,
    limb_value,
    round_all,
    rounded,
    two_product,
)
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import fma, from_bits, get, greater, least, load, put, splat, to_bits

_WHOLE = 1.5 * 2.0**52


@inner
def _double_double(sums: Array, group: int, column: int, low: int) -> tuple[float, float]:
    """Return one sum as a float and a much smaller correction to it."""
    head = tail = 0.0
    for at in range(sums.shape[1] - 1, -1, -1):
        term = limb_value(sums, group, at, column, low)
        rounded_sum = head + term
        tail += term - (rounded_sum - head)  # exact, as a head that is not zero outweighs the term
        head = rounded_sum
    return head, tail


@kernel
def means(sums: Array, low: Array, out: Array) -> None:
    """Write each group's mean to `out`, which is (groups, columns).

    It is computed in double-double and rounded once. The row of a group without weight is left as it is.
    """
    require(out.shape == (len(sums), sums.shape[2] - 1))
    n_columns = sums.shape[2] - 1
    for g in range(len(sums)):
        weight, weight_tail = _double_double(sums, g, n_columns, low[n_columns])
        if weight > 0:
            for j in range(n_columns):
                head, tail = _double_double(sums, g, j, low[j])
                mean = head / weight
                out[g, j] = mean + (fma(-mean, weight, head) + (tail - mean * weight_tail)) / weight + 0.0


@kernel
def sides(sums: Array, low: Array, means: Array, unit: float) -> tuple[Array, Array, Array]:
    """Return the weights of each cluster's two sides, and the sums of their deviations from its mean.

    Groups 2 k and 2 k + 1 are the sides of cluster k. The three results are in multiples of `unit`: the
    weights, (clusters, 2); the sum of w (x - mean) over both sides; and that over the second less the first.
    """
    (n, d), n_limbs = means.shape, sums.shape[1]
    require(sums.shape == (2 * n, n_limbs, d + 1) and len(low) == d + 1)
    weights, both, apart = np.empty((n, 2)), np.empty((n, d)), np.empty((n, d))
    powers, side, inverse = np.empty((n_limbs, d + 1)), np.empty((2, d + 1)), 1 / unit
    for at in range(n_limbs):
        for j in range(d + 1):
            powers[at, j] = limb_unit(at, low[j])
    for k in range(n):
        side.fill(0)
        for g in range(2):
            for at in range(n_limbs):
                first = ((2 * k + g) * n_limbs + at) * (d + 1)
                for j in range(d + 1):
                    # A carried limb is small, so its bits make a float without a conversion.
                    limb = from_bits(get(sums, first + j) + to_bits(_WHOLE)) - _WHOLE
                    put(
                        side,
                        g * (d + 1) + j,
                        get(side, g * (d + 1) + j) + limb * get(powers, at * (d + 1) + j),
                    )
        below, above = side[0, d], side[1, d]
        weights[k, 0], weights[k, 1] = below * inverse, above * inverse
        for j in range(d):
            one = (get(side, j) - below * get(means, k * d + j)) * inverse
            other = (get(side, d + 1 + j) - above * get(means, k * d + j)) * inverse
            put(both, k * d + j, other + one)
            put(apart, k * d + j, other - one)
    return weights, both, apart


@inner
def _add_product(total: Array, a: float, b: float) -> None:
    if a != 0:
        product, error = two_product(a, b)
        deposit_float(total, 0, 0, product, LOWEST)
        deposit_float(total, 0, 0, error, LOWEST)


@inner
def _add_center_terms(total: Array, sums: Array, low: Array, g: int, j: int, center: float) -> None:
    """Add W c^2 - 2 c S, the part of sum w (x - c)^2 that depends on c."""
    weights = sums.shape[2] - 1
    for at in range(sums.shape[1]):
        _add_product(total, limb_value(sums, g, at, j, low[j]), -2 * center)
        product, error = two_product(limb_value(sums, g, at, weights, low[weights]), center)
        _add_product(total, product, center)
        _add_product(total, error, center)


@kernel
def _add_all(terms: Array, n: int, total: Array, low: Array, finest: Array) -> None:
    """Add the first `n` of the values in `terms`, which is (TILE + 2, 4), to the four columns of `total`."""
    put(terms, n, splat(0.0, 4))
    bound = zero = splat(0.0, 4)
    for j in range(0, n, 4):
        bound = greater(greater(load(terms, j, 4), zero - load(terms, j, 4)), bound)
    largest = -least(zero - bound)
    if n < 16 or largest >= 2.0**HIGHEST:
        for j in range(n):
            deposit_float(total, 0, 0, get(terms, j), LOWEST)
    elif largest > 0:
        put(terms, 4 * (TILE + 1), bound)
        add_terms(terms, (n + 3) // 4, terms[TILE + 1], total, low, 0, 0, 4, finest)


@inner
def _multiply(values: Array, factors: Array, times: float, products: Array, errors: Array) -> None:
    for j in range(len(factors)):
        product, error = two_product(get(values, j), times * get(factors, j))
        put(products, j, product)
        put(errors, j, error)


@kernel
def center_terms(sums: Array, low: Array, centers: Array) -> Array:
    """Return the part of each group's SSE that depends on its centre, as (groups, ALL_LIMBS, 1).

    That is what `_add_center_terms` gives for all columns. It takes the same products, many columns at a
    time.
    """
    require(centers.shape == (len(sums), sums.shape[2] - 1) and len(low) == sums.shape[2])
    n_limbs, d = sums.shape[1], centers.shape[1]
    out, total = np.zeros((len(sums), ALL_LIMBS, 1), np.int64), np.zeros((1, ALL_LIMBS, 4), np.int64)
    lowest, finest, terms = np.full(4, LOWEST), np.zeros(4, np.int64), np.empty((6, TILE + 2, 4))
    values, errors, units = np.empty(4 * TILE), np.empty(4 * TILE), np.empty((n_limbs, d))
    for at in range(n_limbs):
        for j in range(d):
            units[at, j] = limb_unit(at, low[j])
    for g in range(len(sums)):
        for first in range(0, d, 4 * TILE):
            center = centers[g, first : first + 4 * TILE]
            for at in range(n_limbs):
                limbs, weight = sums[g, at, first:], limb_value(sums, g, at, d, int(low[d]))
                for j in range(len(center)):
                    put(values, j, get(limbs, j) * get(units, at * d + first + j))
                _multiply(values, center, -2.0, terms[0], terms[1])
                if weight:
                    for j in range(len(center)):
                        put(values, j, weight)
                    _multiply(values, center, 1.0, values, errors)
                    _multiply(values, center, 1.0, terms[2], terms[3])
                    _multiply(errors, center, 1.0, terms[4], terms[5])
                for kind in range(6 if weight else 2):
                    _add_all(terms[kind], len(center), total, lowest, finest)
        for at in range(ALL_LIMBS):
            out[g, at, 0] = total[0, at, 0] + total[0, at, 1] + total[0, at, 2] + total[0, at, 3]
            put(total, 4 * at, splat(0, 4))
    carry(out)
    return out


def inertia(terms: Array, squares: Array) -> float:
    """Return the SSE, from all groups' `center_terms` and the sum of w |x|^2.

    `squares` is that sum, as (1, ALL_LIMBS, 1).
    """
    total = squares + terms.sum(axis=0)
    carry(total)
    return max(float(round_all(total, np.full(1, LOWEST))[0, 0]), 0.0)


@kernel
def scatter(
    sums: Array, low: Array, squares: Array, squares_low: Array, centers: Array
) -> tuple[Array, Array]:
    """Return each group's SSE about its centre: by column (groups, columns), and in all (groups,).

    `squares` is the carried table of the sums of w x^2, and `squares_low` has its exponents.
    """
    require(centers.shape == (len(sums), sums.shape[2] - 1) == (len(squares), squares.shape[2]))
    by_column, whole = np.empty(centers.shape), np.empty(len(centers))
    column, total = np.empty((1, ALL_LIMBS, 1), np.int64), np.empty((1, ALL_LIMBS, 1), np.int64)
    for g in range(len(centers)):
        total.fill(0)
        for j in range(centers.shape[1]):
            column.fill(0)
            for at in range(squares.shape[1]):
                deposit_float(column, 0, 0, limb_value(squares, g, at, j, squares_low[j]), LOWEST)
            _add_center_terms(column, sums, low, g, j, centers[g, j])
            carry(column)
            by_column[g, j] = max(rounded(column, 0, 0, LOWEST), 0.0)
            for at in range(ALL_LIMBS):
                total[0, at, 0] += column[0, at, 0]
        carry(total)
        whole[g] = max(rounded(total, 0, 0, LOWEST), 0.0)
    return by_column, whole
