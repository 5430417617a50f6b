"""Nearest centres for few columns or few centres: rows across the lanes, and one bound per row.

That bound is the row's *gap*: at least how much farther than its own centre every other one is. The rounding
bound is proved in docs/internals/rounding-bound.md.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.distances import nearest_center
from dkmeans.kernels.search.pieces import FIRST, N_DISTANCES, N_MOVES, NEXT, rows_of
from dkmeans.kernels.search.queues import WORD, drop_head, enqueue, fetch_rows
from dkmeans.kernels.simd import (
    CAN_PERMUTE,
    LANES,
    aligned,
    differing,
    gather,
    get,
    greater,
    if_less,
    lesser,
    load,
    load_columns,
    muladd,
    narrow,
    not_above,
    permute,
    put,
    splat,
    sqrt,
    to_int64,
    trailing_zeros,
)

UP, DOWN = np.float32(1 + 2.0**-21), np.float32(1 - 2.0**-21)  # outweigh the roundings of a bound
LARGEST_NORM = np.float32(2.0**120)  # below it no score overflows
TILE = (2 if LANES == 8 else 4) * LANES  # rows that are scored together; AVX2 has half as many registers
_AHEAD = 64  # a row is fetched this many rows before its turn
_QUEUE = 1024  # rows that are taken from the queue before its space is used again
_UNSURE = np.int32(-2)  # differs from every label
_ZERO, _ONE = np.float32(0), np.float32(1)


@inner
def _find_losses(drifts: Array, losses: Array) -> None:
    """Write the gap that each centre's rows lose: its own drift, and the largest of the others'."""
    most = next_most = _ZERO
    for k in range(len(drifts)):
        most, next_most = max(most, get(drifts, k)), max(next_most, min(most, get(drifts, k)))
    for k in range(len(drifts)):
        put(losses, k, get(drifts, k) + (next_most if get(drifts, k) == most else most))


@inner
def _losses_of(losses: Array, labels: Array, i: int) -> Any:
    """Return the losses of LANES rows. A table that fits two registers is looked up in them."""
    if CAN_PERMUTE and len(losses) == 2 * LANES:
        picks = load(labels, i, LANES)
        low, high = permute(load(losses, 0, LANES), picks), permute(load(losses, LANES, LANES), picks)
        return if_less(picks, splat(np.int32(LANES), LANES), low, high)
    return gather(losses, labels, i, 0)


@inner
def _spend_gaps(gaps: Array, labels: Array, losses: Array, start: int) -> int:
    """Take the losses off the gaps of WORD rows, and return a bit for each row that has none left."""
    spent = 0
    for t in range(0, WORD, LANES):
        gap = (load(gaps, start + t, LANES) - _losses_of(losses, labels, start + t)) * splat(DOWN, LANES)
        put(gaps, start + t, gap)
        spent |= not_above(gap, splat(_ZERO, LANES)) << t
    return spent


@inner
def fill_tile(x: Array, starts: Array, shift: Array, tile: Array) -> None:
    """Centre and rescale TILE rows into `tile`, one column after another."""
    d = x.shape[1]
    factor = splat(get(shift, d), LANES)
    for at in range(0, TILE, LANES):
        for j in range(0, d - 3, 4):
            a, b, c, e = load_columns(x, starts, at, j)
            put(tile, j * TILE + at, narrow((a - splat(get(shift, j), LANES)) * factor))
            put(tile, (j + 1) * TILE + at, narrow((b - splat(get(shift, j + 1), LANES)) * factor))
            put(tile, (j + 2) * TILE + at, narrow((c - splat(get(shift, j + 2), LANES)) * factor))
            put(tile, (j + 3) * TILE + at, narrow((e - splat(get(shift, j + 3), LANES)) * factor))
        for j in range(d & ~3, d):
            a = gather(x, starts, at, j)
            put(tile, j * TILE + at, narrow((a - splat(get(shift, j), LANES)) * factor))


@inner
def _rank(score: Any, k: int, best: Any, second: Any, label: Any) -> tuple[Any, Any, Any]:
    label = if_less(score, best, splat(np.int32(k), TILE), label)
    return lesser(score, best), lesser(greater(score, best), second), label


@inner
def _two_best(
    tile: Array, doubled: Array, norms: Array, x: Array, queue: Array, ahead: int, stop: int
) -> tuple[Any, Any, Any]:
    """Return each row's two least scores, and the centre of the least.

    Meanwhile it fetches the rows `queue[ahead:stop]`.
    """
    d = doubled.shape[1]
    best = second = splat(np.float32(np.inf), TILE)
    label = splat(np.int32(0), TILE)
    share = (4 * TILE - 1) // len(norms) + 1
    for k in range(0, len(norms), 4):
        fetch_rows(x, queue, ahead, min(stop, ahead + share))
        ahead += share
        s0, s1 = splat(get(norms, k), TILE), splat(get(norms, k + 1), TILE)
        s2, s3 = splat(get(norms, k + 2), TILE), splat(get(norms, k + 3), TILE)
        for j in range(d):
            column = load(tile, j * TILE, TILE)
            s0 = muladd(column, splat(get(doubled, k * d + j), TILE), s0)
            s1 = muladd(column, splat(get(doubled, (k + 1) * d + j), TILE), s1)
            s2 = muladd(column, splat(get(doubled, (k + 2) * d + j), TILE), s2)
            s3 = muladd(column, splat(get(doubled, (k + 3) * d + j), TILE), s3)
        best, second, label = _rank(s0, k, best, second, label)
        best, second, label = _rank(s1, k + 1, best, second, label)
        best, second, label = _rank(s2, k + 2, best, second, label)
        best, second, label = _rank(s3, k + 3, best, second, label)
    return best, second, label


@inner
def _gap(tile: Array, best: Any, second: Any, eps: Any, floor: Any) -> Any:
    """Return a lower bound on how much farther than the best centre every other one is, or zero."""
    norm = zero = splat(_ZERO, TILE)
    for at in range(0, len(tile), TILE):
        column = load(tile, at, TILE)
        norm = muladd(column, column, norm)
    base = norm * splat(_ONE - eps, TILE)
    lower = sqrt(greater(second + base, zero)) * splat(DOWN, TILE)
    upper = greater(best + base, zero) + norm * splat(np.float32(7) * eps, TILE)
    upper = (sqrt(upper * splat(_ONE + np.float32(5) * eps, TILE)) + splat(floor, TILE)) * splat(UP, TILE)
    return if_less(norm, splat(LARGEST_NORM, TILE), greater(lower - upper, zero), zero)


@inner
def _changes(found: Array, labels: Array, queue: Array, head: int) -> int:
    """Return a bit for each row of the tile whose label is not the one found."""
    changed = 0
    for t in range(0, TILE, LANES):
        changed |= differing(load(found, t, LANES), gather(labels, queue, head + t, 0)) << t
    return changed


@kernel
def make_table(centers: Array, offsets: Array, shift: Array, eps: float) -> tuple[Array, Array, bool]:
    """Return the `doubled` and `norms` that `assign` takes, and whether all centres fit the frame.

    They are -2 c and (1 - eps) (|c|^2 + offset) in the frame, padded with centres that always lose.
    """
    size, d = (len(centers) + 3) & -4, centers.shape[1]
    require(len(shift) == d + 1 and len(offsets) == len(centers))
    doubled, norms = np.zeros((size, d), np.float32), np.full(size, np.inf, np.float32)
    fits = True
    for k in range(len(centers)):
        norm = offsets[k] * shift[d] * shift[d]
        for j in range(d):
            value = np.float32((centers[k, j] - shift[j]) * shift[d])
            doubled[k, j] = -2 * value
            norm += np.float64(value) * value
        norms[k] = norm * (1 - eps)
        fits &= bool(norm < LARGEST_NORM)
    return doubled, norms, fits


@parallel
def assign(
    task: int,
    pieces: Array,
    like: Array,
    centers: Array,
    offsets: Array,
    shift: Array,
    doubled: Array,
    norms: Array,
    eps: Any,
    floor: Any,
    drifts: Array,
    labels: Array,
    gaps: Array,
    all_moves: Array,
) -> None:
    """Update the `labels` and `gaps` of one piece's rows, and list those that change, as `pieces` describes.

    `shift` ends with the scale, and `doubled` and `norms` are from `make_table`. `eps` and `floor` bound the
    filter's error from rounding and from underflow. A gap shrinks with the centres' `drifts`, and a row is
    looked at only when its gap is used up; an empty `drifts` means that there are no gaps yet.
    """
    piece = pieces[task]
    x, scanned, moves = rows_of(piece, like), piece[FIRST], all_moves[piece[FIRST] + task :]
    n, d = x.shape
    queue, starts = np.empty(_QUEUE + _AHEAD + 2 * TILE + WORD, np.int32), np.empty(TILE, np.int64)
    tile, found, found_gaps = aligned(d * TILE), np.empty(TILE, np.int32), np.empty(TILE, np.float32)
    losses = np.empty(max(len(drifts), 2 * LANES), np.float32)
    _find_losses(drifts, losses)
    n_moves = n_seen = head = tail = 0
    while True:
        while tail - head < _AHEAD + TILE and scanned < n:
            if n - scanned < WORD:  # the last few rows are always looked at
                spent = (1 << (n - scanned)) - 1
            else:
                spent = _spend_gaps(gaps, labels, losses, scanned) if len(drifts) else -1
            tail = enqueue(queue, tail, scanned, spent)
            scanned += WORD
        if head >= tail:
            piece[NEXT], piece[N_MOVES], piece[N_DISTANCES] = n, n_moves, n_seen * len(centers)
            return
        for t in range(tail, head + TILE):  # copies of a row fill the last tile
            put(queue, t, get(queue, head))

        put(starts, 0, to_int64(load(queue, head, TILE)) * splat(d, TILE))
        fill_tile(x, starts, shift, tile)
        ahead = head + _AHEAD
        best, second, label = _two_best(tile, doubled, norms, x, queue, ahead, min(tail, ahead + TILE))
        gap = _gap(tile, best, second, eps, floor)
        put(found, 0, if_less(splat(_ZERO, TILE), gap, label, splat(_UNSURE, TILE)))
        put(found_gaps, 0, gap)
        for t in range(TILE):
            put(gaps, get(queue, head + t), get(found_gaps, t))

        width = min(TILE, tail - head)
        changed = _changes(found, labels, queue, head) & ~(-2 << (width - 1))
        while changed:
            t = trailing_zeros(changed)
            changed &= changed - 1
            i = get(queue, head + t)
            old = get(labels, i)
            new = nearest_center(x, i, centers, offsets) if get(found, t) == _UNSURE else get(found, t)
            put(labels, i, new)
            put(moves, 2 * n_moves, i)
            put(moves, 2 * n_moves + 1, old)
            n_moves += new != old
        n_seen += width
        head += width
        if head >= _QUEUE:
            head, tail = 0, drop_head(queue, head, tail)
