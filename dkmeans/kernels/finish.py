"""Means and squared errors from carried sums, whose last column is the summed weight."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.door import require
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.limbs import ALL_LIMBS, LOWEST, carry, deposit_float, limb_value, rounded, two_product
from dkmeans.kernels.simd import fma


@inner
def _double_double(sums: Array, group: int, column: int, low: int) -> tuple[float, float]:
    head = tail = 0.0
    for at in range(sums.shape[1] - 1, -1, -1):
        term = limb_value(sums, group, at, column, low)
        rounded_sum = head + term
        tail += term - (rounded_sum - head)  # exact, as a head that is not zero outweighs the term
        head = rounded_sum
    return head, tail


@kernel
def means(sums: Array, low: Array, out: Array) -> None:
    """Write each group's mean, in double-double and rounded once. A group without weight is left."""
    require(out.shape == (len(sums), sums.shape[2] - 1))
    n_columns = sums.shape[2] - 1
    for g in range(len(sums)):
        weight, weight_tail = _double_double(sums, g, n_columns, low[n_columns])
        if weight > 0:
            for j in range(n_columns):
                head, tail = _double_double(sums, g, j, low[j])
                mean = head / weight
                out[g, j] = mean + (fma(-mean, weight, head) + (tail - mean * weight_tail)) / weight + 0.0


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
def inertia(sums: Array, low: Array, centers: Array, squares: Array) -> float:
    """The SSE of groups about `centers`. `squares` is (1, ALL_LIMBS, 1): sum w |x|^2 over all rows."""
    require(centers.shape == (len(sums), sums.shape[2] - 1))
    total = squares.copy()
    for g in range(len(sums)):
        for j in range(centers.shape[1]):
            _add_center_terms(total, sums, low, g, j, centers[g, j])
        carry(total)
    return max(rounded(total, 0, 0, LOWEST), 0.0)


@kernel
def scatter(
    sums: Array, low: Array, squares: Array, squares_low: Array, centers: Array
) -> tuple[Array, Array]:
    """Each group's squared error about its centre: by column (groups, columns), and in all (groups,)."""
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
