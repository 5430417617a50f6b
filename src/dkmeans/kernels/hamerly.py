"""Nearest centres for few columns or few centres: rows across the lanes, and one bound per row.

The rounding bound is proved in docs/arithmetic.md.
"""

from typing import Any

import numpy as np

from dkmeans.kernels.distances import nearest_center
from dkmeans.kernels.jit import Array, inner, kernel
from dkmeans.kernels.simd import (
    LANES,
    get,
    greater,
    if_less,
    lesser,
    load,
    load_columns,
    muladd,
    narrow,
    not_above,
    prefetch,
    put,
    splat,
    sqrt,
    trailing_zeros,
)

UP, DOWN = np.float32(1 + 2.0**-21), np.float32(1 - 2.0**-21)  # outweigh the roundings of a bound
LARGEST_NORM = np.float32(2.0**124)  # below it no score overflows
_TILE = 2 * LANES
_WINDOW = 2048


@inner
def _fill_tile(x: Array, starts: Array, at: int, shift: Array, scale: Any, tile: Array) -> None:
    """Centre and rescale _TILE rows into `tile`, one column after another."""
    d = x.shape[1]
    factor = splat(scale, LANES)
    for half in range(0, _TILE, LANES):
        if d < 4:
            for t in range(half, half + LANES):
                for j in range(d):
                    put(tile, j * _TILE + t, (get(x, get(starts, at + t) + j) - get(shift, j)) * scale)
            continue
        for step in range(0, d, 4):
            j = min(step, d - 4)
            a, b, c, e = load_columns(x, starts, at + half, j)
            put(tile, j * _TILE + half, narrow((a - splat(get(shift, j), LANES)) * factor))
            put(tile, (j + 1) * _TILE + half, narrow((b - splat(get(shift, j + 1), LANES)) * factor))
            put(tile, (j + 2) * _TILE + half, narrow((c - splat(get(shift, j + 2), LANES)) * factor))
            put(tile, (j + 3) * _TILE + half, narrow((e - splat(get(shift, j + 3), LANES)) * factor))


@inner
def _rank(score: Any, k: int, best: Any, second: Any, label: Any) -> tuple[Any, Any, Any]:
    label = if_less(score, best, splat(np.int32(k), _TILE), label)
    return lesser(score, best), lesser(greater(score, best), second), label


@inner
def _two_nearest(tile: Array, doubled: Array, norms: Array, eps: Any, floor: Any) -> tuple[Any, Any]:
    """Each row's best centre, and a lower bound on how much farther every other centre is."""
    d = doubled.shape[1]
    zero, one = splat(np.float32(0), _TILE), np.float32(1)
    best = second = splat(np.float32(np.inf), _TILE)
    label = splat(np.int32(0), _TILE)
    for k in range(0, len(norms), 4):
        s0, s1 = splat(get(norms, k), _TILE), splat(get(norms, k + 1), _TILE)
        s2, s3 = splat(get(norms, k + 2), _TILE), splat(get(norms, k + 3), _TILE)
        for j in range(d):
            column = load(tile, j * _TILE, _TILE)
            s0 = muladd(column, splat(get(doubled, k * d + j), _TILE), s0)
            s1 = muladd(column, splat(get(doubled, (k + 1) * d + j), _TILE), s1)
            s2 = muladd(column, splat(get(doubled, (k + 2) * d + j), _TILE), s2)
            s3 = muladd(column, splat(get(doubled, (k + 3) * d + j), _TILE), s3)
        best, second, label = _rank(s0, k, best, second, label)
        best, second, label = _rank(s1, k + 1, best, second, label)
        best, second, label = _rank(s2, k + 2, best, second, label)
        best, second, label = _rank(s3, k + 3, best, second, label)
    norm = zero
    for j in range(d):
        column = load(tile, j * _TILE, _TILE)
        norm = muladd(column, column, norm)
    base = norm * splat(one - eps, _TILE)
    lower = sqrt(greater(second + base, zero)) * splat(DOWN, _TILE)
    upper = greater(best + base, zero) + norm * splat(np.float32(7) * eps, _TILE)
    upper = (sqrt(upper * splat(one + np.float32(5) * eps, _TILE)) + splat(floor, _TILE)) * splat(UP, _TILE)
    return label, if_less(norm, splat(LARGEST_NORM, _TILE), greater(lower - upper, zero), zero)


@kernel
def assign(
    x: Array,
    centers: Array,
    shift: Array,
    doubled: Array,
    norms: Array,
    eps: Any,
    floor: Any,
    losses: Array,
    labels: Array,
    gaps: Array,
    moves: Array,
) -> tuple[int, int]:
    """Update `labels` and `gaps`, and list (row, old label) of the changed rows in `moves`.

    `shift` ends with the scale. A gap shrinks by `losses[label]`, and a row is looked at only when
    its gap is used up; an empty `losses` means that there are no gaps yet. Returns the numbers of
    moves and of distances evaluated.
    """
    n, d = x.shape
    rows, starts = np.empty(_WINDOW + _TILE, np.int64), np.empty(_WINDOW + 2 * _TILE, np.int64)
    tile = np.empty(d * _TILE, np.float32)
    found, found_gaps = np.empty(_TILE, np.int32), np.empty(_TILE, np.float32)
    n_moves = n_seen = 0
    for start in range(0, n, _WINDOW):
        stop = min(n, start + _WINDOW)
        m = 0
        if len(losses):
            for i in range(start, stop):
                gap = (get(gaps, i) - get(losses, get(labels, i))) * DOWN
                put(gaps, i, gap)
                put(rows, m, i)
                m += not gap > 0
        else:
            m = stop - start
            for t in range(m):
                put(rows, t, start + t)
        n_seen += m
        for t in range(m):
            put(starts, t, get(rows, t) * d)
        for t in range(m, m + 2 * _TILE):
            put(starts, t, (stop - 1) * d)
        for at in range(0, m, _TILE):
            _fill_tile(x, starts, at, shift, shift[d], tile)
            for t in range(at + _TILE, at + 2 * _TILE):
                prefetch(x, get(starts, t))
                prefetch(x, get(starts, t) + d - 1)
            best, gap_of_best = _two_nearest(tile, doubled, norms, eps, floor)
            put(found, 0, best)
            put(found_gaps, 0, gap_of_best)
            width = min(_TILE, m - at)
            unsure = not_above(gap_of_best, splat(np.float32(0), _TILE)) & ((1 << width) - 1)
            while unsure:
                t = trailing_zeros(unsure)
                found[t] = nearest_center(x, rows[at + t], centers)
                unsure &= unsure - 1
            for t in range(width):
                i, new = get(rows, at + t), get(found, t)
                old = get(labels, i)
                put(gaps, i, get(found_gaps, t))
                put(labels, i, new)
                put(moves, 2 * n_moves, i)
                put(moves, 2 * n_moves + 1, old)
                n_moves += new != old
    return n_moves, n_seen * len(centers)
