"""The sparse forms of kernels that take one row at a time. Each gives the bits of its dense form.

`x` is `Csr.arrays`. A zero changes no sum, so it is enough to take the other values in the same order.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.exact.limbs import power_of_two
from dkmeans.kernels.hashing import GOLDEN, mix
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    differing,
    get,
    lesser,
    load,
    put,
    splat,
    to_bits,
    total,
    trailing_zeros,
    widen,
)

Sparse = tuple[Array, Array, Array]


@kernel
def normalized(x: Sparse) -> Array:
    """Return the stored values of the rows at unit length, as `kernels.rows.normalize` makes them."""
    starts, _, values = x
    out = np.empty(len(values))
    for i in range(len(starts) - 1):
        largest = square = 0.0
        for at in range(starts[i], starts[i + 1]):
            largest = max(largest, abs(values[at]))
        scale = power_of_two(max(1023 - (to_bits(largest) >> 52), -1022))
        for at in range(starts[i], starts[i + 1]):
            out[at] = values[at] * scale
            square += out[at] * out[at]
        for at in range(starts[i], starts[i + 1]):
            out[at] /= np.sqrt(square)
    return out


@kernel
def hash_rows(x: Sparse, width: int) -> Array:
    """Return what `hashing.hash_rows` does for the dense rows of `width` columns.

    The state is a sum over the columns, so each value replaces one term in that of a row of zeros.
    """
    starts, columns, values = x
    out, of_zeros = np.empty(len(starts) - 1, np.uint64), np.uint64(0)
    for j in range(width):
        of_zeros += mix(np.uint64(j + 1) * GOLDEN)
    for i in range(len(out)):
        state = of_zeros
        for at in range(starts[i], starts[i + 1]):
            place = np.uint64(columns[at] + 1) * GOLDEN
            state += mix(np.uint64(to_bits(values[at])) + place) - mix(place)
        out[i] = mix(state)
    return out


@inner
def _value(x: Sparse, i: int, column: int) -> float:
    starts, columns, values = x
    at = get(starts, i)
    n = get(starts, i + 1) - at
    if n <= 16 and at + 16 <= len(columns):
        found = ~differing(load(columns, at, 16), splat(np.int32(column), 16)) & ((1 << n) - 1)
        return get(values, at + trailing_zeros(found)) if found else 0.0
    while n > 1:
        at += (n >> 1) * (get(columns, at + (n >> 1)) <= column)
        n -= n >> 1
    return get(values, at) if n and get(columns, at) == column else 0.0


@kernel
def descend(x: Sparse, nodes: Array, children: Array, thresholds: Array, picks: Array, known: Array) -> None:
    """Move each row from its node to a leaf as `cuts.descend` does, where every cut is along a column."""
    require(len(picks) == len(thresholds) and len(known) in (0, len(nodes)))
    require_indices(nodes, len(x[0]) - 1, 0, len(children))
    require_indices(children, len(thresholds), -1, len(children) - 1)
    for i in range(len(nodes)):
        node = get(nodes, i)
        while get(children, node) >= 0:
            projection = get(known, i) if len(known) else np.nan
            if np.isnan(projection):
                projection = _value(x, i, get(picks, node))
            else:
                put(known, i, np.nan)
            node = get(children, node) + (projection > get(thresholds, node))
        put(nodes, i, node)


@kernel
def project(x: Sparse, groups: Array, picks: Array, known: Array) -> Array:
    """Return each row's projection as `cuts.project` does, where every axis is a column."""
    require_indices(groups, len(x[0]) - 1, -1, len(picks))
    require(len(known) in (0, len(groups)))
    out = np.empty(len(groups))
    for i in range(len(groups)):
        if get(groups, i) >= 0:
            put(out, i, _value(x, i, get(picks, get(groups, i))))
            if len(known):
                put(known, i, get(out, i))
    return out


@kernel
def widen_box(x: Sparse, groups: Array, group: int, corners: Array) -> None:
    """Lower each column's two corners to the values that the group's rows store, and to their negatives."""
    starts, columns, values = x
    require(len(groups) == len(starts) - 1 and corners.shape[1] == 2)
    require_indices(columns, len(values), 0, len(corners))
    first = 0
    for i in range(len(groups) + 1):  # a stretch of its rows at a time, as the end of one is hard to predict
        if i == len(groups) or get(groups, i) != group:
            for at in range(get(starts, first), get(starts, i)):
                j, value = 2 * np.int64(get(columns, at)), get(values, at)
                put(corners, j, lesser(value, get(corners, j)))
                put(corners, j + 1, lesser(-value, get(corners, j + 1)))
            first = i + 1


@kernel
def projections(x: Sparse, axes: Array, labels: Array) -> Array:
    """Return each row's projection on the axis that its label names, as `two_nearest.projection` does."""
    starts, columns, values = x
    require_indices(labels, len(starts) - 1, 0, len(axes))
    require_indices(columns, len(values), 0, axes.shape[1])
    out, parts, whole = np.empty(len(labels)), np.empty(17), axes.shape[1] & -16
    for i in range(len(labels)):
        for part in range(17):
            parts[part] = 0
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            parts[j & 15 if j < whole else 16] += values[at] * widen(axes[labels[i], j])
        out[i] = total(load(parts, 0, 16)) + parts[16]
    return out
