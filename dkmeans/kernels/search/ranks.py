"""A row's several nearest centres and its distances from them, for wide rows and many centres.

Every centre gets `yinyang`'s score, which is a lower bound on its cost: the squared distance plus the offset.
The definition is worked out in two rounds: for the centres with about the least scores, and then for any
other whose score is within the reach of the last place. docs/internals/rounding-bound.md has the proof.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.codes import FEW, Encoded, encode, make_room, make_values, to_frame
from dkmeans.kernels.search.dots import PANEL, ROW_OFFSET, ROWS
from dkmeans.kernels.search.hamerly import LARGEST_NORM
from dkmeans.kernels.search.pairs import PAIRS, pair_distances
from dkmeans.kernels.search.pieces import NEXT, STOP, rows_of
from dkmeans.kernels.search.queues import fetch_rows
from dkmeans.kernels.search.yinyang import FALSE_ALARM, Table, score_tile
from dkmeans.kernels.simd import (
    aligned,
    count_ones,
    get,
    if_less,
    least,
    lesser,
    load,
    not_above,
    put,
    splat,
    trailing_zeros,
)

_TOGETHER = 48  # rows that share the loading of a panel; a multiple of ROWS and of FEW
_STRIDE = (_TOGETHER + 1) * PANEL  # between a row's scores in two panels, which then use all the cache's sets
_SORTED = 16  # so many candidates are sorted without a branch
SPARE = 1 + 2.0**-18  # outweighs the roundings of a reach
_INF, _LARGEST = np.float32(np.inf), np.finfo(np.float32).max


class Batch(NamedTuple):
    """Room for the rows that are scored together."""

    values: Array  # the rows in the frame
    encoded: Encoded
    numbers: Array  # 0, 1, 2 and so on
    no_slots: Array  # -1 for each row, as none has a centre yet
    scores: Array  # (panels, rows, PANEL)
    queue: Array  # the rows that come next, to be fetched meanwhile
    minima: Array  # of one row's scores, in disjoint sets of slots
    limits: Array  # (2, rows): a round takes the scores above the first and up to the second


class Candidates(NamedTuple):
    """Room for the pairs of a row and a centre whose distances are wanted."""

    ends: Array  # by row of the batch
    labels: Array
    starts: Array  # as `pair_distances` takes them
    squares: Array
    costs: Array  # of one row's pairs
    words: Array  # (panels, 2): a panel that has candidates of one row, and a bit for each


@inner
def _score_all(x: Array, first: int, n: int, shift: Array, table: Table, batch: Batch) -> None:
    """Score every centre for the `n` rows from `first` on. A row whose scores might overflow gets zeros."""
    for r in range(n):
        to_frame(x, first + r, shift, batch.values, r)
        put(batch.queue, r, min(first + n + r, len(x) - 1))
    for r in range(0, n, FEW):
        encode(
            batch.values, batch.numbers, r, min(r + FEW, n), table.coded, ROW_OFFSET, table.eps, batch.encoded
        )
    n_panels = len(table.panels)
    for p in range(n_panels):
        fetch_rows(x, batch.queue, p * n // n_panels, (p + 1) * n // n_panels)
        for r in range(0, n, ROWS):
            tile = batch.scores[p, r:]
            score_tile(table, p, x.shape[1], batch.encoded, batch.no_slots, batch.numbers, r, tile)
    for r in range(n):
        if not (get(batch.encoded.terms, r) < LARGEST_NORM and table.floor < _INF):
            for slot in range(n_panels * PANEL):
                batch.scores[slot // PANEL, r, slot % PANEL] = 0 if slot < len(table.center_of) else _INF


@inner
def _enough(batch: Batch, r: int, n_wanted: int) -> Any:
    """Return a score that `n_wanted` of row r's do not exceed, and few more: one of its sets' minima."""
    minima, n_sets = batch.minima, len(batch.minima) // PANEL
    for own in range(n_sets):
        lowest = splat(_INF, PANEL)
        for p in range(own, len(batch.scores), n_sets):
            lowest = lesser(load(batch.scores, p * _STRIDE + r * PANEL, PANEL), lowest)
        put(minima, own * PANEL, lowest)
    found, one, zero = splat(_INF, PANEL), splat(np.int32(1), PANEL), splat(np.int32(0), PANEL)
    for first in range(0, len(minima), PANEL):
        some, n_up_to = load(minima, first, PANEL), splat(np.int32(len(minima)), PANEL)
        for at in range(len(minima)):
            n_up_to = n_up_to - if_less(some, splat(get(minima, at), PANEL), one, zero)
        found = if_less(n_up_to, splat(np.int32(n_wanted), PANEL), found, lesser(some, found))
    return least(found)


@inner
def _list(batch: Batch, r: int, pairs: Candidates, count: int) -> int:
    """Add the slots whose scores lie between row r's limits to `count` labels, and return the new count."""
    low, high = splat(get(batch.limits, r), PANEL), splat(get(batch.limits, _TOGETHER + r), PANEL)
    n_words = 0
    for p in range(len(batch.scores)):  # without a branch, which could not be predicted
        scores = load(batch.scores, p * _STRIDE + r * PANEL, PANEL)
        bits = not_above(scores, high) & ~not_above(scores, low)
        put(pairs.words, 2 * n_words, p * PANEL)
        put(pairs.words, 2 * n_words + 1, bits)
        n_words += bits != 0
    for word in range(n_words):
        first, bits, at = get(pairs.words, 2 * word), get(pairs.words, 2 * word + 1), count
        count += count_ones(bits)
        while at < count:
            for _ in range(4):  # any that are too many are overwritten
                put(pairs.labels, at, first + trailing_zeros(bits))
                bits, at = bits & (bits - 1), at + 1
    return count


@inner
def _insert(k: int, square: float, offsets: Array, labels: Array, squares: Array, top: int, at: int) -> None:
    """Put centre k in its place in the ranking that begins at `top`, moving those before `at` down."""
    cost = square + get(offsets, k)
    while at > top and _is_before(cost, k, offsets, labels, squares, at - 1):
        put(labels, at, get(labels, at - 1))
        put(squares, at, get(squares, at - 1))
        at -= 1
    put(labels, at, k)
    put(squares, at, square)


@inner
def _is_before(cost: float, k: int, offsets: Array, labels: Array, squares: Array, at: int) -> bool:
    other = get(squares, at) + get(offsets, get(labels, at))
    return cost < other or (cost == other and k < get(labels, at))


@inner
def _sort_few(pairs: Candidates, first: int, n: int, offsets: Array, labels: Array, squares: Array) -> bool:
    """Write some pairs to `labels` and `squares` in order, by counting. Return whether none tied."""
    put(pairs.costs, 0, splat(np.inf, _SORTED))
    for at in range(n):
        put(pairs.costs, at, get(pairs.squares, first + at) + get(offsets, get(pairs.labels, first + at)))
    costs, taken = load(pairs.costs, 0, _SORTED), 0
    for at in range(n):
        place = count_ones(not_above(costs, splat(get(pairs.costs, at), _SORTED))) - 1
        put(labels, place, get(pairs.labels, first + at))
        put(squares, place, get(pairs.squares, first + at))
        taken |= 1 << place
    return taken == (1 << n) - 1


@inner
def _take_round(
    x: Array, first: int, n: int, table: Table, batch: Batch, pairs: Candidates, is_first: bool, out: Any
) -> int:
    """Rank the centres between the limits of a batch's rows, and return their number.

    `out` has the rankings' labels and squared distances, and room for _SORTED of each.
    """
    (labels, squares, few_labels, few_squares), d = out, x.shape[1]
    n_wanted, stop, n_pairs = labels.shape[1], 0, 0
    while stop < n:
        start, count = stop, 0
        while stop < n and count + len(table.center_of) + PANEL <= len(pairs.labels):
            before, count = count, _list(batch, stop, pairs, count)
            for at in range(before, count):
                k = get(table.center_of, get(pairs.labels, at))
                put(pairs.labels, at, k)
                put(pairs.starts, 2 * at, (first + stop) * d)
                put(pairs.starts, 2 * at + 1, k * d)
            put(pairs.ends, stop, count)
            stop += 1
        pair_distances(x, table.centers, pairs.starts, count, pairs.squares)
        n_pairs, end = n_pairs + count, 0
        for r in range(start, stop):
            top, begin, end = (first + r) * n_wanted, end, get(pairs.ends, r)
            are_few = is_first and end - begin <= _SORTED
            if are_few and _sort_few(pairs, begin, end - begin, table.offsets, few_labels, few_squares):
                for at in range(n_wanted):
                    put(labels, top + at, get(few_labels, at))
                    put(squares, top + at, get(few_squares, at))
                continue
            for at in range(begin, end):
                k, square, last = get(pairs.labels, at), get(pairs.squares, at), top + n_wanted - 1
                if is_first and at - begin < n_wanted:
                    _insert(k, square, table.offsets, labels, squares, top, top + at - begin)
                elif _is_before(square + get(table.offsets, k), k, table.offsets, labels, squares, last):
                    _insert(k, square, table.offsets, labels, squares, top, last)
    return n_pairs


@parallel
def rank(
    task: int, pieces: Array, like: Array, shift: Array, table: Table, labels: Array, squares: Array
) -> None:
    """Write the nearest centres of one piece's rows and their squared distances, both as (rows, wanted).

    It stops early as `yinyang.assign` does. Of `like`, only the type and the width count.
    """
    piece = pieces[task]
    if piece[NEXT] == piece[STOP]:
        return
    x, n_wanted, n_panels = rows_of(piece, like), labels.shape[1], len(table.panels)
    numbers, scale = np.empty((4, _TOGETHER), np.int32), np.float64(shift[-1])
    batch = Batch(
        values=make_values(_TOGETHER, x.shape[1]),
        encoded=make_room(_TOGETHER, x.shape[1], table.coded),
        numbers=numbers[0],
        no_slots=numbers[1],
        scores=aligned(n_panels * _STRIDE).reshape(n_panels, _TOGETHER + 1, PANEL),
        queue=numbers[2],
        minima=aligned(min(-(-4 * n_wanted // PANEL), n_panels) * PANEL),
        limits=np.empty((2, _TOGETHER), np.float32),
    )
    for r in range(_TOGETHER):
        batch.numbers[r], batch.no_slots[r] = r, -1
    room = (n_panels + 1) * PANEL + _TOGETHER * _SORTED
    pairs = Candidates(
        ends=numbers[3],
        labels=np.empty(room, np.int32),
        starts=np.empty((room + PAIRS, 2), np.int64),
        squares=np.empty(room + PAIRS),
        costs=np.empty(_SORTED),
        words=np.empty((n_panels, 2), np.int64),
    )
    out = labels, squares, np.empty(_SORTED, np.int32), np.empty(_SORTED)
    n_scored = n_false = 0
    while piece[NEXT] < len(x) and not (table.coded and FALSE_ALARM * n_false > n_scored):
        first, n = piece[NEXT], min(_TOGETHER, len(x) - piece[NEXT])
        _score_all(x, first, n, shift, table, batch)
        for round_ in range(2):
            for r in range(n):
                if round_ == 0:
                    low, high = -_INF, _enough(batch, r, n_wanted)
                else:
                    cost = squares[first + r, -1] + table.offsets[labels[first + r, -1]]
                    reach = ((np.sqrt(cost) * scale + table.floor) * SPARE) ** 2
                    low, high = batch.limits[1, r], np.float32(min(reach, _LARGEST))
                batch.limits[0, r], batch.limits[1, r] = low, high
            n_false += round_ * _take_round(x, first, n, table, batch, pairs, round_ == 0, out)
        piece[NEXT], n_scored = first + n, n_scored + n * len(table.center_of)
