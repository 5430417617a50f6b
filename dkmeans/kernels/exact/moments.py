"""Exact sums and squares of rows, by group.

An empty `w` means that every weight is one. Rows are taken a *tile* at a time, which is up to TILE rows of
one group. Four columns of a tile are a *strip*.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.exact.limbs import HIGHEST, TILE, add_terms, deposit
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    fma,
    from_bits,
    get,
    greater,
    lane,
    lesser,
    load,
    per_cache_line,
    prefetch,
    put,
    splat,
    to_bits,
    trailing_zeros,
    widen,
)


@inner
def sort_by_group(groups: Array, start: int, stop: int, ends: Array, order: Array) -> None:
    """Sort the rows from `start` to `stop` by group, writing `order` and `ends`.

    Group g's rows become `order[ends[g] : ends[g + 1]]`. Rows of group -1 come first. `ends` has two more
    places than there are groups.
    """
    for g in range(len(ends)):
        ends[g] = 0
    for i in range(start, stop):
        at = get(groups, i) + 2
        put(ends, at, get(ends, at) + 1)
    for g in range(1, len(ends)):
        ends[g] += ends[g - 1]
    for i in range(start, stop):
        at = get(groups, i) + 1
        put(order, get(ends, at), i)
        put(ends, at, get(ends, at) + 1)


@inner
def _gather(x: Array, rows: Array, column: int, strips: Array) -> None:
    """Copy up to 16 columns of the rows into four strips of float64, with zeros past the last column."""
    d, size = x.shape[1], 4 * strips.shape[1]
    if column + 16 <= d:
        for t in range(len(rows)):
            start = get(rows, t) * d + column
            for ahead in range(16, 32, per_cache_line(x)):
                prefetch(x, start + ahead)
            for strip in range(4):
                put(strips, strip * size + 4 * t, widen(load(x, start + 4 * strip, 4)))
        return
    for j in range(column, d, 4):
        at = (j - column) // 4 * size
        if j + 4 <= d:
            for t in range(len(rows)):
                put(strips, at + 4 * t, widen(load(x, get(rows, t) * d + j, 4)))
        else:
            for t in range(len(rows)):
                put(strips, at + 4 * t, splat(0.0, 4))
                for c in range(d - j):
                    put(strips, at + 4 * t + c, get(x, get(rows, t) * d + j + c))


@inner
def _cut(term: Any, magic: Any, total: Any) -> tuple[Any, Any]:
    """Add the term, rounded to the unit of `magic`, to a total of bits. Also return what is left of it."""
    cut = term + magic
    return total + to_bits(cut), term - (cut - magic)


@inner
def _sum_plainly(values: Array, n: int, bound: Any, is_double: bool, found: Array) -> bool:
    """Sum a strip and its squares in one sweep. Return False if its values span too many bits for that.

    With |x| < 2^top, that is unless every x is a multiple of 2^(top - 50), or of 2^(top - 75) for float64.
    The squares then span twice as many bits, and are cut every 50 as in `limbs.add_terms`. `found` gets the
    two parts of the sum and the three of the squares, the set bits of those two, and top.
    """
    zero, bound = splat(0, 4), greater(bound, splat(2.0**-400, 4))
    power = from_bits(to_bits(bound) & splat(0x7FF << 52, 4))  # 2^(top - 1)
    m1, m2 = power * splat(12.0, 4), power * splat(12.0 * 2.0**-25, 4)
    m3 = power * power * splat(24.0, 4)
    m4, m5 = m3 * splat(2.0**-50, 4), m3 * splat(2.0**-100, 4)
    s1 = s2 = s3 = s4 = s5 = seen1 = seen2 = rests = zero
    for t in range(n):
        value = load(values, 4 * t, 4)
        square = value * value
        s1, rest = _cut(value, m1, s1)
        s3, lower = _cut(square, m3, s3)
        s4, lowest = _cut(lower, m4, s4)
        seen1 = seen1 | to_bits(value + m1)
        if is_double:
            seen2 = seen2 | to_bits(rest + m2)
            s2, rest = _cut(rest, m2, s2)
            s4, other = _cut(fma(value, value, splat(0.0, 4) - square), m4, s4)
            s5 = s5 + to_bits(lowest + m5) + to_bits(other + m5)
        rests = rests | to_bits(rest)
    once, more = splat(n, 4), splat(n if is_double else 0, 4)
    put(found, 0, s1 - to_bits(m1) * once)  # these wrap; the true sums have at most 51 + 9 bits
    put(found, 4, s2 - to_bits(m2) * more)
    put(found, 8, s3 - to_bits(m3) * once)
    put(found, 12, s4 - to_bits(m4) * (once + more))
    put(found, 16, s5 - to_bits(m5) * (more + more))
    put(found, 20, seen1 & splat((1 << 51) - 1, 4))
    put(found, 24, seen2 & splat((1 << 51) - 1, 4))
    left = 0
    for c in range(4):
        top = (to_bits(lane(power, c)) >> 52) - 1022
        put(found, 28 + c, top)
        left |= (lane(rests, c) << 1) | (top > 400)
    return left == 0


@inner
def _deposit_parts(
    found: Array, c: int, sums: Array, sums_low: Array, squares: Array, squares_low: Array, group: int, j: int
) -> int:
    """Add lane c of what `_sum_plainly` found to column j, and return the lowest set bit of its values."""
    top, finest = get(found, 28 + c), HIGHEST
    for part in range(2):
        unit = top - 50 - 25 * part
        if get(found, 20 + 4 * part + c):
            deposit(sums, group, j, get(found, 4 * part + c), unit - get(sums_low, j))
            finest = unit + trailing_zeros(get(found, 20 + 4 * part + c))
    for part in range(3):
        unit, total = 2 * top - 50 - 50 * part, get(found, 8 + 4 * part + c)
        if total != 0:
            deposit(squares, group, j, total, unit - get(squares_low, j))
    return finest


@inner
def _multiply(a: Array, b: Array, n: int, product: Array, error: Array) -> None:
    for t in range(n):
        p, q = load(a, 4 * t, 4), load(b, 4 * t, 4)
        put(product, 4 * t, p * q)
        put(error, 4 * t, fma(p, q, splat(0.0, 4) - p * q))


@kernel
def add_tile(
    terms: Array, n: int, limbs: Array, low: Array, group: int, column: int, width: int, finest: Array
) -> None:
    """Call `add_terms` on a (TILE + 2, 4) array, with a bound that is measured here."""
    zero = splat(0.0, 4)
    top = bottom = zero
    for t in range(n):
        term = load(terms, 4 * t, 4)
        top, bottom = greater(term, top), lesser(term, bottom)
    bound = greater(zero - bottom, top)
    if max(lane(bound, 0), lane(bound, 1), lane(bound, 2), lane(bound, 3)) > 0:
        put(terms, 4 * (TILE + 1), bound)
        add_terms(terms, n, terms[TILE + 1], limbs, low, group, column, width, finest)


@kernel
def add_moments(
    x: Array,
    w: Array,
    groups: Array,
    counts: Array,
    lo: Array,
    hi: Array,
    sums: Array,
    sums_low: Array,
    sums_finest: Array,
    squares: Array,
    squares_low: Array,
    squares_finest: Array,
) -> None:
    """Add the rows to their groups' counts, boxes, sums of w x and w, and sums of w x^2.

    It writes `counts`, the boxes' corners `lo` and `hi`, and the tables `sums` and `squares`, whose exponents
    are `*_low`. Each column's `*_finest` is lowered to the lowest set bit of any of its terms.

    Rows of group -1 are left out. An empty `groups` puts all rows in group 0.
    """
    require(lo.shape == hi.shape == (len(counts), x.shape[1]) and len(sums) == len(squares) == len(counts))
    require(sums.shape[2] == len(sums_low) == x.shape[1] + 1 and squares.shape[2] == x.shape[1])
    require_indices(groups, len(x) if len(groups) else 0, -1, len(counts))
    require_weights(w, len(x))
    n, d = x.shape
    n_groups, is_double = len(counts), per_cache_line(x) == 8
    window = min(n, max(8192, TILE * n_groups))  # rows that stay in the CPU's cache while groups take turns
    order, ends = np.empty(window, np.int64), np.zeros(n_groups + 2, np.int64)
    work, found = np.empty((9, TILE + 2, 4)), np.empty(32, np.int64)
    weights, head, tail, first, second = work[4], work[5], work[6], work[7], work[8]
    for start in range(0, n, max(window, 1)):
        stop = min(n, start + window)
        if len(groups):
            sort_by_group(groups, start, stop, ends, order)
        else:
            ends[1] = stop - start
            for i in range(start, stop):
                put(order, i - start, i)
        for g in range(n_groups):
            counts[g] += ends[g + 1] - ends[g]
            for at in range(ends[g], ends[g + 1], TILE):
                rows = order[at : min(at + TILE, ends[g + 1])]
                m = len(rows)
                if len(w):
                    for t in range(m):
                        put(weights, 4 * t, splat(get(w, rows[t]), 4))
                        put(first, 4 * t, splat(get(w, rows[t]), 4))
                    # A literal 1 as the width would compile `add_tile` anew.
                    add_tile(first, m, sums, sums_low, g, d, min(d, 1), sums_finest)
                else:
                    deposit(sums, g, d, m, -int(sums_low[d]))
                    sums_finest[d] = 0
                for j in range(0, d, 4):
                    width = min(4, d - j)
                    if j % 16 == 0:
                        _gather(x, rows, j, work)
                    values = work[j % 16 // 4]
                    bottom = top = load(values, 0, 4)
                    for t in range(m):
                        value = load(values, 4 * t, 4)
                        bottom, top = lesser(value, bottom), greater(value, top)
                    for c in range(width):
                        lo[g, j + c] = min(lo[g, j + c], lane(bottom, c) + 0.0)
                        hi[g, j + c] = max(hi[g, j + c], lane(top, c) + 0.0)
                    if len(w):
                        _multiply(values, weights, m, head, tail)
                    elif _sum_plainly(values, m, greater(splat(0.0, 4) - bottom, top), is_double, found):
                        for c in range(width):
                            finest = _deposit_parts(found, c, sums, sums_low, squares, squares_low, g, j + c)
                            sums_finest[j + c] = min(sums_finest[j + c], finest)
                            squares_finest[j + c] = min(squares_finest[j + c], 2 * finest)
                        continue
                    for part in range(2 if len(w) else 1):
                        terms = values if len(w) == 0 else tail if part else head
                        _multiply(terms, values, m, first, second)
                        add_tile(first, m, squares, squares_low, g, j, width, squares_finest)
                        if len(w) or is_double:  # a float32's square is a float64
                            add_tile(second, m, squares, squares_low, g, j, width, squares_finest)
                        add_tile(terms, m, sums, sums_low, g, j, width, sums_finest)
