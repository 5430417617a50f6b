"""The definition of distance: float64 squared differences, added from the first column to the last."""

from typing import Any

import numpy as np
from numba import types

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    get,
    if_less,
    intrinsic,
    lane,
    least,
    lesser,
    load,
    prefetch,
    put,
    shuffle,
    splat,
    sqrt,
    widen,
)


@inner
def squared_distance(x: Array, i: int, centers: Array, k: int) -> float:
    """Return the squared distance of row i from centre k."""
    d = x.shape[1]
    distance = 0.0
    for j in range(d):
        difference = get(x, i * d + j) - get(centers, k * d + j)
        distance += difference * difference
    return distance


@inner
def nearest_center(x: Array, i: int, centers: Array, offsets: Array) -> int:
    """Return the centre with the least squared distance from row i plus offset.

    The lowest index wins a tie.
    """
    best, label = np.inf, 0
    for k in range(len(centers)):
        distance = squared_distance(x, i, centers, k) + get(offsets, k)
        if distance < best:
            best, label = distance, k
    return label


@inner
def _four_squares(x: Array, start: int, centers: Array, center_start: int) -> Any:
    difference = widen(load(x, start, 4)) - load(centers, center_start, 4)
    return difference * difference


@intrinsic
def _transposed(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the columns of the matrix whose rows are these vectors of four lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even = [shuffle(builder, args[at], args[at + 1], [0, 4, 2, 6]) for at in (0, 2)]
        odd = [shuffle(builder, args[at], args[at + 1], [1, 5, 3, 7]) for at in (0, 2)]
        halves = [0, 1, 4, 5], [2, 3, 6, 7]
        columns = [shuffle(builder, upper, lower, half) for half in halves for upper, lower in (even, odd)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(a, 4)(a, a, a, a), emit


@kernel
def own_distances(x: Array, centers: Array, labels: Array) -> Array:
    """Return each row's squared distance from the centre that its label names."""
    require(centers.shape[1] == x.shape[1])
    require_indices(labels, len(x), 0, len(centers))
    n, d = x.shape
    out = np.empty(n)
    for i in range(0, n - 3, 4):  # a row in each lane, since its sum must go from column to column
        k0, k1, k2, k3 = labels[i] * d, labels[i + 1] * d, labels[i + 2] * d, labels[i + 3] * d
        sums = splat(0.0, 4)
        for j in range(0, d - 3, 4):
            prefetch(x, (i + 4) * d + 4 * j)
            a, b, c, e = _transposed(
                _four_squares(x, i * d + j, centers, k0 + j),
                _four_squares(x, (i + 1) * d + j, centers, k1 + j),
                _four_squares(x, (i + 2) * d + j, centers, k2 + j),
                _four_squares(x, (i + 3) * d + j, centers, k3 + j),
            )
            sums = sums + a + b + c + e
        s0, s1, s2, s3 = lane(sums, 0), lane(sums, 1), lane(sums, 2), lane(sums, 3)
        for j in range(d & ~3, d):
            e0 = get(x, i * d + j) - get(centers, k0 + j)
            e1 = get(x, (i + 1) * d + j) - get(centers, k1 + j)
            e2 = get(x, (i + 2) * d + j) - get(centers, k2 + j)
            e3 = get(x, (i + 3) * d + j) - get(centers, k3 + j)
            s0, s1, s2, s3 = s0 + e0 * e0, s1 + e1 * e1, s2 + e2 * e2, s3 + e3 * e3
        out[i], out[i + 1], out[i + 2], out[i + 3] = s0, s1, s2, s3
    for i in range(n & ~3, n):
        out[i] = squared_distance(x, i, centers, labels[i])
    return out


def by_column(centers: Array) -> Array:
    """Return the centres as (K / 16 rounded up, columns, 16): the `columns` of the kernels below."""
    padded = np.concatenate([centers, np.zeros((-len(centers) % 16, centers.shape[1]))])
    return padded.reshape(-1, 16, centers.shape[1]).transpose(0, 2, 1).copy()


@inner
def _require_columns(x: Array, columns: Array, n_centers: int) -> None:
    require(columns.shape == ((n_centers + 15) // 16, x.shape[1], 16))


@inner
def sixteen_distances(x: Array, i: int, columns: Array, k: int) -> Any:
    """Return row i's squared distances from 16 centres, as a vector.

    They are those from centre `k` on, which is a multiple of 16.
    """
    d = x.shape[1]
    distances = splat(0.0, 16)
    for j in range(d):
        difference = splat(widen(get(x, i * d + j)), 16) - load(columns, k * d + 16 * j, 16)
        distances = distances + difference * difference
    return distances


@kernel
def all_distances(x: Array, columns: Array, n_centers: int) -> Array:
    """Return the squared distances of all rows from all centres, as (rows, centres)."""
    _require_columns(x, columns, n_centers)
    out, some = np.empty((len(x), n_centers)), np.empty(16)
    for first in range(0, len(x), 32):  # so many rows share the loading of a centre
        for k in range(0, n_centers, 16):
            for i in range(first, min(first + 32, len(x))):
                put(some, 0, sixteen_distances(x, i, columns, k))
                for at in range(min(16, n_centers - k)):
                    put(out, i * n_centers + k + at, get(some, at))
    return out


@inner
def _pad(offsets: Array, added: Array) -> None:
    """Copy the offsets to `added`, with infinity for the padding of `by_column`, so no row goes there."""
    for k in range(len(added)):
        put(added, k, get(offsets, k) if k < len(offsets) else np.inf)


@kernel
def lengthen_lifetimes(
    x: Array,
    columns: Array,
    offsets: Array,
    labels: Array,
    speeds: Array,
    scale: float,
    enough: float,
    lifetimes: Array,
) -> None:
    """Raise each float32 lifetime below `enough` to the best that the true distances allow, in place.

    A row's *lifetime* is how long it is sure to keep its label while the centres move at their `speeds`: the
    least (d_k - d_own) * scale / (speed_k + speed_own). The slack of 2^-20 and 2^-500 outweighs all rounding
    and underflow, here and in the definition.
    """
    _require_columns(x, columns, len(speeds))
    require_indices(labels, len(x), 0, len(speeds))
    require(len(lifetimes) == len(x) and len(offsets) == len(speeds))
    padded = 16 * len(columns)
    row, rates, numbers = np.empty(padded), np.ones(padded), np.full(padded, np.nan)
    added = np.empty(padded)
    _pad(offsets, added)
    for k in range(len(speeds)):
        rates[k], numbers[k] = speeds[k], k
    rows, n_rows = np.empty(len(x) + 1, np.int64), 0
    for i in range(len(x)):  # without a branch, which could not be predicted
        put(rows, n_rows, i)
        n_rows += get(lifetimes, i) < enough
    for at in range(n_rows):
        i = get(rows, at)
        prefetch(x, get(rows, min(at + 4, n_rows - 1)) * x.shape[1])
        for k in range(0, padded, 16):
            put(row, k, sixteen_distances(x, i, columns, k) + load(added, k, 16))
        own = get(labels, i)
        near = splat(np.sqrt(get(row, own)) * (1 + 2.0**-20) + 2.0**-500, 16)
        shortest = never = splat(np.inf, 16)
        for k in range(0, padded, 16):
            apart = load(numbers, k, 16) - splat(own * 1.0, 16)  # zero for its own centre, NaN for padding
            gaps = if_less(splat(0.0, 16), apart * apart, sqrt(load(row, k, 16)) - near, never)
            shortest = lesser(gaps / (load(rates, k, 16) + splat(get(rates, own), 16)), shortest)
        lifetime = min(least(shortest) * scale * (1 - 2.0**-20), 2.0**100)
        lifetimes[i] = max(lifetime if lifetime > 2.0**-100 else 0.0, get(lifetimes, i))
