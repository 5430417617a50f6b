"""The definition of distance: float64 squared differences, added from the first column to the last."""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    get,
    if_less,
    least,
    lesser,
    load,
    not_above,
    prefetch,
    put,
    splat,
    sqrt,
    trailing_zeros,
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


@kernel
def own_distances(x: Array, centers: Array, labels: Array) -> Array:
    """Return each row's squared distance from the centre that its label names."""
    require(centers.shape[1] == x.shape[1])
    require_indices(labels, len(x), 0, len(centers))
    n, d = x.shape
    out = np.empty(n)
    for i in range(0, n - 3, 4):  # four independent sums hide the latency of an addition
        k0, k1, k2, k3 = labels[i] * d, labels[i + 1] * d, labels[i + 2] * d, labels[i + 3] * d
        s0 = s1 = s2 = s3 = 0.0
        for j in range(d):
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
def nearest_few(x: Array, columns: Array, offsets: Array, n_wanted: int) -> Array:
    """Return each row's nearest centres by squared distance plus offset.

    The result is (n_wanted, rows), the nearest first.
    """
    _require_columns(x, columns, len(offsets))
    require(0 < n_wanted <= len(offsets))
    out, added = np.zeros((n_wanted, len(x)), np.int32), np.empty(16 * len(columns))
    scores, best, chosen = np.empty(16), np.empty(n_wanted), np.zeros(n_wanted, np.int32)
    _pad(offsets, added)
    for i in range(len(x)):
        best.fill(np.inf)
        for k in range(0, len(added), 16):
            some = sixteen_distances(x, i, columns, k) + load(added, k, 16)
            put(scores, 0, some)
            left = not_above(some, splat(get(best, n_wanted - 1), 16))
            while left:
                place = trailing_zeros(left)
                left &= left - 1
                score, at = scores[place], n_wanted - 1
                if score < get(best, at):
                    while at and score < get(best, at - 1):
                        put(best, at, get(best, at - 1))
                        put(chosen, at, get(chosen, at - 1))
                        at -= 1
                    put(best, at, score)
                    put(chosen, at, k + place)
        for at in range(n_wanted):
            put(out, at * len(x) + i, get(chosen, at))
    return out


@kernel
def least_other_distances(x: Array, columns: Array, offsets: Array, labels: Array) -> Array:
    """Return each row's least squared distance plus offset, over the centres other than its own."""
    _require_columns(x, columns, len(offsets))
    require_indices(labels, len(x), 0, len(offsets))
    out, added = np.empty(len(x)), np.empty(16 * len(columns))
    _pad(offsets, added)
    for i in range(len(x)):
        added[labels[i]] = np.inf
        other = splat(np.inf, 16)
        for k in range(0, len(added), 16):
            other = lesser(sixteen_distances(x, i, columns, k) + load(added, k, 16), other)
        out[i], added[labels[i]] = least(other), offsets[labels[i]]
    return out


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
