"""Nearest centres for many columns and centres: centres across the lanes, and a bound per group of them.

Centres lie in *slots*, ordered so that a group's are near each other. A row keeps an upper bound on
its distance from its own centre and, for each group, a lower bound on that from the group's others.
Rows go in batches, one step at a time, so that the common steps have no branch that depends on a row.
The rounding bound is proved in docs/rounding-bound.md.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.distances import nearest_center, squared_distance
from dkmeans.kernels.hamerly import DOWN, LARGEST_NORM, UP
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.queues import WORD, drop_head, enqueue, fetch_rows
from dkmeans.kernels.simd import (
    aligned,
    differing,
    get,
    greater,
    if_less,
    least,
    lesser,
    load,
    muladd,
    narrow,
    not_above,
    put,
    splat,
    sqrt,
    total,
    trailing_zeros,
)

PANEL = 16  # centres that are scored together
MAX_GROUPS = 64  # a row's groups are the bits of one word
_ROWS = 6  # rows that are scored together: twelve accumulators on AVX2
_BATCH, _BATCH_VALUES = 256, 400_000  # the most rows in a batch, and the most of their values and scores
_INF, _ZERO, _ONE = np.float32(np.inf), np.float32(0), np.float32(1)
_LANE = np.arange(16, dtype=np.int32)


@inner
def _loosen(lower: Array, i: int, group_drifts: Array, upper: Any) -> bool:
    """Take the drifts off a row's lower bounds. Returns whether any then fails to exceed `upper`."""
    failed = 0
    for g in range(0, lower.shape[1], 8):
        bound = (load(lower, i * lower.shape[1] + g, 8) - load(group_drifts, g, 8)) * splat(DOWN, 8)
        bound = greater(bound, splat(_ZERO, 8))
        put(lower, i * lower.shape[1] + g, bound)
        failed |= not_above(bound, splat(upper, 8))
    return failed != 0


@inner
def _groups_within(lower: Array, i: int, reach: Any) -> int:
    """A bit for each group whose lower bound does not exceed `reach`."""
    groups = 0
    for g in range(0, lower.shape[1], 8):
        groups |= not_above(load(lower, i * lower.shape[1] + g, 8), splat(reach, 8)) << g
    return groups


@inner
def _center_row(
    x: Array, i: int, shift: Array, doubled: Array, own: int, batch: Array, t: int
) -> tuple[Any, Any]:
    """Centre and rescale a row into the batch. Returns its squared norm and its product with centre `own`."""
    d, at = x.shape[1], t * batch.shape[1]
    scale = splat(get(shift, d), 16)
    norms = products = zero = splat(_ZERO, 16)
    for j in range(0, d - 15, 16):
        values = narrow((load(x, i * d + j, 16) - load(shift, j, 16)) * scale)
        put(batch, at + j, values)
        norms, products = (
            muladd(values, values, norms),
            muladd(values, load(doubled, own * d + j, 16), products),
        )
    if d & 15:  # the last 16 columns, without those that are counted already
        j = d - 16
        values = narrow((load(x, i * d + j, 16) - load(shift, j, 16)) * scale)
        put(batch, at + j, values)
        values = if_less(load(_LANE, 0, 16), splat(np.int32(-d & 15), 16), zero, values)
        norms, products = (
            muladd(values, values, norms),
            muladd(values, load(doubled, own * d + j, 16), products),
        )
    return total(norms), total(products)


@inner
def _list_visitors(visits: Array, m: int, g: int, members: Array, tail: int) -> int:
    """Append the rows of the batch that must look into group `g`."""
    bit, none = splat(1 << g, 8), splat(np.int64(0), 8)
    for start in range(0, m, WORD):
        bits = 0
        for t in range(0, WORD, 8):
            bits |= differing(load(visits, start + t, 8) & bit, none) << t
        tail = enqueue(members, tail, start, bits)
    return tail


@inner
def _score_panel(
    batch: Array, members: Array, at: int, panels: Array, norms: Array, slot: int, scores: Array
) -> None:
    """Score the _ROWS rows from `members[at]` on against the PANEL centres from `slot` on."""
    d, stride, n_slots = panels.shape[1], batch.shape[1], scores.shape[1]
    r0, r1, r2 = get(members, at), get(members, at + 1), get(members, at + 2)
    r3, r4, r5 = get(members, at + 3), get(members, at + 4), get(members, at + 5)
    s0 = s1 = s2 = s3 = s4 = s5 = load(norms, slot, PANEL)
    for j in range(d):
        column = load(panels, slot * d + j * PANEL, PANEL)
        s0 = muladd(column, splat(get(batch, r0 * stride + j), PANEL), s0)
        s1 = muladd(column, splat(get(batch, r1 * stride + j), PANEL), s1)
        s2 = muladd(column, splat(get(batch, r2 * stride + j), PANEL), s2)
        s3 = muladd(column, splat(get(batch, r3 * stride + j), PANEL), s3)
        s4 = muladd(column, splat(get(batch, r4 * stride + j), PANEL), s4)
        s5 = muladd(column, splat(get(batch, r5 * stride + j), PANEL), s5)
    put(scores, r0 * n_slots + slot, s0)
    put(scores, r1 * n_slots + slot, s1)
    put(scores, r2 * n_slots + slot, s2)
    put(scores, r3 * n_slots + slot, s3)
    put(scores, r4 * n_slots + slot, s4)
    put(scores, r5 * n_slots + slot, s5)


@inner
def _least_score(scores: Array, at: int, width: int) -> Any:
    smallest = load(scores, at, PANEL)
    for step in range(PANEL, width, PANEL):
        smallest = lesser(load(scores, at + step, PANEL), smallest)
    return least(smallest)


@inner
def _upper_bound(score: Any, norm: Any, center_norm: Any, eps: Any, floor: Any) -> Any:
    square = greater(score + norm * (_ONE - eps), _ZERO) + np.float32(2.1) * eps * (norm + center_norm)
    return (sqrt(square) + floor) * UP if norm < LARGEST_NORM else _INF


@inner
def _lower_bound(score: Any, norm: Any, eps: Any) -> Any:
    return sqrt(greater(score + norm * (_ONE - eps), _ZERO)) * DOWN


@inner
def _best_slot(lower: Array, i: int, visited: int, scores: Array, at: int, width: int) -> int:
    """The slot with the least score in the visited group with the least bound. No score may be NaN."""
    smallest = load(lower, i * lower.shape[1], 8)
    for g in range(8, lower.shape[1], 8):
        smallest = lesser(load(lower, i * lower.shape[1] + g, 8), smallest)
    slot = trailing_zeros(_groups_within(lower, i, least(smallest)) & visited) * width
    best = splat(_least_score(scores, at + slot, width), PANEL)
    while not not_above(load(scores, at + slot, PANEL), best):
        slot += PANEL
    return slot + trailing_zeros(not_above(load(scores, at + slot, PANEL), best))


@inner
def _closer(x: Array, i: int, centers: Array, k: int, label: int, distance: float) -> tuple[int, float]:
    other = squared_distance(x, i, centers, k)
    return (k, other) if other < distance or (other == distance and k < label) else (label, distance)


@kernel
def assign(
    x: Array,
    centers: Array,
    shift: Array,
    doubled: Array,
    panels: Array,
    norms: Array,
    center_of: Array,
    slot_of: Array,
    width: int,
    eps: Any,
    floor: Any,
    drifts: Array,
    group_drifts: Array,
    labels: Array,
    upper: Array,
    lower: Array,
    moves: Array,
) -> tuple[int, int]:
    """As `hamerly.assign`, for 16 columns or more.

    `doubled` and `drifts` go by centre; `panels` and `norms` by slot.
    """
    n, d = x.shape
    n_slots, padded = len(norms), lower.shape[1]
    n_groups = n_slots // width
    size = max(_ROWS, min(_BATCH, _BATCH_VALUES // (d + n_slots), n))
    stride = (d + 15) // 16 * 16 | 16  # an odd number of cache lines keeps rows out of each other's sets
    batch, scores = (
        aligned(size * stride).reshape(size, stride),
        aligned(size * n_slots).reshape(size, n_slots),
    )
    queue, doubtful = np.empty(2 * size + WORD, np.int32), np.empty(size, np.int32)
    members, ends = np.empty(n_groups * size + WORD, np.int32), np.empty(n_groups + 1, np.int64)
    visits = np.empty(size + WORD, np.int64)
    row_norms, own_scores = np.empty(size, np.float32), np.empty(size, np.float32)
    every_group = -1 if n_groups == MAX_GROUPS else (1 << n_groups) - 1
    n_moves = n_distances = scanned = tail = 0
    while True:
        while tail < 2 * size and scanned < n:
            for i in range(scanned, min(n, scanned + WORD)):
                put(queue, tail, i)
                if len(drifts):
                    bound = (get(upper, i) + get(drifts, get(labels, i))) * UP
                    put(upper, i, bound)
                    tail += _loosen(lower, i, group_drifts, bound)
                else:
                    for g in range(padded):
                        put(lower, i * padded + g, _ZERO if g < n_groups else _INF)
                    tail += 1
            scanned += WORD
        m = min(size, tail)
        if not m:
            return n_moves, n_distances

        for t in range(m):
            i = get(queue, t)
            norm, product = _center_row(x, i, shift, doubled, max(get(labels, i), 0), batch, t)
            put(row_norms, t, norm)
            put(own_scores, t, product)
        for t in range(m):
            i = get(queue, t)
            own_norm = get(norms, get(slot_of, max(get(labels, i), 0)))
            put(own_scores, t, get(own_scores, t) + own_norm)
            bound = _upper_bound(get(own_scores, t), get(row_norms, t), own_norm, eps, floor)
            put(upper, i, bound)
            put(visits, t, _groups_within(lower, i, bound) & every_group)
        for t in range(m, m + WORD):
            put(visits, t, 0)

        put(ends, 0, 0)
        for g in range(n_groups):
            put(ends, g + 1, _list_visitors(visits, m, g, members, get(ends, g)))
        n_visits = get(ends, n_groups)
        n_distances += m + n_visits * width
        for at in range(n_visits, n_visits + _ROWS):
            put(members, at, 0)
        ahead, last, share = m, min(tail, 2 * m), _ROWS * m // (n_visits + 1) + 1
        for g in range(n_groups):
            for slot in range(g * width, (g + 1) * width, PANEL):
                for at in range(get(ends, g), get(ends, g + 1), _ROWS):
                    fetch_rows(x, queue, ahead, min(last, ahead + share))
                    ahead += share
                    _score_panel(batch, members, at, panels, norms, slot, scores)

        for t in range(m):  # a row's own centre is judged by `own_scores`
            put(scores, t * n_slots + get(slot_of, max(get(labels, get(queue, t)), 0)), _INF)
        for g in range(n_groups):
            for at in range(get(ends, g), get(ends, g + 1)):
                t = get(members, at)
                score = _least_score(scores, t * n_slots + g * width, width)
                put(lower, get(queue, t) * padded + g, _lower_bound(score, get(row_norms, t), eps))
        n_doubtful = 0
        for t in range(m):
            i = get(queue, t)
            put(doubtful, n_doubtful, t)
            n_doubtful += (_groups_within(lower, i, get(upper, i)) != 0) | (get(labels, i) < 0)

        for at in range(n_doubtful):
            t = get(doubtful, at)
            i, norm, base = get(queue, t), get(row_norms, t), t * n_slots
            old = get(labels, i)
            own = new = max(old, 0)
            if get(upper, i) < _INF:
                slot = _best_slot(lower, i, get(visits, t), scores, base, width)
                best, g = get(scores, base + slot), slot // width
                if best < get(own_scores, t):
                    new = get(center_of, slot)
                    put(upper, i, _upper_bound(best, norm, get(norms, slot), eps, floor))
                    put(scores, base + slot, _INF)
                    put(
                        lower,
                        i * padded + g,
                        _lower_bound(_least_score(scores, base + g * width, width), norm, eps),
                    )
                    left = i * padded + get(slot_of, own) // width
                    put(lower, left, lesser(_lower_bound(get(own_scores, t), norm, eps), get(lower, left)))
                rivals = _groups_within(lower, i, get(upper, i))
                if rivals:  # too close to call
                    guess, rivals = new, rivals & get(visits, t)
                    new, distance = _closer(x, i, centers, own, new, squared_distance(x, i, centers, new))
                    while rivals:
                        g = trailing_zeros(rivals)
                        rivals &= rivals - 1
                        for slot in range(g * width, (g + 1) * width):
                            if _lower_bound(get(scores, base + slot), norm, eps) <= get(upper, i):
                                new, distance = _closer(x, i, centers, get(center_of, slot), new, distance)
                    if new != guess:
                        put(upper, i, _INF)
                        put(lower, i * padded + get(slot_of, guess) // width, _ZERO)
            else:  # a score may have overflowed
                new = nearest_center(x, i, centers)
                for g in range(n_groups):
                    put(lower, i * padded + g, _ZERO)
            put(labels, i, new)
            put(moves, 2 * n_moves, i)
            put(moves, 2 * n_moves + 1, old)
            n_moves += new != old
        tail = drop_head(queue, m, tail)
