"""Hartigan's method: moves single rows between clusters, allowing for the shift of both centres.

A cluster is its centre and its mass, which is its weight or, with the cosine metric, the length of its sum.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.search.distances import sixteen_distances, squared_distance
from dkmeans.kernels.simd import get, if_less, lesser, load, put, splat, sqrt

_LEAST_REST = 2.0**-20  # of its mass stays in a cluster, so that rounding cannot let the last row leave
_LEAST_GAIN = 2.0**-30  # of a row's cost, so that rounding cannot move it to and fro


@inner
def _cost(distance: Any, mass: Any, w: Any, one: Any, cosine: bool) -> Any:
    """Return what a row adds to a cluster's SSE by joining, for each unit of its weight.

    With -w, it is what the row saves by leaving.
    """
    share = mass / (mass + w)
    cost = distance * share
    if cosine:  # the SSE is 2 (weight - mass), and the new mass is this root times (mass + w)
        return (cost + cost) / (one + sqrt(one - cost * (one - share)))
    return cost


@inner
def _join(x: Array, i: int, w: float, centers: Array, masses: Array, k: int, cosine: bool) -> None:
    """Update cluster k's centre and mass for row i joining it, or with a negative `w` leaving it."""
    d = x.shape[1]
    masses[k] += w
    step = w / masses[k]
    for j in range(d):
        center = get(centers, k * d + j)
        put(centers, k * d + j, center + step * (get(x, i * d + j) - center))
    if cosine:
        squares = 0.0
        for j in range(d):
            squares += centers[k, j] * centers[k, j]
        masses[k] *= np.sqrt(squares)
        for j in range(d if squares > 0 else 0):
            centers[k, j] /= np.sqrt(squares)


@kernel
def cheapest(tiles: Array, w: Array, labels: Array, centers: Array, masses: Array, cosine: bool) -> Array:
    """Return, for each row, the cluster in which it costs least.

    For rows without weight that is the nearest.

    `tiles` is `by_column` of the rows, so that 16 of them are measured at once.
    """
    n, d = len(w), centers.shape[1]
    require(tiles.shape == ((n + 15) // 16, d, 16) and len(labels) == n and len(masses) == len(centers) > 0)
    weights, owners, found = np.zeros(n + 15), np.zeros(n + 15), np.zeros(n + 15)
    for i in range(n):
        weights[i], owners[i] = w[i], labels[i]
    zero, one = splat(0.0, 16), splat(1.0, 16)
    for first in range(0, n, 16):
        least, best, joining = splat(np.inf, 16), zero, load(weights, first, 16)
        for k in range(len(centers)):
            distance, number = sixteen_distances(centers, k, tiles, first), splat(k * 1.0, 16)
            apart = load(owners, first, 16) - number
            signed = if_less(zero, apart * apart, joining, zero - joining)
            cost = _cost(distance, splat(get(masses, k), 16), signed, one, cosine)
            least, best = lesser(cost, least), if_less(cost, least, number, best)
        put(found, first, best)
    return found[:n].astype(np.int32)


@kernel
def recenter(x: Array, w: Array, labels: Array, centers: Array, cosine: bool) -> Array:
    """Move each centre that has rows to their mean, in place, and return the masses."""
    require(centers.shape[1] == x.shape[1] and len(w) == len(x))
    require_indices(labels, len(x), 0, len(centers))
    masses = np.zeros(len(centers))
    for i in range(len(x)):
        _join(x, i, w[i], centers, masses, labels[i], cosine)
    return masses


@kernel
def move(
    x: Array, w: Array, labels: Array, targets: Array, centers: Array, masses: Array, cosine: bool
) -> float:
    """Move each row in turn to its target, if that lowers the SSE by then. Return how far the SSE fell.

    Labels, centres and masses change in place.
    """
    require(centers.shape == (len(masses), x.shape[1]) and len(w) == len(x))
    require_indices(labels, len(x), 0, len(centers))
    require_indices(targets, len(x), 0, len(centers))
    gain = 0.0
    for i in range(len(x)):
        old, new = labels[i], targets[i]
        if old != new and masses[old] - w[i] > _LEAST_REST * masses[old]:
            saved = _cost(squared_distance(x, i, centers, old), masses[old], -w[i], 1.0, cosine)
            added = _cost(squared_distance(x, i, centers, new), masses[new], w[i], 1.0, cosine)
            if added < saved * (1 - _LEAST_GAIN):
                _join(x, i, -w[i], centers, masses, old, cosine)
                _join(x, i, w[i], centers, masses, new, cosine)
                labels[i] = new
                gain += w[i] * (saved - added)
    return gain
