"""Exact sums of sparse rows, kept only where a group has a value in a column.

Each such pair of a group and a column is an *entry*. Its *key* is `group * (width + 1) + column`. Column
`width` is 1 in every row, and so sums the weights.

An entry's *fields* are int64: the number of values; with squares, the bits of the least and the greatest
value; the `n_sums` limbs of the sum of w x; and the `n_squares` limbs, if any, of the sum of w x^2. The terms
are those of `exact.moments.add_moments`.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.exact.limbs import HIGHEST, LIMB_BITS, MOST_ROWS, two_product
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import from_bits, get, put, to_bits, trailing_zeros
from dkmeans.kernels.sparse.rows import Sparse


@inner
def _add(fields: Array, first: int, n_limbs: int, low: int, term: float) -> None:
    """Cut a term into limbs as `moments.move_rows` does. The last limb takes only carries."""
    for at in range(n_limbs - 2, -1, -1):
        bits = ((low + LIMB_BITS * at + 1075) << 52) | (1 << 51)  # of 1.5 * 2^(52 + the limb's exponent)
        cut = term + from_bits(bits)
        term -= cut - from_bits(bits)
        put(fields, first + at, get(fields, first + at) + to_bits(cut) - bits)


@inner
def _lowest_bit(term: float) -> int:
    bits = to_bits(term)
    return max((bits >> 52) & 0x7FF, 1) - 1075 + trailing_zeros(bits | (1 << 52)) if term else HIGHEST


@inner
def _add_product(fields: Array, first: int, n_limbs: int, low: int, a: float, b: float) -> int:
    """Add a * b exactly, and return the lowest set bit of its terms."""
    head, tail = two_product(a, b)
    _add(fields, first, n_limbs, low, head)
    if tail:
        _add(fields, first, n_limbs, low, tail)
    return min(_lowest_bit(head), _lowest_bit(tail))


@inner
def _carry(fields: Array, first: int, n_limbs: int) -> None:
    for at in range(first, first + n_limbs - 1):
        over = (get(fields, at) + (1 << (LIMB_BITS - 1))) >> LIMB_BITS
        put(fields, at, get(fields, at) - (over << LIMB_BITS))
        put(fields, at + 1, get(fields, at + 1) + over)


@kernel
def sum_entries(
    x: Sparse, w: Array, order: Array, ends: Array, lows: Array, n_sums: int, n_squares: int, finest: Array
) -> tuple[Array, Array]:
    """Sum the rows by group and column. Return the entries' keys, in no order, and their carried fields.

    `order` and `ends` are those of `cuts.members`. `lows` is (width + 1, 2): the exponents of the first
    limbs. `finest` is that of `Moments`, and is lowered in place, or it is empty.
    """
    starts, columns, values = x
    d, n_groups, head = len(lows) - 1, len(ends) - 1, 3 if n_squares else 1
    require(len(order) <= MOST_ROWS and lows.shape[1] == 2 and finest.size in (0, 2 * d + 2))
    require_indices(order, len(starts) - 1, 0, len(order))
    require_indices(columns, len(values), 0, d)
    require_weights(w, len(order))
    most, size = min(len(values) + n_groups, n_groups * (d + 1)), head + n_sums + n_squares
    keys, fields = np.empty(most, np.int64), np.empty((most, size), np.int64)
    slots, n = np.zeros(d + 1, np.int64), 0  # by column: one more than its latest entry
    for g in range(n_groups):
        before = n
        for t in range(ends[g], ends[g + 1]):
            i = get(order, t)
            weight, stop = get(w, i) if len(w) else 1.0, get(starts, i + 1)
            for at in range(get(starts, i), stop + 1):
                j, value = (np.int64(get(columns, at)), get(values, at)) if at < stop else (d, 1.0)
                if get(slots, j) <= before:
                    for field in range(size):
                        put(fields, n * size + field, to_bits(value) if 0 < field < head else 0)
                    put(keys, n, g * (d + 1) + j)
                    n += 1
                    put(slots, j, n)
                entry = (get(slots, j) - 1) * size
                put(fields, entry, get(fields, entry) + 1)
                lowest = _add_product(fields, entry + head, n_sums, get(lows, 2 * j), value, weight)
                if finest.size:
                    put(finest, j, min(get(finest, j), lowest))
                if n_squares and j < d:
                    put(fields, entry + 1, to_bits(min(from_bits(get(fields, entry + 1)), value)))
                    put(fields, entry + 2, to_bits(max(from_bits(get(fields, entry + 2)), value)))
                    first, low = entry + head + n_sums, get(lows, 2 * j + 1)
                    product, error = two_product(value, weight)
                    lowest = _add_product(fields, first, n_squares, low, product, value)
                    if error:
                        lowest = min(lowest, _add_product(fields, first, n_squares, low, error, value))
                    if finest.size:
                        put(finest, d + 1 + j, min(get(finest, d + 1 + j), lowest))
    for entry in range(n):
        _carry(fields, entry * size + head, n_sums)
        _carry(fields, entry * size + head + n_sums, n_squares)
    return keys[:n], fields[:n]


@kernel
def merge(
    keys: Array, fields: Array, other_keys: Array, others: Array, n_sums: int, n_squares: int
) -> tuple[Array, Array]:
    """Return the keys and fields of the sum of two sets of entries, whose keys rise.

    Entries that cancel are dropped.
    """
    head, most = 3 if n_squares else 1, len(keys) + len(other_keys)
    size = head + n_sums + n_squares
    require(fields.shape == (len(keys), size) and others.shape == (len(other_keys), size))
    out_keys, out = np.empty(most, np.int64), np.empty((most, size), np.int64)
    a = b = n = 0
    while a + b < most:
        one = get(keys, a) if a < len(keys) else 1 << 62
        other = get(other_keys, b) if b < len(other_keys) else 1 << 62
        put(out_keys, n, min(one, other))
        left = one != other
        if one < other:
            for field in range(size):
                put(out, n * size + field, get(fields, a * size + field))
        elif other < one:
            for field in range(size):
                put(out, n * size + field, get(others, b * size + field))
        else:
            for field in range(size):
                put(out, n * size + field, get(fields, a * size + field) + get(others, b * size + field))
            if n_squares:
                out[n, 1] = to_bits(min(from_bits(fields[a, 1]), from_bits(others[b, 1])))
                out[n, 2] = to_bits(max(from_bits(fields[a, 2]), from_bits(others[b, 2])))
            _carry(out, n * size + head, n_sums)
            _carry(out, n * size + head + n_sums, n_squares)
            for field in range(size):
                left |= get(out, n * size + field) != 0
        a, b, n = a + (one <= other), b + (other <= one), n + left
    return out_keys[:n], out[:n]
