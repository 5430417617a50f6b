"""Nearest centres for wide rows: centres across the lanes, and a bound per group of them.

Centres lie in *slots*, ordered so that a group's are near each other. A row keeps an upper bound on its
distance from its own centre and, for each group, a lower bound on that from the group's others. Where that
fails, the filter gives a lower bound for each centre of the group, and the few that it leaves are measured.
Rows wait until there are enough to share the loading of a panel.

docs/internals/rounding-bound.md has the proofs.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.codes import FEW, Encoded, encode, make_room, make_values, n_words, to_frame
from dkmeans.kernels.search.distances import squared_distance
from dkmeans.kernels.search.dots import PANEL, ROW_OFFSET, ROWS, code_products, float_products
from dkmeans.kernels.search.group_bounds import admit, list_visitors, loosen, pack, plan_visits, start_anew
from dkmeans.kernels.search.hamerly import DOWN, LARGEST_NORM, UP
from dkmeans.kernels.search.pieces import FIRST, N_DISTANCES, N_MOVES, NEXT, STOP, rows_of
from dkmeans.kernels.search.queues import WORD, fetch_rows
from dkmeans.kernels.simd import (
    aligned,
    get,
    greater,
    least,
    leasts,
    load,
    muladd,
    not_above,
    put,
    splat,
    sqrt,
    total,
    trailing_zeros,
)

_MOST_WAITING, _WAITING_WORDS = 1024, 50_000  # rows, and their words: they stay in the second-level cache
_SCORED = 12 * ROWS  # rows that are scored before any is judged
FALSE_ALARM = 10  # measuring a centre in vain costs what codes save on so many
_INF, _ZERO, _HALF, _ONE = np.float32(np.inf), np.float32(0), np.float32(0.5), np.float32(1)
_ONE_OUT = np.where(np.arange(2 * PANEL + 1) == PANEL, _INF, _ZERO)


class Table(NamedTuple):
    """The centres, laid out by `codes.make_panels`."""

    centers: Array
    offsets: Array  # added to the squared distances
    center_of: Array  # by slot
    slot_of: Array
    points: Array  # the centres in the frame
    extras: Array  # (centres, 2): the offset in the frame, and what rounding into it can do to a distance
    panels: Array
    terms: Array  # (panels, 4, PANEL)
    coded: bool
    eps: Any
    floor: Any


class Rows(NamedTuple):
    """The rows to be searched, and their labels and bounds, which `assign` writes."""

    x: Array
    shift: Array  # ends with the scale
    labels: Array
    upper: Array
    lower: Array
    width: int  # slots in a group


class Waiting(NamedTuple):
    """The rows that have groups to visit."""

    rows: Array
    olds: Array  # their labels so far
    own_slots: Array  # of the centre that was measured first
    nearest: Array  # a lower bound on the distance from the best centre so far
    values: Array  # FEW rows in the frame
    squares: Array  # their squared distances from their own centres
    sources: Array  # where each lay in `values`
    visits: Array  # int32 (groups / 32, rows): a bit for each group
    encoded: Encoded


class Visit(NamedTuple):
    """Room for the waiting rows that visit one group."""

    members: Array
    scores: Array  # (_SCORED, PANEL)
    bounds: Array  # for each row of `scores`
    packed: Array
    queue: Array  # the rows that come next, to be fetched meanwhile
    unfetched: Array  # the start and end of those in the queue that are not fetched yet


@inner
def measure(values: Array, r: int, table: Table, k: int) -> Any:
    """Return the squared distance of `values[r]` from centre k in float32, plus the offset."""
    width, squares = values.shape[1], splat(_ZERO, 16)
    for j in range(0, width, 16):
        difference = load(values, r * width + j, 16) - load(table.points, k * width + j, 16)
        squares = muladd(difference, difference, squares)
    return total(squares) + get(table.extras, 2 * k)


@inner
def bounds_of(square: Any, table: Table, k: int) -> tuple[Any, Any]:
    """Return the lower and upper bounds on the true distance that follow from `measure`."""
    distance = sqrt(square)
    error = distance * (table.eps * _HALF) + get(table.extras, 2 * k + 1)
    return greater((distance - error) * DOWN, _ZERO), (distance + error + table.floor) * UP


@inner
def is_nearer(x: Array, i: int, table: Table, k: int, label: int) -> bool:
    """Return whether centre k beats centre `label` for row i, by the definition."""
    new = squared_distance(x, i, table.centers, k) + get(table.offsets, k)
    old = squared_distance(x, i, table.centers, label) + get(table.offsets, label)
    return new < old or (new == old and k < label)


@inner
def _challenge(rows: Rows, table: Table, waiting: Waiting, t: int, k: int) -> bool:
    """Measure centre `k` against the best of the row in `values[0]`. Return whether that was in vain."""
    i = get(waiting.rows, t)
    label, best = get(rows.labels, i), get(waiting.nearest, t)
    low, high = bounds_of(measure(waiting.values, 0, table, k), table, k)
    won = not low > get(rows.upper, i) and (high < best or is_nearer(rows.x, i, table, k, label))
    if won:
        put(rows.labels, i, k)
        put(waiting.nearest, t, low)
        put(rows.upper, i, high)
    admit(rows.lower, i, get(table.slot_of, label if won else k) // rows.width, best if won else low)
    return not won


@inner
def _find_unsettled(
    rows: Rows, start: int, drifts: Array, group_drifts: Array, n_groups: int, queue: Array, wanted: int
) -> tuple[int, int]:
    """Bring the bounds up to date until `wanted` rows' have failed, and queue those.

    Returns their number, and the next row.
    """
    tail, i = 0, start
    while tail < wanted and i < len(rows.x):
        put(queue, tail, i)
        if len(drifts):
            bound = (get(rows.upper, i) + get(drifts, get(rows.labels, i))) * UP
            put(rows.upper, i, bound)
            tail += loosen(rows.lower, i, group_drifts, bound)
        else:
            start_anew(rows.lower, i, n_groups)
            tail += 1
        i += 1
    return tail, i


@inner
def _line_up(rows: Rows, table: Table, queue: Array, tail: int, fetched: int, waiting: Waiting) -> int:
    """Measure the queued rows' own centres. Those whose bounds still fail wait; return their number."""
    m = 0
    for first in range(0, tail, FEW):
        few, before = range(min(FEW, tail - first)), m
        for r in few:
            fetch_rows(rows.x, queue, max(first + r + FEW, fetched), min(first + r + FEW + 1, tail))
            to_frame(rows.x, get(queue, first + r), rows.shift, waiting.values, r)
        for r in few:
            own = max(get(rows.labels, get(queue, first + r)), 0)  # any will do for a row without a label
            put(waiting.squares, r, measure(waiting.values, r, table, own))
        for r in few:
            i = get(queue, first + r)
            own = max(get(rows.labels, i), 0)
            low, high = bounds_of(get(waiting.squares, r), table, own)
            put(waiting.rows, m, i)
            put(waiting.olds, m, get(rows.labels, i))
            put(waiting.own_slots, m, get(table.slot_of, own))
            put(waiting.nearest, m, low)
            put(waiting.sources, m, r)
            put(rows.labels, i, own)
            put(rows.upper, i, high)
            m += plan_visits(rows.lower, i, high, waiting.visits, m)
        encode(
            waiting.values, waiting.sources, before, m, table.coded, ROW_OFFSET, table.eps, waiting.encoded
        )
    return m


@inner
def _measure_all(rows: Rows, table: Table, waiting: Waiting, t: int) -> None:
    """Measure every centre for a row whose scores might overflow, in place of its visits."""
    to_frame(rows.x, get(waiting.rows, t), rows.shift, waiting.values, 0)
    for slot in range(len(table.center_of)):
        if slot != get(waiting.own_slots, t):
            _challenge(rows, table, waiting, t, get(table.center_of, slot))
    for word in range(len(waiting.visits)):
        waiting.visits[word, t] = 0


@inner
def _struck_out(place: int) -> Any:
    """Return a vector with infinity at this place of a panel, if it has one, and zero elsewhere."""
    return load(_ONE_OUT, PANEL - max(-1, min(place, PANEL)), PANEL)


@inner
def score_tile(
    table: Table, p: int, d: int, encoded: Encoded, own_slots: Array, members: Array, at: int, scores: Array
) -> None:
    """Write lower bounds on the squared distances of a tile of rows from a panel's centres to `scores`.

    The slot of a row's own centre gets infinity.
    """
    words, terms = encoded
    first = 4 * p * PANEL
    norms, steps = load(table.terms, first, PANEL), load(table.terms, first + PANEL, PANEL)
    residues, sizes = load(table.terms, first + 2 * PANEL, PANEL), load(table.terms, first + 3 * PANEL, PANEL)
    if table.coded:
        code_products(words, members, at, table.panels, p, n_words(d, True), scores)
        for r in range(ROWS):
            t, apart = get(members, at + r), terms.shape[1]
            score = norms + splat(get(terms, t), PANEL) + _struck_out(get(own_slots, t) - p * PANEL)
            score = muladd(sizes, splat(get(terms, 2 * apart + t), PANEL), score)
            score = muladd(residues, splat(get(terms, 3 * apart + t), PANEL), score)
            product = load(scores, r * PANEL, PANEL) * steps
            put(scores, r * PANEL, muladd(product, splat(get(terms, apart + t), PANEL), score))
    else:
        float_products(words, members, at, table.panels, p, d, scores)
        for r in range(ROWS):
            t = get(members, at + r)
            score = norms + splat(get(terms, t), PANEL) + _struck_out(get(own_slots, t) - p * PANEL)
            product = load(scores, r * PANEL, PANEL)
            put(scores, r * PANEL, muladd(product, splat(np.float32(-2), PANEL), score))


@inner
def _judge(rows: Rows, table: Table, waiting: Waiting, t: int, p: int, scores: Any) -> int:
    """Measure the centres that their scores leave, best first, and return the number of false alarms."""
    i, left, n_false = get(waiting.rows, t), scores, 0
    to_frame(rows.x, i, rows.shift, waiting.values, 0)
    while True:
        bound = sqrt(greater(least(left), _ZERO)) * DOWN
        if bound > get(rows.upper, i):
            admit(rows.lower, i, p * PANEL // rows.width, bound)
            return n_false
        place = trailing_zeros(not_above(left, splat(least(left), PANEL)))
        left = left + _struck_out(place)
        n_false += _challenge(rows, table, waiting, t, get(table.center_of, p * PANEL + place))


@inner
def _visit(rows: Rows, table: Table, waiting: Waiting, visit: Visit, count: int, p: int) -> int:
    """Take the first `count` members through panel `p`, and return the number of false alarms."""
    members, scores, bounds, packed, queue, unfetched = visit
    g, n_false = p * PANEL // rows.width, 0
    for first in range(0, count, _SCORED):
        size = min(_SCORED, count - first)
        for r in range(0, size, ROWS):
            ahead = min(get(unfetched, 0) + ROWS // 2, get(unfetched, 1))
            fetch_rows(rows.x, queue, get(unfetched, 0), ahead)
            put(unfetched, 0, ahead)
            score_tile(
                table, p, rows.x.shape[1], waiting.encoded, waiting.own_slots, members, first + r, scores[r:]
            )
            put(bounds, r, leasts(scores[r:], ROWS, PANEL))
        for r in range(0, size, 8):
            bound = sqrt(greater(load(bounds, r, 8), splat(_ZERO, 8))) * splat(DOWN, 8)
            put(bounds, r, bound)
            put(packed, r, pack(bound))
        for r in range(size):
            t = get(members, first + r)
            i = get(waiting.rows, t)
            if get(bounds, r) <= get(rows.upper, i):
                n_false += _judge(rows, table, waiting, t, p, load(scores, r * PANEL, PANEL))
            else:
                at = i * rows.lower.shape[1] + g
                put(rows.lower, at, min(get(packed, r), get(rows.lower, at)))
    return n_false


@register_jitable
def _make_room(size: int, d: int, n_groups: int, coded: bool) -> tuple[Waiting, Visit]:
    numbers = np.empty((6, size + WORD), np.int32)
    waiting = Waiting(
        rows=numbers[0],
        olds=numbers[1],
        own_slots=numbers[2],
        nearest=np.empty(size, np.float32),
        values=make_values(min(size, FEW), d),
        squares=np.empty(FEW, np.float32),
        sources=numbers[3],
        visits=np.empty(((n_groups + 31) // 32, size + WORD), np.int32),
        encoded=make_room(size, d, coded),
    )
    return waiting, Visit(
        members=numbers[4],
        scores=aligned(_SCORED * PANEL).reshape(_SCORED, PANEL),
        bounds=np.zeros(_SCORED + 8, np.float32),
        packed=np.empty(_SCORED + 8, np.uint16),
        queue=numbers[5],
        unfetched=np.zeros(2, np.int64),
    )


@parallel
def assign(task: int, pieces: Array, whole: Rows, table: Table, drifts: Array, all_moves: Array) -> None:
    """Update the labels and bounds of one piece's rows, and list those that change, as `pieces` describes.

    It is `hamerly.assign` for 16 columns or more. It stops early if codes leave so many centres to measure
    that float32 would be faster. Of `whole.x`, only the type and the width count.
    """
    piece = pieces[task]
    if piece[NEXT] == piece[STOP]:
        return
    rows, start = Rows(rows_of(piece, whole.x), *whole[1:]), piece[NEXT]
    moves = all_moves[piece[FIRST] + task + piece[N_MOVES] :]
    (n, d), n_panels, per_group = rows.x.shape, len(table.panels), rows.width // PANEL
    n_groups, group_drifts = -(-n_panels // per_group), np.zeros(rows.lower.shape[1], np.float32)
    for k in range(len(drifts)):
        g = get(table.slot_of, k) // rows.width
        put(group_drifts, g, greater(get(drifts, k), get(group_drifts, g)))
    # The more panels there are, the smaller the share of the waiting rows that visit each.
    size = min(
        128 + 8 * n_panels, max(WORD, _WAITING_WORDS // n_words(d, table.coded)), _MOST_WAITING, n - start
    )
    waiting, visit = _make_room(size, d, len(group_drifts), table.coded)
    queue, members, unfetched = visit.queue, visit.members, visit.unfetched
    n_moves = n_distances = n_false = 0
    while start < n or unfetched[1]:
        m = _line_up(rows, table, queue, unfetched[1], unfetched[0], waiting)
        wanted = size if n_distances else min(size, WORD // 2)  # a few rows show whether codes will do
        if table.coded and FALSE_ALARM * n_false > n_distances:
            n = wanted = 0  # take no more rows
        n_distances += unfetched[1]
        tail, start = _find_unsettled(rows, start, drifts, group_drifts, n_groups, queue, wanted)
        unfetched[0], unfetched[1] = 0, tail
        for t in range(m):
            if not (get(waiting.encoded.terms, t) < LARGEST_NORM and get(rows.upper, waiting.rows[t]) < _INF):
                _measure_all(rows, table, waiting, t)
        for g in range(n_groups):
            count = list_visitors(waiting.visits, m, g, members)
            put(members, count, splat(get(members, 0), ROWS))  # copies of a row fill the last tile
            for p in range(g * per_group, min((g + 1) * per_group, n_panels)):
                n_false += _visit(rows, table, waiting, visit, count, p)
                n_distances += count * PANEL
        for t in range(m):
            put(moves, 2 * n_moves, get(waiting.rows, t))
            put(moves, 2 * n_moves + 1, get(waiting.olds, t))
            n_moves += get(rows.labels, get(waiting.rows, t)) != get(waiting.olds, t)
    piece[NEXT] = start
    piece[N_MOVES] += n_moves
    piece[N_DISTANCES] += n_distances
