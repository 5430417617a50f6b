"""Distances of sparse rows from centres. docs/internals/rounding-bound.md has the proof.

A *score* is |x|^2 + |c|^2 - 2 x.c in float64, with every sum taken from the first column to the last. It
costs only the row's non-zeros, and is the same on every CPU. The definition costs the centre's too.

Centre k lies in *slot* k, and empty slots pad the centres to a multiple of 8.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    get,
    greater,
    least,
    lesser,
    load,
    not_above,
    prefetch,
    put,
    splat,
    trailing_zeros,
)
from dkmeans.kernels.sparse.rows import Sparse

UNDERFLOW = 2.0**-1000  # outweighs what it can take from a sum of squares
CANCELLED = 2.0**-10  # a score below this share of the squared norms has lost too many digits to report
_UP, _DOWN = 1 + 2.0**-21, 1 - 2.0**-21


class Table(NamedTuple):
    """The centres' non-zeros, by centre and by column.

    A column in which many centres have a value lists every slot.
    """

    starts: Array
    columns: Array
    values: Array
    column_starts: Array
    owners: Array
    column_values: Array
    norms: Array  # squared, by slot: one for each centre, and infinity up to a multiple of 8


@kernel
def _tabulate(centers: Array) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    (k, d), n = centers.shape, 0
    for at in range(centers.size):
        n += get(centers, at) != 0
    n_slots = (k + 7) & -8
    starts, columns, values = np.zeros(k + 1, np.int64), np.empty(n + 1, np.int32), np.empty(n + 1)
    norms, column_starts, n = np.zeros(n_slots), np.zeros(d + 1, np.int64), 0
    for c in range(k):
        for j in range(d):  # without a branch, which could not be predicted
            put(columns, n, j)
            n += get(centers, c * d + j) != 0
        starts[c + 1] = n
        for at in range(starts[c], n):
            values[at] = centers[c, columns[at]]
            norms[c] += values[at] * values[at]
            column_starts[columns[at] + 1] += 1
    for c in range(k, n_slots):
        norms[c] = np.inf
    for j in range(d):
        count = column_starts[j + 1]
        column_starts[j + 1] = column_starts[j] + (n_slots if 8 * count > n_slots else count)
    owners, column_values = np.empty(column_starts[d], np.int32), np.zeros(column_starts[d])
    filled = np.zeros(d, np.int64)
    for c in range(k):
        for at in range(starts[c], starts[c + 1]):
            j = columns[at]
            if column_starts[j + 1] - column_starts[j] == n_slots:
                column_values[column_starts[j] + c] = values[at]
            else:
                owners[column_starts[j] + filled[j]] = c
                column_values[column_starts[j] + filled[j]] = values[at]
                filled[j] += 1
    return starts, columns, values, column_starts, owners, column_values, norms


def make_table(centers: Array) -> Table:
    """Return the `Table` of these dense centres."""
    return Table(*_tabulate(centers))


@inner
def _require_fit(x: Sparse, table: Table) -> None:
    require_indices(x[1], len(x[2]), 0, len(table.column_starts) - 1)


@inner
def _score(x: Sparse, i: int, table: Table, scores: Array) -> float:
    """Write row i's scores by slot, and return its squared norm."""
    starts, columns, values = x
    n_slots, square = len(table.norms), 0.0
    for c in range(0, n_slots, 8):
        put(scores, c, splat(0.0, 8))
    for at in range(get(starts, i), get(starts, i + 1)):
        j, value = get(columns, at), get(values, at)
        first, stop = get(table.column_starts, j), get(table.column_starts, j + 1)
        square += value * value
        prefetch(table.column_starts, get(columns, min(at + 12, len(columns) - 1)))
        ahead = get(table.column_starts, get(columns, min(at + 6, len(columns) - 1)))
        prefetch(table.owners, ahead)
        for line in range(4):
            prefetch(table.column_values, ahead + 8 * line)
        if stop - first == n_slots:
            for c in range(0, n_slots, 8):
                put(scores, c, load(scores, c, 8) + splat(value, 8) * load(table.column_values, first + c, 8))
        else:
            for place in range(first, stop):
                owner = get(table.owners, place)
                put(scores, owner, get(scores, owner) + value * get(table.column_values, place))
    for c in range(0, n_slots, 8):
        put(scores, c, splat(square, 8) + load(table.norms, c, 8) - splat(2.0, 8) * load(scores, c, 8))
    return square


@inner
def _distance(x: Sparse, i: int, table: Table, k: int) -> float:
    """Return `distances.squared_distance`, skipping the columns in which row and centre are both zero."""
    starts, columns, values = x
    place, stop, distance = get(table.starts, k), get(table.starts, k + 1), 0.0
    for at in range(get(starts, i), get(starts, i + 1)):
        j, difference = get(columns, at), get(values, at)
        while place < stop and get(table.columns, place) < j:
            distance += get(table.values, place) * get(table.values, place)
            place += 1
        if place < stop and get(table.columns, place) == j:
            difference -= get(table.values, place)
            place += 1
        distance += difference * difference
    for rest in range(place, stop):
        distance += get(table.values, rest) * get(table.values, rest)
    return distance


@inner
def _two_least(scores: Array) -> tuple[int, float, float]:
    """Return the first slot that has the least score, that score, and the least of the others."""
    low = splat(np.inf, 8)
    for c in range(0, len(scores), 8):
        low = lesser(load(scores, c, 8), low)
    best, slot = least(low), 0
    for c in range(len(scores) - 8, -1, -8):
        found = not_above(load(scores, c, 8), splat(best, 8))
        slot = c + trailing_zeros(found) if found else slot
    put(scores, slot, np.inf)
    low = splat(np.inf, 8)
    for c in range(0, len(scores), 8):
        low = lesser(load(scores, c, 8), low)
    put(scores, slot, best)
    return slot, best, least(low)


@inner
def _eps(table: Table) -> float:
    return (len(table.column_starts) + 8) * 2.0**-50


@inner
def _lower_offsets(table: Table, offsets: Array, added: Array) -> float:
    """Write each offset less its centre's share of the error. Return the largest squared norm or offset."""
    largest = 0.0
    for c in range(len(offsets)):
        added[c] = offsets[c] - _eps(table) * (table.norms[c] + offsets[c]) if offsets[c] < np.inf else np.inf
        largest = max(largest, table.norms[c], offsets[c] if offsets[c] < np.inf else 0.0)
    return largest


@inner
def _lower_bounds(x: Sparse, i: int, table: Table, added: Array, scores: Array, out: Array) -> float:
    """Do what `_score` does, and write lower bounds on the squared distances plus offsets to `out`."""
    square = _score(x, i, table, scores)
    error = splat(_eps(table) * square + UNDERFLOW, 8)
    for c in range(0, len(scores), 8):
        put(out, c, load(scores, c, 8) + load(added, c, 8) - error)
    return square


@inner
def _upper_bound(table: Table, low: float, squares: float) -> float:
    """Return the upper bound that goes with a lower one. `squares` is both squared norms and the offset."""
    return low + 2 * (_eps(table) * squares + UNDERFLOW)


@kernel
def assign(
    x: Sparse,
    table: Table,
    offsets: Array,
    scale: float,
    drifts: Array,
    labels: Array,
    gaps: Array,
    moves: Array,
) -> tuple[int, int]:
    """Update `labels` and `gaps`, and list the changed rows in `moves`, as `hamerly.assign` does."""
    n, k, n_slots = len(labels), len(offsets), len(table.norms)
    _require_fit(x, table)
    require(n == len(x[0]) - 1 == len(gaps) <= len(moves) and k == len(table.starts) - 1)
    require_indices(labels, n, 0 if len(drifts) else -1, k)
    require(len(drifts) in (0, k))
    scores, added = np.empty(n_slots), np.zeros(n_slots)
    largest, fastest, first, second = _lower_offsets(table, offsets, added), 0, 0.0, 0.0
    for c in range(len(drifts)):
        second = max(second, min(first, drifts[c]))
        if drifts[c] > first:
            fastest, first = c, np.float64(drifts[c])
    n_moves = n_distances = 0
    for i in range(n):
        old = labels[i]
        if len(drifts):
            gap = (gaps[i] - (drifts[old] + (second if old == fastest else first))) * _DOWN
            if gap > 2.0**-100:
                gaps[i] = gap
                continue
        square = _lower_bounds(x, i, table, added, scores, scores)
        label, low, other = _two_least(scores)
        label, high = min(label, k - 1), np.inf
        if square + largest < 2.0**1020:
            high = _upper_bound(table, low, square + table.norms[label] + offsets[label])
        if other > high:
            gap = (np.sqrt(other) * _DOWN - np.sqrt(high) * _UP) * scale
            gaps[i] = min(gap, 2.0**100) if gap > 2.0**-100 else 0.0
        else:
            best, label, gaps[i] = np.inf, -1, 0.0
            for c in range(k):
                if not scores[c] > high:
                    distance = _distance(x, i, table, c) + offsets[c]
                    if distance < best or label < 0:
                        best, label = distance, c
        n_distances += k
        if label != old:
            labels[i], moves[n_moves, 0], moves[n_moves, 1] = label, i, old
            n_moves += 1
    return n_moves, n_distances


@inner
def _last_of_least(scores: Array, few: Array) -> float:
    """Return the greatest of the least scores, of which `few` is room for so many as are wanted."""
    last = len(few) - 1
    for at in range(len(few)):
        put(few, at, np.inf)
    for c in range(0, len(scores), 8):
        left = not_above(load(scores, c, 8), splat(get(few, last), 8))
        while left:
            score = get(scores, c + trailing_zeros(left))
            left &= left - 1
            for at in range(len(few)):
                kept = get(few, at)
                put(few, at, lesser(score, kept))
                score = greater(score, kept)
    return get(few, last)


@kernel
def rank(x: Sparse, table: Table, offsets: Array, labels: Array, squares: Array) -> None:
    """Write each row's nearest centres by squared distance plus offset, and `all_distances` of those.

    Both are (rows, wanted). Where the bounds of two centres overlap, the definition takes the place of both.
    """
    (n, n_wanted), k, n_slots = labels.shape, len(offsets), len(table.norms)
    _require_fit(x, table)
    require(0 < n_wanted <= k == len(table.starts) - 1 and squares.shape == labels.shape and len(x[0]) > n)
    plain, scores, added, few = np.empty(n_slots), np.empty(n_slots), np.zeros(n_slots), np.empty(n_wanted)
    largest = _lower_offsets(table, offsets, added)
    # The ranking so far. Its last place takes those that fall out.
    chosen, lows, highs = np.empty(n_wanted + 1, np.int32), np.empty(n_wanted + 1), np.empty(n_wanted + 1)
    for i in range(n):
        square, reach, m = _lower_bounds(x, i, table, added, plain, scores), np.inf, 0
        has_bounds = square + largest < 2.0**1020
        if has_bounds:
            reach = _upper_bound(table, _last_of_least(scores, few), square + 2 * largest)
        for c in range(k):
            if get(scores, c) > reach:
                continue
            low, high, at = -np.inf, np.inf, min(m, n_wanted)
            if has_bounds:
                low, high = scores[c], _upper_bound(table, scores[c], square + table.norms[c] + offsets[c])
            while at and not low > highs[at - 1]:
                if not high < lows[at - 1]:
                    if low < high:
                        low = high = _distance(x, i, table, c) + offsets[c]
                    if lows[at - 1] < highs[at - 1]:
                        other = chosen[at - 1]
                        lows[at - 1] = highs[at - 1] = _distance(x, i, table, other) + offsets[other]
                    if not low < lows[at - 1]:
                        break
                chosen[at], lows[at], highs[at] = chosen[at - 1], lows[at - 1], highs[at - 1]
                at -= 1
            chosen[at], lows[at], highs[at], m = c, low, high, m + 1
        for at in range(n_wanted):
            labels[i, at] = c = chosen[at]
            is_precise = _is_precise(square + table.norms[c], plain[c])
            squares[i, at] = plain[c] if is_precise else _distance(x, i, table, c)


@kernel
def own_distances(x: Sparse, table: Table, labels: Array, is_exact: bool) -> Array:
    """Return each row's squared distance from the centre that its label names.

    Unless `is_exact`, a score stands in for the definition where it has digits enough.
    """
    _require_fit(x, table)
    require_indices(labels, len(x[0]) - 1, 0, len(table.starts) - 1)
    out, scores = np.empty(len(labels)), np.empty(len(table.norms))
    for i in range(len(labels)):
        k = labels[i]
        if not is_exact and _is_precise(_score(x, i, table, scores) + table.norms[k], scores[k]):
            out[i] = scores[k]
        else:
            out[i] = _distance(x, i, table, k)
    return out


@inner
def _is_precise(squares: float, score: float) -> bool:
    return CANCELLED * squares + UNDERFLOW < score < np.inf


@kernel
def all_distances(x: Sparse, table: Table) -> Array:
    """Return the squared distances as (rows, centres), as `own_distances` does without `is_exact`."""
    _require_fit(x, table)
    out, scores = np.empty((len(x[0]) - 1, len(table.starts) - 1)), np.empty(len(table.norms))
    for i in range(len(out)):
        square = _score(x, i, table, scores)
        for k in range(out.shape[1]):
            out[i, k] = (
                scores[k] if _is_precise(square + table.norms[k], scores[k]) else _distance(x, i, table, k)
            )
    return out


@kernel
def two_nearest(x: Sparse, table: Table, offsets: Array, factors: Array) -> tuple[Array, Array]:
    """Return each row's best centre in a mini-batch step, and its two least scores.

    Here a score is (squared distance + offset) x factor.
    """
    _require_fit(x, table)
    require(len(offsets) == len(factors) == len(table.starts) - 1)
    n, scores = len(x[0]) - 1, np.empty(len(table.norms))
    chosen, best = np.empty(n, np.int32), np.empty((n, 2))
    for i in range(n):
        square = _score(x, i, table, scores)
        for k in range(len(factors)):
            if not _is_precise(square + table.norms[k], scores[k]):
                scores[k] = _distance(x, i, table, k)
            scores[k] = (scores[k] + offsets[k]) * factors[k]
        slot, best[i, 0], best[i, 1] = _two_least(scores)
        chosen[i] = min(slot, len(factors) - 1)
    return chosen, best
