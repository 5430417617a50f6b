"""Projections on an axis: their ranges and histograms, and the descent through a tree of cuts."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.door import require, require_indices, require_weights
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.limbs import deposit_float
from dkmeans.kernels.simd import from_bits, get, load, put, splat, to_bits, total, widen


@inner
def project(x: Array, i: int, origins: Array, axes: Array, node: int) -> float:
    """(x - origin) . axis, as four interleaved sums and then the columns left over."""
    d = x.shape[1]
    partial = splat(0.0, 4)
    for j in range(0, d - 3, 4):
        centered = widen(load(x, i * d + j, 4)) - load(origins, node * d + j, 4)
        partial = partial + centered * load(axes, node * d + j, 4)
    projection = total(partial)
    for j in range(d & ~3, d):
        projection += (get(x, i * d + j) - get(origins, node * d + j)) * get(axes, node * d + j)
    return projection


@inner
def _require_nodes(x: Array, nodes: Array, n_nodes: int, origins: Array, axes: Array) -> None:
    require(origins.shape == axes.shape == (n_nodes, x.shape[1]))
    require_indices(nodes, len(x), 0, n_nodes)


@kernel
def descend(x: Array, nodes: Array, children: Array, origins: Array, axes: Array, thresholds: Array) -> None:
    """Move each row from its node to a leaf. `children` has the left child, or -1; the right is next."""
    _require_nodes(x, nodes, len(children), origins, axes)
    require_indices(children, len(thresholds), -1, len(children) - 1)
    for i in range(len(x)):
        node = get(nodes, i)
        while get(children, node) >= 0:
            node = get(children, node) + (project(x, i, origins, axes, node) > get(thresholds, node))
        put(nodes, i, node)


@kernel
def widen_ranges(x: Array, nodes: Array, slots: Array, origins: Array, axes: Array, ranges: Array) -> None:
    """Stretch `ranges[slots[node]]` over the projections. Nodes of slot -1 are left out."""
    _require_nodes(x, nodes, len(slots), origins, axes)
    require_indices(slots, len(slots), -1, len(ranges))
    for i in range(len(x)):
        node = get(nodes, i)
        slot = get(slots, node)
        if slot >= 0:
            projection = project(x, i, origins, axes, node) + 0.0
            if projection < get(ranges, 2 * slot):
                put(ranges, 2 * slot, projection)
            if projection > get(ranges, 2 * slot + 1):
                put(ranges, 2 * slot + 1, projection)


@inner
def _bin(projection: float, lo: float, hi: float, n_bins: int) -> int:
    place = n_bins * (projection - lo) / (hi - lo)
    return int(min(place, n_bins - 1)) if place > 0 else 0


@kernel
def add_histograms(
    x: Array,
    w: Array,
    nodes: Array,
    slots: Array,
    origins: Array,
    axes: Array,
    ranges: Array,
    bins: Array,
    low: int,
) -> None:
    """Add each row's weight to its bin. `bins` is a table of sums with exponent `low`, 0 without weights."""
    _require_nodes(x, nodes, len(slots), origins, axes)
    require_indices(slots, len(slots), -1, min(len(ranges), len(bins)))
    require_weights(w, len(x))
    n_limbs, n_bins = bins.shape[1:]
    for i in range(len(x)):
        node = get(nodes, i)
        slot = get(slots, node)
        if slot >= 0:
            at = _bin(
                project(x, i, origins, axes, node), get(ranges, 2 * slot), get(ranges, 2 * slot + 1), n_bins
            )
            if len(w):
                deposit_float(bins, slot, at, w[i], low)
            else:
                at += slot * n_limbs * n_bins
                put(bins, at, get(bins, at) + 1)


@inner
def _ordered(bits: int) -> int:
    """Maps a float's bits to an integer of the same rank, and back."""
    return bits ^ ((bits >> 63) & ((1 << 63) - 1))


@kernel
def bin_edge(last_bin: int, lo: float, hi: float, n_bins: int) -> float:
    """The greatest projection that falls in `last_bin` or below."""
    inside, outside = _ordered(to_bits(lo)), _ordered(to_bits(hi))
    while inside + 1 < outside:
        middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
        if _bin(from_bits(_ordered(middle)), lo, hi, n_bins) <= last_bin:
            inside = middle
        else:
            outside = middle
    return from_bits(_ordered(inside)) + np.float64(0.0)
