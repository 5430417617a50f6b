"""Nearest centres for many columns and centres: centres across the lanes, and a bound per group of them.

Centres lie in *slots*, ordered so that a group's are near each other. A row keeps an upper bound on
its distance from its own centre and, for each group, a lower bound on that from the group's others.
"""

from typing import Any

import numpy as np

from dkmeans.kernels.distances import nearest_center, squared_distance
from dkmeans.kernels.hamerly import DOWN, LARGEST_NORM, UP
from dkmeans.kernels.jit import Array, inner, kernel
from dkmeans.kernels.simd import (
    get,
    greater,
    least,
    lesser,
    load,
    muladd,
    narrow,
    not_above,
    prefetch,
    put,
    splat,
    sqrt,
    total,
    trailing_zeros,
)

PANEL = 16  # centres that are scored together
MAX_GROUPS = 64  # a row's groups are the bits of one word
_ROWS = 6  # rows that are scored together: twelve accumulators on AVX2
_WINDOW = 2048
_INF, _ZERO = np.float32(np.inf), np.float32(0)


@inner
def _loosen(lower: Array, i: int, group_drifts: Array) -> Any:
    smallest = splat(_INF, 8)
    for g in range(0, lower.shape[1], 8):
        bound = (load(lower, i * lower.shape[1] + g, 8) - load(group_drifts, g, 8)) * splat(DOWN, 8)
        bound = greater(bound, splat(_ZERO, 8))
        put(lower, i * lower.shape[1] + g, bound)
        smallest = lesser(bound, smallest)
    return least(smallest)


@inner
def _center_row(x: Array, i: int, shift: Array, own: Array, batch: Array, at: int) -> tuple[Any, Any]:
    """Centre and rescale a row into the batch. Returns its squared norm and its product with `own`."""
    d = x.shape[1]
    scale = get(shift, d)
    norms = products = splat(_ZERO, 16)
    for j in range(0, d - 15, 16):
        values = narrow((load(x, i * d + j, 16) - load(shift, j, 16)) * splat(scale, 16))
        put(batch, at + j, values)
        norms, products = muladd(values, values, norms), muladd(values, load(own, j, 16), products)
    norm, product = total(norms), total(products)
    for j in range(d & ~15, d):
        value = narrow((get(x, i * d + j) - get(shift, j)) * scale)
        put(batch, at + j, value)
        norm, product = norm + value * value, product + value * get(own, j)
    return norm, product


@inner
def _score_panel(
    batch: Array, members: Array, n: int, panels: Array, norms: Array, slot: int, scores: Array
) -> None:
    d, stride, n_slots = panels.shape[1], batch.shape[1], scores.shape[1]
    for at in range(0, n, _ROWS):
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
    square = greater(score + norm * (np.float32(1) - eps), _ZERO) + np.float32(2.1) * eps * (
        norm + center_norm
    )
    return (sqrt(square) + floor) * UP


@inner
def _lower_bound(score: Any, norm: Any, eps: Any) -> Any:
    return sqrt(greater(score + norm * (np.float32(1) - eps), _ZERO)) * DOWN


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
    """As `hamerly.assign`. `doubled` and `drifts` go by centre; `panels` and `norms` by slot."""
    n, d = x.shape
    n_slots, padded = len(norms), lower.shape[1]
    n_groups = n_slots // width
    size = max(_ROWS, min(252, 400_000 // (d + n_slots), n))
    batch = np.empty((size, d + 16), np.float32)  # the margin keeps rows out of each other's cache sets
    scores = np.empty((size, n_slots), np.float32)
    members, n_members = np.empty((n_groups, size + _ROWS), np.int64), np.zeros(n_groups, np.int64)
    rows, visits = np.empty(size, np.int64), np.empty(size, np.int64)
    row_norms, own_scores = np.empty(size, np.float32), np.empty(size, np.float32)
    group_scores, todo = np.empty(n_groups, np.float32), np.empty(_WINDOW + 1, np.int64)
    every_group = -1 if n_groups == MAX_GROUPS else (1 << n_groups) - 1
    n_moves = n_distances = scanned = n_todo = taken = 0
    while scanned < n or taken < n_todo:
        # Fill the batch with rows whose bounds fail even when the upper one is made tight.
        m = 0
        while m < size and (scanned < n or taken < n_todo):
            if taken == n_todo:
                n_todo = taken = 0
                for i in range(scanned, min(n, scanned + _WINDOW)):
                    put(todo, n_todo, i)
                    if len(drifts):
                        put(upper, i, (get(upper, i) + get(drifts, get(labels, i))) * UP)
                        n_todo += not get(upper, i) < _loosen(lower, i, group_drifts)
                    else:
                        for g in range(padded):
                            put(lower, i * padded + g, _ZERO if g < n_groups else _INF)
                        n_todo += 1
                scanned = min(n, scanned + _WINDOW)
                continue
            i = get(todo, taken)
            taken += 1
            ahead = get(todo, min(taken + 3, n_todo - 1)) * d
            for j in range(0, min(d, 256), 64 // x.itemsize):
                prefetch(x, ahead + j)
            own = max(get(labels, i), 0)
            norm, product = _center_row(x, i, shift, doubled[own], batch, m * (d + 16))
            own_norm = get(norms, get(slot_of, own))
            bound = _upper_bound(product + own_norm, norm, own_norm, eps, floor)
            bound = bound if norm < LARGEST_NORM else _INF
            put(upper, i, bound)
            groups = 0
            for g in range(0, padded, 8):
                groups |= not_above(load(lower, i * padded + g, 8), splat(bound, 8)) << g
            groups &= every_group
            n_distances += 1
            if groups:
                rows[m], visits[m], row_norms[m], own_scores[m] = i, groups, norm, product + own_norm
                while groups:
                    g = trailing_zeros(groups)
                    put(members, g * (size + _ROWS) + get(n_members, g), m)
                    put(n_members, g, get(n_members, g) + 1)
                    groups &= groups - 1
                m += 1

        for g in range(n_groups):
            count = n_members[g]
            if count:
                for at in range(count, count + _ROWS):
                    members[g, at] = members[g, 0]
                for slot in range(g * width, (g + 1) * width, PANEL):
                    _score_panel(batch, members[g], count, panels, norms, slot, scores)
                n_distances += count * width
                n_members[g] = 0
        for t in range(m):  # a row's own centre is judged by `own_scores`
            put(scores, t * n_slots + get(slot_of, max(get(labels, get(rows, t)), 0)), _INF)

        for t in range(m):
            i, norm, base = get(rows, t), get(row_norms, t), t * n_slots
            old = get(labels, i)
            own = new = max(old, 0)
            best, best_group = get(own_scores, t), -1
            groups = get(visits, t)
            while groups:
                g = trailing_zeros(groups)
                score = _least_score(scores, base + g * width, width)
                put(group_scores, g, score)
                best_group = g if score < best else best_group
                best = lesser(score, best)
                groups &= groups - 1
            if best_group >= 0:
                slot = best_group * width
                while slot < n_slots - 1 and get(scores, base + slot) != best:
                    slot += 1
                new = get(center_of, slot)
                put(scores, base + slot, _INF)
                put(group_scores, best_group, _least_score(scores, base + best_group * width, width))
                put(upper, i, _upper_bound(best, norm, get(norms, slot), eps, floor))
            second = _INF
            groups = get(visits, t)
            while groups:
                g = trailing_zeros(groups)
                bound = _lower_bound(get(group_scores, g), norm, eps)
                put(lower, i * padded + g, bound)
                second = lesser(bound, second)
                groups &= groups - 1
            if best_group >= 0:
                bound, at = (
                    _lower_bound(get(own_scores, t), norm, eps),
                    i * padded + get(slot_of, own) // width,
                )
                put(lower, at, lesser(bound, get(lower, at)))
                second = lesser(bound, second)

            if not (get(upper, i) < second and norm < LARGEST_NORM):  # too close to call
                guess = new
                if get(upper, i) < _INF and norm < LARGEST_NORM:
                    new, distance = _closer(x, i, centers, own, new, squared_distance(x, i, centers, new))
                    for slot in range(n_slots):
                        if (visits[t] >> (slot // width)) & 1 and (
                            _lower_bound(get(scores, base + slot), norm, eps) <= get(upper, i)
                        ):
                            new, distance = _closer(x, i, centers, center_of[slot], new, distance)
                else:
                    new = nearest_center(x, i, centers)
                    for g in range(n_groups):
                        lower[i, g] = 0
                if new != guess:
                    upper[i], lower[i, slot_of[guess] // width] = _INF, 0
            put(labels, i, new)
            put(moves, 2 * n_moves, i)
            put(moves, 2 * n_moves + 1, old)
            n_moves += new != old
    return n_moves, n_distances
