"""Nearest centres for wide rows: centres across the lanes, and a bound per group of them.

Centres lie in *slots*, ordered so that a group's are near each other. A row keeps an upper bound on its
distance from its own centre and, for each group, a lower bound on that from the group's others. Where that
fails, the filter gives a lower bound for each centre of the group, and the few that it leaves are measured.
Rows wait until there are enough to share the loading of a panel. docs/rounding-bound.md has the proofs.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.codes import encode, n_words, to_frame
from dkmeans.kernels.distances import quick_distance, squared_distance
from dkmeans.kernels.dots import PANEL, ROW_OFFSET, ROWS, code_products, float_products
from dkmeans.kernels.hamerly import DOWN, LARGEST_NORM, UP
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.queues import WORD, enqueue, fetch_rows
from dkmeans.kernels.simd import (
    aligned,
    differing,
    get,
    greater,
    if_less,
    least,
    leasts,
    lesser,
    load,
    muladd,
    not_above,
    put,
    splat,
    sqrt,
    trailing_zeros,
)

_MOST_WAITING, _WAITING_WORDS = 1024, 1 << 16  # rows, and their words: they stay in the second-level cache
_AHEAD = 4  # a row is fetched this many rows before its turn
_FALSE_ALARM = 10  # measuring a centre in vain costs what codes save on so many
_INF, _ZERO, _ONE = np.float32(np.inf), np.float32(0), np.float32(1)
_ONE_OUT = np.where(np.arange(2 * PANEL) == PANEL, _INF, _ZERO)  # adding a window of it strikes out one score


class Table(NamedTuple):
    """The centres, laid out by `codes.make_panels`."""

    centers: Array
    offsets: Array  # added to the squared distances
    center_of: Array  # by slot
    slot_of: Array
    panels: Array
    terms: Array
    coded: bool
    scale: float
    eps: Any
    floor: float


class Waiting(NamedTuple):
    """The rows that have groups to look into."""

    rows: Array
    words: Array
    terms: Array  # four for each row, to go with the table's
    nearest: Array  # the squared distance from the best centre so far
    visits: Array  # int32 (groups / 32, rows): a bit for each group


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
def _plan_visits(lower: Array, i: int, upper: Any, visits: Array, t: int) -> bool:
    """Mark the groups whose bounds fail, and clear those bounds. Returns whether there are any."""
    n_groups, found = lower.shape[1], 0
    for first in range(0, n_groups, 32):
        groups = 0
        for g in range(first, min(first + 32, n_groups), 8):
            bound = load(lower, i * n_groups + g, 8)
            groups |= not_above(bound, splat(upper, 8)) << (g - first)
            cleared = if_less(splat(upper, 8), bound, splat(_ZERO, 8), splat(_INF, 8))
            put(lower, i * n_groups + g, bound + cleared)  # a masked store would be slow on some CPUs
        put(visits, (first >> 5) * visits.shape[1] + t, groups)
        found |= groups
    return found != 0


@inner
def _list_visitors(visits: Array, m: int, g: int, members: Array) -> int:
    """List the waiting rows that must look into group `g`, and return their number."""
    bit, none, at = splat(np.int32(1 << (g & 31)), 16), splat(np.int32(0), 16), (g >> 5) * visits.shape[1]
    tail = 0
    for start in range(0, m, WORD):
        bits = 0
        for t in range(0, WORD, 16):
            bits |= differing(load(visits, at + start + t, 16) & bit, none) << t
        tail = enqueue(members, tail, start, bits if m - start >= WORD else bits & ~(-1 << (m - start)))
    put(members, tail, splat(get(members, 0), ROWS))  # copies of a row fill the last tile
    return tail


@inner
def _score(scores: Array, center_terms: Array, p: int, row_terms: Array, members: Array, at: int) -> None:
    """Turn a tile's products into lower bounds on the squared distances."""
    norms, steps = load(center_terms, 4 * p * PANEL, PANEL), load(center_terms, (4 * p + 1) * PANEL, PANEL)
    sizes, residues = (
        load(center_terms, (4 * p + 2) * PANEL, PANEL),
        load(center_terms, (4 * p + 3) * PANEL, PANEL),
    )
    for r in range(ROWS):
        first = 4 * get(members, at + r)
        score = norms + splat(get(row_terms, first), PANEL)
        score = muladd(sizes, splat(get(row_terms, first + 2), PANEL), score)
        score = muladd(residues, splat(get(row_terms, first + 3), PANEL), score)
        product = load(scores, r * PANEL, PANEL) * steps
        put(scores, r * PANEL, muladd(product, splat(get(row_terms, first + 1), PANEL), score))


@inner
def _upper_bound(distance: float, table: Table) -> Any:
    return np.float32(sqrt(distance) * table.scale + table.floor) * UP


@inner
def _distance(x: Array, i: int, table: Table, k: int) -> float:
    return quick_distance(x, i, table.centers, k) + get(table.offsets, k)


@inner
def _beats(x: Array, i: int, table: Table, k: int, distance: float, label: int, nearest: float) -> bool:
    """Whether the definition puts centre `k` before `label`, given the quick distances of both."""
    if abs(distance - nearest) > 2.0**-30 * nearest + 2.0**-1000:
        return distance < nearest
    new = squared_distance(x, i, table.centers, k) + get(table.offsets, k)
    old = squared_distance(x, i, table.centers, label) + get(table.offsets, label)
    return new < old or (new == old and k < label)


@inner
def _challenge(
    x: Array, i: int, table: Table, k: int, width: int, nearest: Array, t: int, labels: Array, lower: Array
) -> bool:
    """Measure centre `k` against the row's best, and say if it won. The loser joins its group's bound."""
    label, best, distance = get(labels, i), get(nearest, t), _distance(x, i, table, k)
    won = _beats(x, i, table, k, distance, label, best)
    put(labels, i, k if won else label)
    put(nearest, t, distance if won else best)
    at = i * lower.shape[1] + get(table.slot_of, label if won else k) // width
    bound = np.float32(min(sqrt(best if won else distance) * table.scale, 1e38)) * DOWN
    put(lower, at, lesser(bound, get(lower, at)))
    return won


@inner
def _visit(
    x: Array,
    table: Table,
    waiting: Waiting,
    members: Array,
    count: int,
    p: int,
    width: int,
    barred: Array,
    labels: Array,
    upper: Array,
    lower: Array,
    scores: Array,
) -> int:
    """Take the first `count` of the `members` through panel `p`. Returns the number of false alarms."""
    length, g, n_false = n_words(x.shape[1], table.coded), p * PANEL // width, 0
    for at in range(0, count, ROWS):
        if table.coded:
            code_products(waiting.words, members, at, table.panels, p, length, scores)
        else:
            float_products(waiting.words, members, at, table.panels, p, length, scores)
        _score(scores, table.terms, p, waiting.terms, members, at)
        put(
            scores, ROWS * PANEL, sqrt(greater(leasts(scores, ROWS, PANEL), splat(_ZERO, 8))) * splat(DOWN, 8)
        )
        for r in range(min(ROWS, count - at)):
            t, bound = get(members, at + r), get(scores, ROWS * PANEL + r)
            i = get(waiting.rows, t)
            if bound <= get(upper, i):
                left = load(scores, r * PANEL, PANEL)
                while bound <= get(upper, i):
                    place = trailing_zeros(not_above(left, splat(least(left), PANEL)))
                    left = left + load(_ONE_OUT, PANEL - place, PANEL)
                    bound = sqrt(greater(least(left), _ZERO)) * DOWN
                    k = get(table.center_of, p * PANEL + place)
                    if k != get(labels, i) and not (len(barred) and k == get(barred, i)):
                        n_false += not _challenge(x, i, table, k, width, waiting.nearest, t, labels, lower)
                        put(upper, i, _upper_bound(get(waiting.nearest, t), table))
            put(lower, i * lower.shape[1] + g, lesser(bound, get(lower, i * lower.shape[1] + g)))
    return n_false


@kernel
def assign(
    x: Array,
    shift: Array,
    table: Table,
    width: int,
    barred: Array,
    drifts: Array,
    labels: Array,
    upper: Array,
    lower: Array,
    moves: Array,
    start: int,
) -> tuple[int, int, int]:
    """As `hamerly.assign`, for 16 columns or more, in groups of `width` slots and from row `start` on.

    Unless `barred` is empty, it names for each row a centre that is left out. Also returns the row at which
    it stopped, which is early if codes leave so many centres to measure that float32 would be faster.
    """
    n, d = x.shape
    n_slots, padded = len(table.center_of), lower.shape[1]
    n_groups, group_drifts = -(-n_slots // width), np.zeros(padded, np.float32)
    for k in range(len(drifts)):
        g = get(table.slot_of, k) // width
        put(group_drifts, g, greater(get(drifts, k), get(group_drifts, g)))
    values = np.zeros((d + 15) & -16, np.float32)
    stride = (
        n_words(d, table.coded) + 15
    ) & -16 | 16  # an odd number of cache lines spreads rows over the sets
    size = min(_MOST_WAITING, max(WORD, _WAITING_WORDS // stride), n)
    waiting = Waiting(
        np.empty(size, np.int32),
        aligned(size * stride).view(np.int32).reshape(size, stride),
        np.empty(4 * size, np.float32),
        np.empty(size, np.float64),
        np.empty(((padded + 31) // 32, size + WORD), np.int32),
    )
    queue, olds = np.empty(size + 1, np.int32), np.empty(size, np.int32)
    members, scores = np.empty(size + WORD, np.int32), aligned(ROWS * PANEL + 8)
    n_moves = n_distances = n_false = 0
    while start < n and not (table.coded and _FALSE_ALARM * n_false > n_distances):
        tail, wanted = 0, size if n_distances else min(size, WORD)  # a few rows show whether codes will do
        while tail < wanted and start < n:
            put(queue, tail, start)
            if len(drifts):
                bound = (get(upper, start) + get(drifts, get(labels, start))) * UP
                put(upper, start, bound)
                tail += _loosen(lower, start, group_drifts, bound)
            else:
                for g in range(padded):
                    put(lower, start * padded + g, _ZERO if g < n_groups else _INF)
                tail += 1
            start += 1

        m = 0
        for at in range(tail):
            fetch_rows(x, queue, at + _AHEAD, min(at + _AHEAD + 1, tail))
            i = get(queue, at)
            old, left_out = get(labels, i), get(barred, i) if len(barred) else -1
            own = old if old >= 0 else 1 if left_out == 0 else 0
            distance = _distance(x, i, table, own)
            bound = _upper_bound(distance, table)
            put(upper, i, bound)
            if not _plan_visits(lower, i, bound, waiting.visits, m):
                continue
            put(labels, i, own)
            put(olds, m, old)
            put(waiting.rows, m, i)
            put(waiting.nearest, m, distance)
            to_frame(x, i, shift, values)
            norm, step, length, residue = encode(
                values, table.coded, ROW_OFFSET, table.eps, waiting.words, m * stride
            )
            put(waiting.terms, 4 * m, norm * (_ONE - table.eps))
            put(waiting.terms, 4 * m + 1, step)
            put(waiting.terms, 4 * m + 2, residue)
            put(waiting.terms, 4 * m + 3, length + residue)
            if not (norm < LARGEST_NORM and bound < _INF):  # a score might overflow
                for k in range(len(table.centers)):
                    if k != get(labels, i) and k != left_out:
                        _challenge(x, i, table, k, width, waiting.nearest, m, labels, lower)
                put(upper, i, _INF)
                for at_word in range(len(waiting.visits)):
                    put(waiting.visits, at_word * waiting.visits.shape[1] + m, 0)
            m += 1
        n_distances += tail

        for g in range(n_groups):
            count = _list_visitors(waiting.visits, m, g, members)
            for p in range(g * width // PANEL, min((g + 1) * width, n_slots) // PANEL):
                n_false += _visit(
                    x, table, waiting, members, count, p, width, barred, labels, upper, lower, scores
                )
                n_distances += count * PANEL
        for t in range(m):
            put(moves, 2 * n_moves, get(waiting.rows, t))
            put(moves, 2 * n_moves + 1, get(olds, t))
            n_moves += get(labels, get(waiting.rows, t)) != get(olds, t)
    return n_moves, n_distances, start
