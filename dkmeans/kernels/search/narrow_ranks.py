"""What `ranks` finds, for few columns or few centres: with rows across the lanes.

A *key* is a float32 lower bound on a centre's cost, whose last bits give way to the centre's number. So
keeping the least keys takes only minima and maxima. The definition then confirms their order, and that the
next key is out of reach. A row for which it does not is ranked by the definition alone.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.distances import squared_distance
from dkmeans.kernels.search.hamerly import LARGEST_NORM, TILE, fill_tile
from dkmeans.kernels.search.pairs import PAIRS, pair_distances
from dkmeans.kernels.search.pieces import NEXT, rows_of
from dkmeans.kernels.search.ranks import SPARE
from dkmeans.kernels.simd import (
    aligned,
    differing,
    from_word,
    get,
    if_less,
    lesser,
    load,
    muladd,
    put,
    splat,
    to_bits,
    to_word,
)

_ACROSS = 16  # rows that `_by_definition` has across the lanes
_BEYOND = np.iinfo(np.int64).max  # exceeds the bits of any distance, which have the order of their values
_NO_KEY = np.float32(np.inf).view(np.int32)


@inner
def _key(score: Any, k: int, mask: int) -> Any:
    return to_word(score) & splat(np.int32(~mask), TILE) | splat(np.int32(k), TILE)


@inner
def _in_order(a: Any, b: Any) -> tuple[Any, Any]:
    return lesser(a, b), if_less(a, b, b, a)


@inner
def _least_keys(tile: Array, doubled: Array, norms: Array, eps: Any, mask: int, keys: Array) -> None:
    """Write the least keys of a tile's rows in order. If a row's scores might overflow, its keys are zero."""
    d, norm = doubled.shape[1], splat(np.float32(0), TILE)
    for j in range(d):
        norm = muladd(load(tile, j * TILE, TILE), load(tile, j * TILE, TILE), norm)
    base, none = norm * splat(np.float32(1) - eps - eps, TILE), splat(np.int32(0), TILE)
    for at in range(0, keys.size, TILE):
        put(keys, at, splat(_NO_KEY, TILE))
    for k in range(0, len(norms), 4):
        s0, s1 = base + splat(get(norms, k), TILE), base + splat(get(norms, k + 1), TILE)
        s2, s3 = base + splat(get(norms, k + 2), TILE), base + splat(get(norms, k + 3), TILE)
        for j in range(d):
            column = load(tile, j * TILE, TILE)
            s0 = muladd(column, splat(get(doubled, k * d + j), TILE), s0)
            s1 = muladd(column, splat(get(doubled, (k + 1) * d + j), TILE), s1)
            s2 = muladd(column, splat(get(doubled, (k + 2) * d + j), TILE), s2)
            s3 = muladd(column, splat(get(doubled, (k + 3) * d + j), TILE), s3)
        a, b, c, e = _key(s0, k, mask), _key(s1, k + 1, mask), _key(s2, k + 2, mask), _key(s3, k + 3, mask)
        last = load(keys, keys.size - TILE, TILE)
        if not differing(lesser(lesser(lesser(a, b), lesser(c, e)), last), last):
            continue
        for at in range(0, keys.size, TILE):  # each place keeps the least, and hands the others down
            kept, a = _in_order(load(keys, at, TILE), a)
            kept, b = _in_order(kept, b)
            kept, c = _in_order(kept, c)
            kept, e = _in_order(kept, e)
            put(keys, at, kept)
    for at in range(0, keys.size, TILE):
        put(keys, at, if_less(norm, splat(LARGEST_NORM, TILE), load(keys, at, TILE), none))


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


@inner
def _by_definition(
    x: Array, rows: Array, centers: Array, offsets: Array, room: Any, labels: Array, squares: Array
) -> None:
    """Rank up to _ACROSS rows by working out every distance."""
    (tile, best, chosen), d = room, x.shape[1]
    for t in range(_ACROSS):  # copies of a row fill the tile
        for j in range(d):
            put(tile, j * _ACROSS + t, get(x, get(rows, min(t, len(rows) - 1)) * d + j))
    for at in range(best.size):
        put(best, at, _BEYOND)
    for k in range(len(centers)):
        distances = splat(0.0, _ACROSS)
        for j in range(d):
            difference = load(tile, j * _ACROSS, _ACROSS) - splat(get(centers, k * d + j), _ACROSS)
            distances = distances + difference * difference
        _offer(to_bits(distances + splat(get(offsets, k), _ACROSS)), k, best, chosen)
    for t in range(len(rows)):
        for at in range(len(best)):
            labels[rows[t], at] = chosen[at, t]
            squares[rows[t], at] = squared_distance(x, rows[t], centers, chosen[at, t])


@parallel
def rank(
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
    labels: Array,
    squares: Array,
) -> None:
    """Do what `ranks.rank` does, with the tables of `hamerly.assign`."""
    x, d, n_wanted = rows_of(pieces[task], like), like.shape[1], labels.shape[1]
    mask, scale = 3, np.float64(shift[d])
    while mask < len(norms) - 1:
        mask += mask + 1
    tile, keys = aligned(d * TILE), aligned((n_wanted + 1) * TILE).view(np.int32)
    row_starts, starts = np.empty(TILE, np.int64), np.empty((TILE * n_wanted + PAIRS, 2), np.int64)
    found, unsure, n_unsure = np.empty(len(starts)), np.empty(TILE + _ACROSS, np.int64), 0
    best = np.empty((2, n_wanted, _ACROSS), np.int64)
    room = np.empty((d, _ACROSS)), best[0], best[1]
    for first in range(pieces[task, NEXT], len(x), TILE):
        n = min(TILE, len(x) - first)
        for t in range(TILE):  # copies of a row fill the last tile
            put(row_starts, t, (first + min(t, n - 1)) * d)
        fill_tile(x, row_starts, shift, tile)
        _least_keys(tile, doubled, norms, eps, mask, keys)
        for t in range(n):
            for at in range(n_wanted):
                k, pair = min(get(keys, at * TILE + t) & mask, len(centers) - 1), t * n_wanted + at
                put(labels, first * n_wanted + pair, k)
                put(starts, 2 * pair, (first + t) * d)
                put(starts, 2 * pair + 1, k * d)
        pair_distances(x, centers, starts, n * n_wanted, found)
        for t in range(n):
            cost, is_sure = -1.0, True
            for pair in range(t * n_wanted, (t + 1) * n_wanted):
                put(squares, first * n_wanted + pair, get(found, pair))
                before, cost = cost, get(found, pair) + get(offsets, get(labels, first * n_wanted + pair))
                is_sure &= before < cost
            next_key = from_word(np.int32(get(keys, n_wanted * TILE + t) & ~mask))
            put(unsure, n_unsure, first + t)
            n_unsure += not (is_sure & (next_key > ((np.sqrt(cost) * scale + floor) * SPARE) ** 2))
        while n_unsure >= (_ACROSS if first + TILE < len(x) else 1):
            stop, n_unsure = n_unsure, max(0, n_unsure - _ACROSS)
            _by_definition(x, unsure[n_unsure:stop], centers, offsets, room, labels, squares)
