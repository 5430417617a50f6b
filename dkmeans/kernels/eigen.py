"""The principal axis, by arithmetic in a fixed order. LAPACK's last bits vary with the CPU."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.hashing import uniform
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, load, put, splat, total

_COMPLETE = 24  # up to this size the whole space is searched


@inner
def _dot(a: Array, b: Array) -> float:
    n = len(a)
    partial = splat(0.0, 8)
    for j in range(0, n - 7, 8):
        partial = partial + load(a, j, 8) * load(b, j, 8)
    product = total(partial)
    for j in range(n & ~7, n):
        product += get(a, j) * get(b, j)
    return product


@inner
def _add_multiple(out: Array, factor: float, a: Array) -> None:
    for j in range(len(out)):
        put(out, j, get(out, j) + factor * get(a, j))


@inner
def _rescale(vector: Array, divisor: float) -> None:
    for j in range(len(vector)):
        vector[j] /= divisor


@inner
def _orthogonalize(vector: Array, basis: Array, m: int) -> float:
    for _ in range(2):
        for i in range(m):
            _add_multiple(vector, -_dot(vector, basis[i]), basis[i])
    return np.sqrt(_dot(vector, vector))


@inner
def _is_above(value: float, diagonal: Array, beside: Array, m: int, pivots: Array) -> bool:
    """Factor value * I - T, which is positive definite just if `value` exceeds every eigenvalue."""
    for i in range(m):
        pivots[i] = value - diagonal[i] - (beside[i - 1] * beside[i - 1] / pivots[i - 1] if i else 0.0)
        if not pivots[i] > 0:
            return False
    return True


@inner
def _top_of_tridiagonal(diagonal: Array, beside: Array, m: int, pivots: Array, out: Array) -> float:
    """Bisection for the eigenvalue, which lies in [0, 2], then inverse iteration for its vector."""
    below, above = 0.0, 2.0
    for _ in range(52):
        middle = (below + above) / 2
        if _is_above(middle, diagonal, beside, m, pivots):
            above = middle
        else:
            below = middle
    _is_above(above + 2.0**-50, diagonal, beside, m, pivots)
    for i in range(m):
        out[i] = 1.0  # T has no negative entry off its diagonal, so neither has its top vector
    for _ in range(4):
        for i in range(1, m):
            out[i] += beside[i - 1] / pivots[i - 1] * out[i - 1]
        out[m - 1] /= pivots[m - 1]
        for i in range(m - 2, -1, -1):
            out[i] = (out[i] + beside[i] * out[i + 1]) / pivots[i]
        _rescale(out[:m], np.sqrt(_dot(out[:m], out[:m])))
    return above


@kernel
def top_eigenvector(matrix: Array) -> Array:
    """Of a positive semi-definite matrix, by Lanczos' method with full reorthogonalisation.

    The start is a fixed pseudo-random vector, so no pattern in the data is orthogonal to it. Where a
    single column attains the top eigenvalue, the lowest such column is the answer. Mere noise gives zero.
    """
    n = len(matrix)
    trace = 0.0
    for j in range(n):
        trace += matrix[j, j]
    vector = np.zeros(n)
    # The squares of a semi-definite matrix add up to at most its trace's. Rounding noise may exceed that.
    squares = 0.0
    for i in range(n):
        for j in range(n):
            vector[j] = matrix[i, j] / trace
        squares += _dot(vector, vector)
    if not (trace > 0 and squares <= 2):
        return np.zeros(n)
    steps = min(n, 512)
    basis = np.empty((steps, n))
    diagonal, beside, pivots, weights = np.zeros(steps), np.zeros(steps), np.empty(steps), np.empty(steps)
    m, length, value = 0, 0.0, 0.0
    while m < steps:
        if length < 1e-14:  # at the start, or when the space found so far is closed
            for j in range(n):
                vector[j] = uniform(np.uint64(m), j) - 0.5
            length = _orthogonalize(vector, basis, m)
        for j in range(n):
            basis[m, j] = vector[j] / length
        for j in range(n):
            vector[j] = _dot(matrix[j], basis[m]) / trace
        diagonal[m] = _dot(vector, basis[m])
        length = beside[m] = _orthogonalize(vector, basis, m + 1)
        m += 1
        if m == steps or (n > _COMPLETE and m % 4 == 0):
            value = _top_of_tridiagonal(diagonal, beside, m, pivots, weights)
            if length * weights[m - 1] < 1e-11 * value:
                break
    vector.fill(0.0)
    for j in range(n):
        if matrix[j, j] / trace > value - 1e-14:
            vector[j] = 1.0
            return vector
    for i in range(m):
        _add_multiple(vector, weights[i], basis[i])
    return vector


@kernel
def covariance_axis(products: Array, n_columns: int) -> Array:
    """The principal axis from the upper triangle of sum w q q', where q ends with a one."""
    sums = np.empty(n_columns + 1)
    at = -1
    for i in range(n_columns + 1):
        at += n_columns + 1 - i
        sums[i] = products[at]
    matrix = np.empty((n_columns, n_columns))
    at = 0
    for i in range(n_columns):
        mean = sums[i] / sums[n_columns]
        for j in range(i, n_columns):
            matrix[i, j] = matrix[j, i] = products[at] - mean * sums[j]
            at += 1
        at += 1
    return top_eigenvector(matrix)


@kernel
def rows_axis(centered: Array) -> Array:
    """The principal axis, of any length, of fewer rows than columns: from their Gram matrix."""
    n = len(centered)
    gram = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = _dot(centered[i], centered[j])
    weights, axis = top_eigenvector(gram), np.zeros(centered.shape[1])
    for i in range(n):
        _add_multiple(axis, weights[i], centered[i])
    return axis
