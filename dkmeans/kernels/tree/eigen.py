"""The principal axis, by arithmetic in a fixed order. LAPACK's last bits vary with the CPU.

A symmetric matrix is stored as its upper part: row i from the multiple of 8 at or before column i.
`stop` is a flag that another thread may raise, and then the axis is zero.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.hashing import uniform
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, load, not_above, put, splat, to_bits, total, widen

_COMPLETE = 24  # up to this size the whole space is searched
_NOISE = 1e-9  # components that differ by no more than this are tied
_BAND = 32  # rows that stay in the CPU's cache while all the others go by


@inner
def _finish(partial: Any, a: Array, first: int, b: Array, second: int, n: int) -> float:
    """Complete a dot product. Every one is eight interleaved sums, and then the columns left over."""
    product = total(partial)
    for j in range(n & ~7, n):
        product += get(a, first + j) * get(b, second + j)
    return product


@inner
def _dot(a: Array, b: Array, start: int, n: int) -> float:
    """Return the dot product of the first n values of `a` with those of `b` from `start` on."""
    partial = splat(0.0, 8)
    for j in range(0, n - 7, 8):
        partial = partial + load(a, j, 8) * load(b, start + j, 8)
    return _finish(partial, a, 0, b, start, n)


@inner
def _padded(n: int) -> int:
    return (n + 7) & ~7


@inner
def _row_start(i: int, n: int) -> int:
    """Return the position j places before the matrix's element (i, j)."""
    first = i & ~7
    return first * (_padded(n) - first // 2 + 4) + (i & 7) * (_padded(n) - first) - first


@kernel
def _empty(size: int) -> Array:
    """Return an empty float64 array that starts a cache line."""
    spare = np.empty(size + 8)
    start = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[start : start + size]


@inner
def _set(matrix: Array, n: int, i: int, j: int, value: float) -> None:
    """Store element (i, j), for j >= i, and its mirror image where that is stored too."""
    put(matrix, _row_start(i, n) + j, value)
    if j <= i | 7:
        put(matrix, _row_start(j, n) + i, value)


@inner
def _multiply(matrix: Array, n: int, v: Array, lanes: Array, out: Array, trace: float, squared: bool) -> None:
    """Write matrix . v / trace to `out`, or if `squared` each row's sum of squares in matrix / trace.

    Each stored entry is read once. It serves its own row, and as its mirror image it is added to
    `lanes[i % 8, j]`, which is one of the eight sums of row j. Those additions come in the order of the
    columns, and before those of row j's stored part, so the result is that of a dot product for each row.
    """
    whole, stride = n & ~7, len(lanes) // 8
    for at in range(len(lanes)):
        put(lanes, at, 0.0)
    for i in range(n):
        if i & 7 == 0:  # the sums so far of the next eight rows are complete, and go past the end of `out`
            for c in range(8):
                for row in range(8):
                    put(out, _padded(n) + 8 * row + c, get(lanes, c * stride + i + row))
        start, own, factor = _row_start(i, n), (i & 7) * stride, splat(get(v, i), 8)
        partial = load(out, _padded(n) + 8 * (i & 7), 8)
        for j in range(i & ~7, whole, 8):  # the first adds to sums that have been taken already
            entries = load(matrix, start + j, 8)
            if squared:
                entries = entries / splat(trace, 8)
            partial = partial + entries * (entries if squared else load(v, j, 8))
            put(lanes, own + j, load(lanes, own + j, 8) + entries * (entries if squared else factor))
        product = total(partial)
        for j in range(whole, n):
            entry = get(matrix, start + j) / trace if squared else get(matrix, start + j)
            product += entry * (entry if squared else get(v, j))
            put(lanes, own + j, get(lanes, own + j) + entry * (entry if squared else get(v, i)))
        put(out, i, product)
    for i in range(0 if squared else n):
        put(out, i, get(out, i) / trace)


@inner
def _orthogonalize(vector: Array, basis: Array, m: int, n: int) -> float:
    """Make `vector` orthogonal to the first m of `basis`, and return the length that is left.

    It is Gram-Schmidt, twice over. A sweep takes away one direction and measures the next.
    """
    size = _padded(n)
    factor = -_dot(vector, basis, 0, n) if m else 0.0
    for step in range(2 * m):
        this = (step if step < m else step - m) * size
        following = this + size if this + size < m * size else 0
        partial = splat(0.0, 8)
        for j in range(0, n - 7, 8):
            values = load(vector, j, 8) + splat(factor, 8) * load(basis, this + j, 8)
            put(vector, j, values)
            partial = partial + values * load(basis, following + j, 8)
        for j in range(n & ~7, n):
            put(vector, j, get(vector, j) + factor * get(basis, this + j))
        factor = -_finish(partial, vector, 0, basis, following, n)
    return np.sqrt(_dot(vector, vector, 0, n))


@inner
def _top_eigenvalue(diagonal: Array, beside: Array, m: int, ramp: Array) -> float:
    """Return the greatest eigenvalue of the tridiagonal T, by 52 bisections of [0, 2].

    One sweep tries all the points that four bisections could.

    A value exceeds every eigenvalue just if value * I - T has only positive pivots.
    """
    below, step, zero = 0.0, 2.0, splat(0.0, 16)
    for _ in range(13):
        step /= 16
        values = splat(below, 16) + splat(step, 16) * load(ramp, 0, 16)
        pivots = values - splat(diagonal[0], 16)
        too_low = not_above(pivots, zero)
        for i in range(1, m):
            square = get(beside, i - 1) * get(beside, i - 1)
            pivots = values - splat(get(diagonal, i), 16) - splat(square, 16) / pivots
            too_low |= not_above(pivots, zero)
        at = 0
        for bit in range(3, -1, -1):
            at += ((too_low >> (at + (1 << bit))) & 1) << bit
        below += at * step
    return below + step


@inner
def _inverse_iteration(
    value: float, diagonal: Array, beside: Array, m: int, pivots: Array, out: Array
) -> None:
    """Write to `out` the eigenvector of T whose eigenvalue lies just below `value`."""
    for i in range(m):
        pivots[i] = value - diagonal[i] - (beside[i - 1] * beside[i - 1] / pivots[i - 1] if i else 0.0)
        out[i] = 1.0  # T has no negative entry off its diagonal, so neither has its top vector
    for _ in range(4):
        for i in range(1, m):
            out[i] += beside[i - 1] / pivots[i - 1] * out[i - 1]
        out[m - 1] /= pivots[m - 1]
        for i in range(m - 2, -1, -1):
            out[i] = (out[i] + beside[i] * out[i + 1]) / pivots[i]
        length = np.sqrt(_dot(out, out, 0, m))
        for i in range(m):
            out[i] /= length


@inner
def _combine(weights: Array, rows: Array, m: int, stride: int, out: Array) -> None:
    for i in range(m):
        for j in range(len(out)):
            put(out, j, get(out, j) + get(weights, i) * get(rows, i * stride + j))


@kernel
def _top_eigenvector(matrix: Array, n: int, stop: Array) -> Array:
    """Return the eigenvector of a positive semi-definite matrix's greatest eigenvalue.

    It is found by Lanczos' method with full reorthogonalisation.

    The start is a fixed pseudo-random vector, so no pattern in the data is orthogonal to it. Where a
    single column attains the top eigenvalue, the lowest such column is the answer. Mere noise gives zero.
    """
    axis, size = np.zeros(n), _padded(n)
    vector, lanes = _empty(size + 64), _empty(8 * (size | 8))
    trace = squares = 0.0
    for j in range(n):
        trace += matrix[_row_start(j, n) + j]
    # The squares of a semi-definite matrix add up to at most its trace's. Rounding noise may exceed that.
    _multiply(matrix, n, axis, lanes, vector, trace, True)
    for j in range(n):
        squares += vector[j]
    if not (trace > 0 and squares <= 2):
        return axis
    steps = min(n, 512)
    basis, ramp = _empty(steps * size), np.empty(16)
    for at in range(16):
        ramp[at] = at
    diagonal, beside, pivots, weights = np.zeros(steps), np.zeros(steps), np.zeros(steps), np.zeros(steps)
    m, length, value = 0, 0.0, 0.0
    while m < steps:
        if stop[0]:
            return axis
        if length < 1e-14:  # at the start, or when the space found so far is closed
            for j in range(n):
                vector[j] = uniform(np.uint64(m), j) - 0.5
            length = _orthogonalize(vector, basis, m, n)
        newest = basis[m * size :]
        for j in range(n):
            newest[j] = vector[j] / length
        _multiply(matrix, n, newest, lanes, vector, trace, False)
        diagonal[m] = _dot(vector, newest, 0, n)
        length = beside[m] = _orthogonalize(vector, basis, m + 1, n)
        m += 1
        if m == steps or (n > _COMPLETE and m % 4 == 0):
            value = _top_eigenvalue(diagonal, beside, m, ramp)
            _inverse_iteration(value + 2.0**-50, diagonal, beside, m, pivots, weights)
            if length * weights[m - 1] < 1e-11 * value:
                break
    for j in range(n):
        if matrix[_row_start(j, n) + j] / trace > value - 1e-14:
            axis[j] = 1.0
            return axis
    _combine(weights, basis, m, size, axis)
    return axis


def covariance_axis(products: Array, n: int, stop: Array) -> Array:
    """Return the principal axis from the upper triangle of sum w q q', where q is n columns and a one."""
    return _top_eigenvector(_covariance(products, n), n, stop)


@kernel
def _covariance(products: Array, n: int) -> Array:
    require(2 * len(products) == (n + 1) * (n + 2))
    sums = np.empty(n + 1)
    at = -1
    for i in range(n + 1):
        at += n + 1 - i
        sums[i] = products[at]
    matrix = _empty(_row_start(n - 1, n) + _padded(n))
    at = 0
    for i in range(n):
        mean, start, mirrored = sums[i] / sums[n], _row_start(i, n), min(n, (i | 7) + 1)
        for j in range(i, mirrored):
            _set(matrix, n, i, j, get(products, at + j) - mean * get(sums, j))
        for j in range(mirrored, n):
            put(matrix, start + j, get(products, at + j) - mean * get(sums, j))
        at += n - i
    return matrix


@inner
def _precedes(x: Array, w: Array, a: int, b: int) -> bool:
    """Return whether row a comes before row b: by their values' bits as unsigned numbers, then by weight."""
    for j in range(x.shape[1]):
        if x[a, j] != x[b, j]:
            return bool(np.uint64(to_bits(widen(x[a, j]) + 0.0)) < np.uint64(to_bits(widen(x[b, j]) + 0.0)))
    return len(w) > 0 and w[a] < w[b]


@kernel
def centered_rows(x: Array, w: Array, rows: Array, mean: Array, scale: float) -> Array:
    """Return these rows less their mean, scaled and weighted, for `rows_axis`.

    Their order depends on their values alone.
    """
    require(len(mean) == x.shape[1])
    require_indices(rows, len(rows), 0, len(x))
    require_weights(w, len(x))
    order, heaviest = np.empty(len(rows), np.int64), 0.0
    for m in range(len(rows)):
        lo, hi = 0, m
        while lo < hi:
            middle = (lo + hi) // 2
            lo, hi = (lo, middle) if _precedes(x, w, rows[m], order[middle]) else (middle + 1, hi)
        for at in range(m, lo, -1):
            order[at] = order[at - 1]
        order[lo], heaviest = rows[m], max(heaviest, w[rows[m]] if len(w) else 1.0)
    d = x.shape[1]
    out = _empty(len(rows) * d)
    for m in range(len(rows)):
        i = order[m]
        root = np.sqrt(w[i] / heaviest) if len(w) else 1.0
        for j in range(d):
            put(out, m * d + j, ((get(x, i * d + j) + 0.0) - get(mean, j)) * scale * root)
    return out.reshape(len(rows), d)


@inner
def _add_dots(x: Array, i: int, j: int, gram: Array) -> None:
    """Store the dot products of rows i and i + 1 with rows j and j + 1, for even i <= j.

    A row past the last is the last again.
    """
    n, d = x.shape
    below, right = min(i + 1, n - 1), min(j + 1, n - 1)
    a, b, p, q = i * d, below * d, j * d, right * d
    ap = aq = bp = bq = splat(0.0, 8)
    for c in range(0, d - 7, 8):
        first, second = load(x, a + c, 8), load(x, b + c, 8)
        ap, bp = ap + first * load(x, p + c, 8), bp + second * load(x, p + c, 8)
        aq, bq = aq + first * load(x, q + c, 8), bq + second * load(x, q + c, 8)
    _set(gram, n, i, j, _finish(ap, x, a, x, p, d))
    _set(gram, n, i, right, _finish(aq, x, a, x, q, d))
    _set(gram, n, below, j, _finish(bp, x, b, x, p, d))
    _set(gram, n, below, right, _finish(bq, x, b, x, q, d))


def rows_axis(centered: Array, stop: Array) -> Array:
    """Return the principal axis, of any length, of fewer rows than columns, from their Gram matrix."""
    gram = _gram(centered, stop)
    return _combination(_top_eigenvector(gram, len(centered), stop), centered)


@kernel
def _gram(x: Array, stop: Array) -> Array:
    n = len(x)
    require(n > 0)
    gram = _empty(_row_start(n - 1, n) + _padded(n))
    for band in range(0, n, _BAND):
        for j in range(band, 0 if stop[0] else n, 2):
            for i in range(band, min(band + _BAND, j + 1), 2):
                _add_dots(x, i, j, gram)
    return gram


@kernel
def _combination(weights: Array, x: Array) -> Array:
    out = np.zeros(x.shape[1])
    _combine(weights, x, len(x), len(out), out)
    return out


@kernel
def orient(axis: Array) -> None:
    """Flip the axis in place so that its largest component is positive; of tied components, the first.

    Components of no size become 0.
    """
    largest, sign = 0.0, 0.0
    for value in axis:
        largest = max(largest, abs(value))
    for value in axis:
        if sign == 0 and abs(value) >= largest - _NOISE:
            sign = 1.0 if value > 0 else -1.0
    for j in range(len(axis)):
        axis[j] = sign * axis[j] if abs(axis[j]) > 1e-14 else 0.0
