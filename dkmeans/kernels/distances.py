"""The definition of distance: float64 squared differences, added from the first column to the last."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.door import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, if_less, least, lesser, load, prefetch, put, splat, sqrt, widen


@inner
def squared_distance(x: Array, i: int, centers: Array, k: int) -> float:
    d = x.shape[1]
    distance = 0.0
    for j in range(d):
        difference = get(x, i * d + j) - get(centers, k * d + j)
        distance += difference * difference
    return distance


@inner
def nearest_center(x: Array, i: int, centers: Array) -> int:
    """The lowest index wins a tie."""
    best, label = np.inf, 0
    for k in range(len(centers)):
        distance = squared_distance(x, i, centers, k)
        if distance < best:
            best, label = distance, k
    return label


@kernel
def own_distances(x: Array, centers: Array, labels: Array) -> Array:
    """Each row's squared distance from the centre that its label names."""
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
    """The centres as (columns, K rounded up to 16), for the kernels below."""
    columns = np.zeros((centers.shape[1], -(-len(centers) // 16) * 16))
    columns[:, : len(centers)] = centers.T
    return columns


@inner
def _require_columns(x: Array, columns: Array, n_centers: int) -> None:
    require(len(columns) == x.shape[1] and n_centers <= columns.shape[1] and columns.shape[1] % 16 == 0)


@inner
def distances_of_row(x: Array, i: int, columns: Array, out: Array) -> None:
    d, padded = columns.shape
    for k in range(0, padded, 16):
        distance = splat(0.0, 16)
        for j in range(d):
            difference = splat(widen(get(x, i * d + j)), 16) - load(columns, j * padded + k, 16)
            distance = distance + difference * difference
        put(out, k, distance)


@kernel
def all_distances(x: Array, columns: Array, n_centers: int) -> Array:
    """Squared distances, (rows, centres)."""
    _require_columns(x, columns, n_centers)
    out, row = np.empty((len(x), n_centers)), np.empty(columns.shape[1])
    for i in range(len(x)):
        distances_of_row(x, i, columns, row)
        for k in range(n_centers):
            out[i, k] = row[k]
    return out


@kernel
def removal_costs(x: Array, columns: Array, n_centers: int, labels: Array) -> Array:
    """Each row's squared distance from its second-nearest centre, less that from its nearest."""
    _require_columns(x, columns, n_centers)
    require_indices(labels, len(x), 0, n_centers)
    out, row = np.empty(len(x)), np.empty(columns.shape[1])
    for i in range(len(x)):
        distances_of_row(x, i, columns, row)
        own, other = row[labels[i]], np.inf
        row[labels[i]] = np.inf
        for k in range(n_centers):
            other = min(other, row[k])
        out[i] = other - own
    return out


@kernel
def lengthen_lifetimes(
    x: Array, columns: Array, labels: Array, speeds: Array, scale: float, enough: float, lifetimes: Array
) -> None:
    """Raise each float32 lifetime below `enough` to the least (d_k - d_own) * scale / (speed_k + speed_own).

    The slack of 2^-20 and 2^-500 outweighs all rounding and underflow, here and in the definition.
    """
    _require_columns(x, columns, len(speeds))
    require_indices(labels, len(x), 0, len(speeds))
    require(len(lifetimes) == len(x))
    padded = columns.shape[1]
    row, rates, numbers = np.empty(padded), np.ones(padded), np.full(padded, np.nan)
    for k in range(len(speeds)):
        rates[k], numbers[k] = speeds[k], k
    rows, n_rows = np.empty(len(x) + 1, np.int64), 0
    for i in range(len(x)):  # without a branch, which could not be predicted
        put(rows, n_rows, i)
        n_rows += get(lifetimes, i) < enough
    for at in range(n_rows):
        i = get(rows, at)
        prefetch(x, get(rows, min(at + 4, n_rows - 1)) * x.shape[1])
        distances_of_row(x, i, columns, row)
        own = get(labels, i)
        near = splat(np.sqrt(get(row, own)) * (1 + 2.0**-20) + 2.0**-500, 16)
        shortest = never = splat(np.inf, 16)
        for k in range(0, padded, 16):
            apart = load(numbers, k, 16) - splat(own * 1.0, 16)  # zero for its own centre, NaN for padding
            gaps = if_less(splat(0.0, 16), apart * apart, sqrt(load(row, k, 16)) - near, never)
            shortest = lesser(gaps / (load(rates, k, 16) + splat(get(rates, own), 16)), shortest)
        lifetime = min(least(shortest) * scale * (1 - 2.0**-20), 2.0**100)
        lifetimes[i] = max(lifetime if lifetime > 2.0**-100 else 0.0, get(lifetimes, i))


@kernel
def silhouettes(x: Array, columns: Array, labels: Array, weights: Array, spreads: Array) -> Array:
    """Each row's silhouette and its distance from its cluster's mean, (rows, 2).

    A row's mean squared distance from the rows of a cluster is its squared distance from their
    mean, plus their `spread`, SSE / weight. So no pair of rows is ever compared.
    """
    _require_columns(x, columns, len(weights))
    require_indices(labels, len(x), 0, min(len(weights), len(spreads)))
    out, row = np.empty((len(x), 2)), np.empty(columns.shape[1])
    for i in range(len(x)):
        distances_of_row(x, i, columns, row)
        own, outside = labels[i], np.inf
        for k in range(len(weights)):
            if k != own and weights[k] > 0:
                outside = min(outside, row[k] + spreads[k])
        inside = (row[own] + spreads[own]) * weights[own] / (weights[own] - 1)
        scored = weights[own] > 1 and 0 < max(inside, outside) < np.inf
        out[i, 0] = (outside - inside) / max(inside, outside) if scored else 0.0
        out[i, 1] = np.sqrt(row[own])
    return out
