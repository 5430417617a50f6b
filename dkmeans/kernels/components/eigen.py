"""All eigenvectors of a small symmetric matrix, by arithmetic in a fixed order. LAPACK's last bits vary.

Householder reflections make the matrix tridiagonal, and QR steps with Wilkinson's shift make it diagonal.
"""

import math

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.components.products import add_multiple
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, put

_NEGLIGIBLE = 2.0**-200  # beside the largest entry, which is about 1; squares of more do not underflow
_MOST_STEPS = 100  # for each eigenvalue; only a guard, as two or three do


@inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += get(a, j) * get(b, j)
    return total


@inner
def _tridiagonalize(a: Array, beside: Array, spare: Array) -> None:
    """Leave the diagonal in `a`, and right of it each reflection I - u u' as its u."""
    for i in range(len(a) - 1):
        u, p = a[i, i + 1 :], spare[i + 1 :]
        length = math.sqrt(_dot(u, u))
        if length < _NEGLIGIBLE:
            for j in range(len(u)):
                u[j] = 0.0
            continue
        beside[i] = -math.copysign(length, u[0])
        divisor = math.sqrt(length * (length + abs(u[0])))
        u[0] -= beside[i]
        for j in range(len(u)):
            u[j], p[j] = u[j] / divisor, 0.0
        for j in range(len(u)):
            add_multiple(p, u[j], a[i + 1 + j, i + 1 :])
        add_multiple(p, -_dot(u, p) / 2, u)
        for j in range(len(u)):
            row, own_u, own_p = a[i + 1 + j, i + 1 :], u[j], p[j]
            for k in range(len(u)):
                put(row, k, get(row, k) - (own_u * get(p, k) + own_p * get(u, k)))


@inner
def _reflect(a: Array, basis: Array, spare: Array) -> None:
    """Turn the identity into the product of the reflections, from the last one back."""
    for i in range(len(a) - 2, -1, -1):
        u, p = a[i, i + 1 :], spare[i + 1 :]
        for j in range(len(u)):
            p[j] = 0.0
        for j in range(len(u)):
            add_multiple(p, u[j], basis[i + 1 + j, i + 1 :])
        for j in range(len(u)):
            add_multiple(basis[i + 1 + j, i + 1 :], -u[j], p)


@inner
def _qr_step(diagonal: Array, beside: Array, first: int, last: int, vectors: Array) -> None:
    """Make one shifted step on the rows from `first` to `last`, and rotate their vectors along."""
    half, end = (diagonal[last - 1] - diagonal[last]) / 2, beside[last - 1]
    shift = diagonal[last] - end * end / (half + math.copysign(math.sqrt(half * half + end * end), half))
    x, bulge = diagonal[first] - shift, beside[first]
    for i in range(first, last):
        length = math.sqrt(x * x + bulge * bulge)
        c, s = (x / length, bulge / length) if length > _NEGLIGIBLE**2 else (1.0, 0.0)
        if i > first:
            beside[i - 1] = c * x + s * bulge
        gap, between = diagonal[i + 1] - diagonal[i], beside[i]
        moved = s * (s * gap + 2 * c * between)
        diagonal[i], diagonal[i + 1] = diagonal[i] + moved, diagonal[i + 1] - moved
        x = beside[i] = c * s * gap + (c - s) * (c + s) * between
        if i + 1 < last:
            bulge, beside[i + 1] = s * beside[i + 1], c * beside[i + 1]
        upper, lower = vectors[i], vectors[i + 1]
        for j in range(len(upper)):
            one, other = get(upper, j), get(lower, j)
            put(upper, j, c * one + s * other)
            put(lower, j, c * other - s * one)


@inner
def _is_split(diagonal: Array, beside: Array, i: int) -> bool:
    return bool(abs(beside[i]) <= 2.0**-53 * (abs(diagonal[i]) + abs(diagonal[i + 1])) + _NEGLIGIBLE)


@kernel
def _reduce(a: Array, basis: Array, beside: Array) -> None:
    require(a.shape == basis.shape == (len(beside), len(beside)))
    spare = np.empty(len(a))
    _tridiagonalize(a, beside, spare)
    _reflect(a, basis, spare)


@kernel
def _split_off(diagonal: Array, beside: Array, last: int, vectors: Array) -> None:
    """Make steps until `diagonal[last]` is an eigenvalue."""
    require(0 < last < len(diagonal) == len(beside) == len(vectors))
    for _ in range(_MOST_STEPS):
        first = last
        while first > 0 and not _is_split(diagonal, beside, first - 1):
            first -= 1
        if first == last:
            break
        _qr_step(diagonal, beside, first, last, vectors)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, the greatest first, and its eigenvectors as columns.

    Only the upper triangle is read.
    """
    exponent, n = math.frexp(np.abs(matrix).max(initial=0))[1], len(matrix)
    order = np.argsort(-matrix.diagonal(), kind="stable")  # so that small eigenvalues keep their digits
    a = np.ldexp(np.triu(matrix) + np.triu(matrix, 1).T, -exponent).take(order, 0).take(order, 1)
    basis, beside = np.eye(n), np.zeros(n)
    _reduce(a, basis, beside)
    values, vectors = a.diagonal().copy(), basis.T.copy()
    for last in range(n - 1, 0, -1):
        _split_off(values, beside, last, vectors)
    ranks = np.argsort(-values, kind="stable")
    return np.ldexp(values[ranks], exponent), vectors[ranks].T[np.argsort(order)]
