"""A row's several nearest centres, in order.

`by_filter` takes the shapes that `yinyang` does, and has its tables, scores and bounds. It scores every
centre once, and measures them from the least score on, until a score exceeds the upper bound of the last
centre that is wanted. `by_definition` takes the other shapes, whose distances cost little.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.codes import FEW, Encoded, encode, make_room, make_values, to_frame
from dkmeans.kernels.search.dots import PANEL, ROW_OFFSET, ROWS
from dkmeans.kernels.search.hamerly import DOWN, LARGEST_NORM
from dkmeans.kernels.search.pieces import NEXT, STOP, rows_of
from dkmeans.kernels.search.queues import fetch_rows
from dkmeans.kernels.search.yinyang import FALSE_ALARM, Table, bounds_of, is_nearer, measure, score_tile
from dkmeans.kernels.simd import (
    aligned,
    differing,
    get,
    greater,
    if_less,
    lane,
    least,
    leasts,
    lesser,
    load,
    not_above,
    put,
    splat,
    sqrt,
    to_bits,
    trailing_zeros,
)

_TOGETHER = 48  # rows that share the loading of a panel; a multiple of ROWS and of FEW
_ACROSS = 16  # rows that `by_definition` has across the lanes
_BEYOND = np.iinfo(np.int64).max  # exceeds the bits of any distance, which have the order of their values
_INF, _ZERO = np.float32(np.inf), np.float32(0)


class Batch(NamedTuple):
    """Room for the rows that are scored together."""

    values: Array  # the rows in the frame
    encoded: Encoded
    numbers: Array  # 0, 1, 2 and so on
    no_slots: Array  # -1 for each row, as none has a centre yet
    scores: Array  # (panels, rows, PANEL)
    lowest: Array  # (rows, panels padded to 8): the least score in each panel
    queue: Array  # the rows that come next, to be fetched meanwhile


class Ranking(NamedTuple):
    """One row's nearest centres so far, the nearest first, with bounds on its distances from them."""

    centers: Array
    lows: Array
    highs: Array


@inner
def _score_all(x: Array, first: int, n: int, shift: Array, table: Table, batch: Batch) -> None:
    """Score every centre for the `n` rows from `first` on."""
    for r in range(n):
        to_frame(x, first + r, shift, batch.values, r)
        put(batch.queue, r, min(first + n + r, len(x) - 1))
    for r in range(0, n, FEW):
        encode(
            batch.values, batch.numbers, r, min(r + FEW, n), table.coded, ROW_OFFSET, table.eps, batch.encoded
        )
    n_panels, stride = len(table.panels), batch.lowest.shape[1]
    for p in range(n_panels):
        fetch_rows(x, batch.queue, p * n // n_panels, (p + 1) * n // n_panels)
        for r in range(0, n, ROWS):
            tile = batch.scores[p, r:]
            score_tile(table, p, x.shape[1], batch.encoded, batch.no_slots, batch.numbers, r, tile)
            lowest = leasts(tile, ROWS, PANEL)
            for t in range(ROWS):
                put(batch.lowest, (r + t) * stride + p, lane(lowest, t))


@inner
def _take_least(batch: Batch, r: int) -> tuple[int, Any]:
    """Strike out row r's least score, and return its slot and the lower bound that follows from it."""
    stride, lowest = batch.lowest.shape[1], splat(_INF, 8)
    for p in range(0, stride, 8):
        lowest = lesser(load(batch.lowest, r * stride + p, 8), lowest)
    score, p = least(lowest), 0
    for some in range(0, stride, 8):  # without a branch, which could not be predicted
        found = not_above(load(batch.lowest, r * stride + some, 8), splat(score, 8))
        p = some + trailing_zeros(found) if found else p
    start = (p * _TOGETHER + r) * PANEL
    place = trailing_zeros(not_above(load(batch.scores, start, PANEL), splat(score, PANEL)))
    put(batch.scores, start + place, _INF)
    put(batch.lowest, r * stride + p, least(load(batch.scores, start, PANEL)))
    return p * PANEL + place, sqrt(greater(score, _ZERO)) * DOWN


@inner
def _insert(x: Array, i: int, table: Table, k: int, square: Any, ranking: Ranking, n_measured: int) -> None:
    """Give centre k, which was measured as `square`, its place in row i's ranking, if it has one."""
    centers, lows, highs = ranking
    low, high = bounds_of(square, table, k)
    at = min(n_measured, len(centers) - 1)  # the last place takes those that fall out
    while at and not low > get(highs, at - 1):
        if not (high < get(lows, at - 1) or is_nearer(x, i, table, k, get(centers, at - 1))):
            break
        put(centers, at, get(centers, at - 1))
        put(lows, at, get(lows, at - 1))
        put(highs, at, get(highs, at - 1))
        at -= 1
    put(centers, at, k)
    put(lows, at, low)
    put(highs, at, high)


@inner
def _rank_row(x: Array, i: int, table: Table, batch: Batch, r: int, ranking: Ranking) -> int:
    """Rank row i, which is row r of the batch, and return the number of centres that were measured."""
    n_centers, n_wanted = len(table.center_of), len(ranking.centers) - 1
    has_scores = get(batch.encoded.terms, r) < LARGEST_NORM and table.floor < _INF  # else they might overflow
    for n_measured in range(n_centers):
        slot = n_measured
        if has_scores:
            slot, bound = _take_least(batch, r)
            if n_measured >= n_wanted and bound > get(ranking.highs, n_wanted - 1):
                return n_measured
        k = get(table.center_of, slot)
        _insert(x, i, table, k, measure(batch.values, r, table, k), ranking, n_measured)
    return n_centers


@parallel
def by_filter(task: int, pieces: Array, like: Array, shift: Array, table: Table, out: Array) -> None:
    """Write the nearest centres of one piece's rows to `out`, which is (wanted, rows), the nearest first.

    It stops early as `yinyang.assign` does. Of `like`, only the type and the width count.
    """
    piece = pieces[task]
    if piece[NEXT] == piece[STOP]:
        return
    x, n_wanted, n_panels = rows_of(piece, like), len(out), len(table.panels)
    numbers, bounds = np.empty((3, _TOGETHER), np.int32), np.empty((2, n_wanted + 1), np.float32)
    batch = Batch(
        values=make_values(_TOGETHER, x.shape[1]),
        encoded=make_room(_TOGETHER, x.shape[1], table.coded),
        numbers=numbers[0],
        no_slots=numbers[1],
        scores=aligned(n_panels * _TOGETHER * PANEL).reshape(n_panels, _TOGETHER, PANEL),
        lowest=np.empty((_TOGETHER, (n_panels + 7) & -8), np.float32),
        queue=numbers[2],
    )
    batch.lowest.fill(_INF)
    for r in range(_TOGETHER):
        batch.numbers[r], batch.no_slots[r] = r, -1
    ranking = Ranking(np.empty(n_wanted + 1, np.int32), bounds[0], bounds[1])
    n_scored = n_false = 0
    while piece[NEXT] < len(x) and not (table.coded and FALSE_ALARM * n_false > n_scored):
        first, n = piece[NEXT], min(_TOGETHER, len(x) - piece[NEXT])
        _score_all(x, first, n, shift, table, batch)
        for r in range(n):
            n_false += _rank_row(x, first + r, table, batch, r, ranking) - n_wanted
            for at in range(n_wanted):
                put(out, at * out.shape[1] + first + r, get(ranking.centers, at))
        piece[NEXT], n_scored = first + n, n_scored + n * len(table.center_of)


@inner
def _offer(distances: Any, k: int, best: Array, chosen: Array) -> None:
    """Give centre k its place in the rankings of _ACROSS rows, after any centre that is as near.

    `best` and `chosen` are (wanted, _ACROSS): the bits of the distances, and their centres.
    """
    at, new = best.size - _ACROSS, splat(k, _ACROSS)
    here = load(best, at, _ACROSS)
    if not differing(lesser(distances, here), here):
        return
    while at:  # from the last place to the first, without a branch for any row
        before, theirs = load(best, at - _ACROSS, _ACROSS), load(chosen, at - _ACROSS, _ACROSS)
        ours = if_less(distances, here, new, load(chosen, at, _ACROSS))
        put(best, at, if_less(distances, before, before, lesser(distances, here)))
        put(chosen, at, if_less(distances, before, theirs, ours))
        at, here = at - _ACROSS, before
    put(best, 0, lesser(distances, here))
    put(chosen, 0, if_less(distances, here, new, load(chosen, 0, _ACROSS)))


@parallel
def by_definition(task: int, pieces: Array, like: Array, centers: Array, offsets: Array, out: Array) -> None:
    """Do what `by_filter` does, by working out every distance."""
    x, d = rows_of(pieces[task], like), like.shape[1]
    best, chosen = np.empty((len(out), _ACROSS), np.int64), np.empty((len(out), _ACROSS), np.int64)
    tile = np.empty((d, _ACROSS))
    for first in range(pieces[task, NEXT], len(x), _ACROSS):
        n = min(_ACROSS, len(x) - first)
        for t in range(_ACROSS):  # copies of a row fill the last tile
            for j in range(d):
                put(tile, j * _ACROSS + t, get(x, (first + min(t, n - 1)) * d + j))
        best.fill(_BEYOND)
        for k in range(len(centers)):
            distances = splat(0.0, _ACROSS)
            for j in range(d):
                difference = load(tile, j * _ACROSS, _ACROSS) - splat(get(centers, k * d + j), _ACROSS)
                distances = distances + difference * difference
            _offer(to_bits(distances + splat(get(offsets, k), _ACROSS)), k, best, chosen)
        for at in range(len(out)):
            for t in range(n):
                put(out, at * out.shape[1] + first + t, get(chosen, at * _ACROSS + t))
