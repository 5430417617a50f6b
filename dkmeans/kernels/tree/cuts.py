"""Projections on an axis: their ranges and histograms, and the descent through a tree of cuts.

`picks` names the axis of each node or group. A pick of 0 or more is a column. A negative one is the *oblique*
axis `axes[~pick]` through `origins[~pick]`.

`known` has each row's projection on the oblique axis of its node, or NaN. It is filled as they are found, so
that a row is projected once for all three uses. It may be empty.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.exact.limbs import deposit_float
from dkmeans.kernels.exact.moments import sort_by_group
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.pieces import FIRST, STOP, rows_of
from dkmeans.kernels.simd import from_bits, get, load, put, splat, to_bits, total, widen


@inner
def _project(x: Array, i: int, pick: int, origins: Array, axes: Array, known: Array) -> float:
    """Return row i's value in column `pick`, or its projection on an oblique axis.

    That is (x - origin) . axis, as four interleaved sums and then the columns left over.
    """
    d = x.shape[1]
    if pick >= 0:
        return widen(get(x, i * d + pick))
    if len(known) and not np.isnan(get(known, i)):
        return get(known, i)
    partial, start = splat(0.0, 4), ~pick * d
    for j in range(0, d - 3, 4):
        centered = widen(load(x, i * d + j, 4)) - load(origins, start + j, 4)
        partial = partial + centered * load(axes, start + j, 4)
    projection = total(partial)
    for j in range(d & ~3, d):
        projection += (get(x, i * d + j) - get(origins, start + j)) * get(axes, start + j)
    if len(known):
        put(known, i, projection)
    return projection


@inner
def _require_axes(x: Array, picks: Array, origins: Array, axes: Array, known: Array) -> None:
    require(origins.shape == axes.shape == (len(axes), x.shape[1]) and len(known) in (0, len(x)))
    require_indices(picks, len(picks), -len(axes), x.shape[1])


@kernel
def descend(
    x: Array,
    nodes: Array,
    children: Array,
    thresholds: Array,
    picks: Array,
    origins: Array,
    axes: Array,
    known: Array,
) -> None:
    """Move each row from its node to a leaf, writing `nodes` and `known`.

    `children` has each node's left child, or -1. The right child is the next node, and takes the rows whose
    projection exceeds the threshold.
    """
    _require_axes(x, picks, origins, axes, known)
    require(len(picks) == len(thresholds))
    require_indices(nodes, len(x), 0, len(children))
    require_indices(children, len(thresholds), -1, len(children) - 1)
    for i in range(len(x)):
        node = get(nodes, i)
        while get(children, node) >= 0:
            projection = _project(x, i, get(picks, node), origins, axes, known)
            node = get(children, node) + (projection > get(thresholds, node))
            if len(known):
                put(known, i, np.nan)
        put(nodes, i, node)


@kernel
def look_up(table: Array, indices: Array) -> Array:
    """Return `table[indices]` as int32, without the copy that NumPy makes of int32 indices."""
    require_indices(indices, len(indices), 0, len(table))
    out = np.empty(len(indices), np.int32)
    for i in range(len(indices)):
        put(out, i, get(table, get(indices, i)))
    return out


@parallel
def route(
    task: int, pieces: Array, like: Array, cuts: Any, places: Array, nodes: Array, known: Array, groups: Array
) -> None:
    """Let one piece of a stack `descend` by these cuts, and write the `places` of its nodes to `groups`."""
    first, stop = pieces[task, FIRST], pieces[task, STOP]
    x, (children, thresholds, picks, origins, axes) = rows_of(pieces[task], like)[first:], cuts
    require(stop <= len(groups) == len(nodes) and len(places) == len(children))
    descend(x, nodes[first:stop], children, thresholds, picks, origins, axes, known[first:stop])
    for i in range(first, stop):
        put(groups, i, get(places, get(nodes, i)))


@kernel
def members(groups: Array, n_groups: int) -> tuple[Array, Array]:
    """Return `order` and `ends`, such that group g's rows are `order[ends[g] : ends[g + 1]]`."""
    require_indices(groups, len(groups), -1, n_groups)
    order, ends = np.empty(len(groups), np.int64), np.empty(n_groups + 2, np.int64)
    sort_by_group(groups, 0, len(groups), ends, order)
    return order, ends[:-1]


@kernel
def project(x: Array, groups: Array, picks: Array, origins: Array, axes: Array, known: Array) -> Array:
    """Return each row's projection on its group's axis, and note the oblique ones in `known`.

    The result is undefined for rows of group -1.
    """
    _require_axes(x, picks, origins, axes, known)
    require_indices(groups, len(x), -1, len(picks))
    projections = np.empty(len(x))
    for i in range(len(x)):
        if get(groups, i) >= 0:
            put(projections, i, _project(x, i, get(picks, get(groups, i)), origins, axes, known) + 0.0)
    return projections


@kernel
def widen_ranges(projections: Array, groups: Array, ranges: Array) -> None:
    """Stretch `ranges`, which is (groups, 2), over each group's projections.

    Rows of group -1 are left out.
    """
    require_indices(groups, len(projections), -1, len(ranges))
    for i in range(len(groups)):
        group, projection = get(groups, i), get(projections, i)
        if group >= 0:
            if projection < get(ranges, 2 * group):
                put(ranges, 2 * group, projection)
            if projection > get(ranges, 2 * group + 1):
                put(ranges, 2 * group + 1, projection)


@inner
def _bin(projection: float, lo: float, hi: float, n_bins: int) -> int:
    place = n_bins * (projection - lo) / (hi - lo)
    return int(min(place, n_bins - 1)) if place > 0 else 0


@kernel
def add_histograms(projections: Array, w: Array, groups: Array, ranges: Array, bins: Array, low: int) -> None:
    """Add each row's weight to its bin, one of equal parts of its group's range.

    `bins` is a table of sums (groups, limbs, bins) with exponent `low`, which is 0 without weights. Rows of
    group -1 are left out.
    """
    require_indices(groups, len(projections), -1, min(len(ranges), len(bins)))
    require_weights(w, len(groups))
    n_limbs, n_bins = bins.shape[1:]
    found = np.empty(len(groups), np.int32)  # apart, so that no division waits for a count
    for i in range(len(groups)):
        group = get(groups, i)
        if group >= 0:
            put(
                found,
                i,
                _bin(get(projections, i), get(ranges, 2 * group), get(ranges, 2 * group + 1), n_bins),
            )
    for i in range(len(groups)):
        group = get(groups, i)
        if group >= 0 and len(w):
            deposit_float(bins, group, get(found, i), w[i], low)
        elif group >= 0:
            at = group * n_limbs * n_bins + get(found, i)
            put(bins, at, get(bins, at) + 1)


@kernel
def nearly_best(weights: Array) -> Array:
    """Return the bins after which the variance between the two sides is all but the greatest.

    The first and last bins are never empty. Where shares underflow, every bin that has weight is named.
    """
    require(len(weights) > 1)
    n, heaviest = len(weights) - 1, 0.0
    for weight in weights:
        heaviest = max(heaviest, weight)
    rights, variances = np.empty(n), np.empty(n)
    share = moment = 0.0
    for t in range(n, 0, -1):
        share, moment = share + weights[t] / heaviest, moment + weights[t] / heaviest * t
        rights[t - 1], variances[t - 1] = share, moment / share
    share = moment = best = 0.0
    for t in range(n):
        share, moment = share + weights[t] / heaviest, moment + weights[t] / heaviest * t
        # The means are at least one bin apart, so this form of the variance does not cancel.
        apart = variances[t] - moment / share
        variances[t] = share * rights[t] * apart * apart
        best = np.maximum(best, variances[t])  # a NaN stays
    found, m = np.empty(n, np.int64), 0
    for t in range(n):
        if weights[t] > 0 and (variances[t] >= best * (1 - 1e-5) or not best > 1e-280):
            found[m], m = t, m + 1
    return found[:m]


@inner
def _ordered(bits: int) -> int:
    """Map a float's bits to an integer of the same rank, and back."""
    return bits ^ ((bits >> 63) & ((1 << 63) - 1))


@kernel
def bin_edge(last_bin: int, lo: float, hi: float, n_bins: int) -> float:
    """Return the greatest projection that falls in `last_bin` or below."""
    inside, outside = _ordered(to_bits(lo)), _ordered(to_bits(hi))
    while inside + 1 < outside:
        middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
        if _bin(from_bits(_ordered(middle)), lo, hi, n_bins) <= last_bin:
            inside = middle
        else:
            outside = middle
    return from_bits(_ordered(inside)) + np.float64(0.0)
