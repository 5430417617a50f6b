"""A row's two best centres in a mini-batch step, by (squared distance + offset) x factor.

Nothing checks these scores afterwards, so they are the definition, and the same on every CPU: exact products
of integer codes, and floats in a fixed order. Centres lie in *slots*, group after group. The first slot wins
a tie, and one without a centre scores infinity.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array, aligned_empty
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel, part
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.codes import n_words, offset_word
from dkmeans.kernels.search.distances import sixteen_distances
from dkmeans.kernels.search.dots import PANEL, ROW_OFFSET, ROWS, SPAN, code_products
from dkmeans.kernels.simd import (
    aligned,
    four_totals,
    get,
    greater,
    lane,
    least,
    lesser,
    load,
    low_bytes,
    narrow,
    not_above,
    put,
    splat,
    sqrt,
    to_word,
    total,
    trailing_zeros,
    widen,
)
from dkmeans.kernels.stack import copy_row, fetch_row

# What the most demanding line of `dots.PATHS` allows: for a code, and for the norm of half of a span's codes.
_LARGEST_CODE, _HALF_NORM, _SPAN_COLUMNS = np.float32(90), np.float32(178), 64
_TINY, _MAGIC = np.float32(2.0**-50), np.float32(1.5 * 2**23)  # adding the latter rounds to a whole number
_ZERO = np.float32(0)
_ONE_OUT = np.where(np.arange(32) == 16, np.inf, 0)  # adding a window of it strikes out one score
_ROWS_TOGETHER = 64  # share the loading of a centre's values
_TASK_VALUES = 1 << 13  # of the centres that one task puts in their slots


class Table(NamedTuple):
    """The centres in their slots. `blank_table` makes one, and `fill_table` puts centres in it."""

    center_of: Array  # by slot; -1 for none
    ends: Array  # group g has the slots from ends[g] to ends[g + 1], a multiple of PANEL
    factors: Array
    offsets: Array
    shift: Array  # codes are of (x - shift[:-1]) * shift[-1]. It is empty if rows are scored on values
    panels: Array  # the codes, as `dots` takes them
    terms: Array  # (3, slots), with codes: the squared norm plus offset, -2 step, and the factor
    columns: Array  # the values, as `distances.by_column` lays them out


def blank_table(groups: Array, n_columns: int, shift: Array | None) -> Table:
    """Return a table for centres that are in these groups. Groups without centres are left out."""
    sizes = np.bincount(groups)
    sizes = sizes[sizes > 0]
    padding = -sizes % PANEL
    center_of = np.insert(np.argsort(groups, kind="stable"), np.repeat(sizes.cumsum(), padding), -1)
    n, length = len(center_of), (n_columns + 3) // 4
    n_coded = 0 if shift is None else n
    return Table(
        center_of.astype(np.int32),
        np.append(0, (sizes + padding).cumsum()),
        np.empty(n),
        np.empty(n),
        np.empty(0) if shift is None else shift.copy(),
        aligned_empty((n_coded // PANEL, length + -(-length // SPAN), PANEL), np.dtype(np.int32)),
        np.empty((3, n_coded), np.float32),
        aligned_empty(((n - n_coded) // 16, n_columns, 16), np.dtype(np.float64)),
    )


@inner
def _encode(
    x: Array, i: int, shift: Array, values: Array, offset: int, words: Array, at: int
) -> tuple[Any, Any]:
    """Write a point's codes, plus `offset`. Return their step, and the squared norm that they stand for.

    `shift` ends with the scale.
    """
    d = x.shape[1]
    for j in range(0, d, 16):
        some = widen(load(x, i * d + min(j, d - 16), 16)) - load(shift, min(j, d - 16), 16)
        put(values, min(j, d - 16), narrow(some * splat(get(shift, d), 16)))
    zero = lowest = splat(_ZERO, 16)
    widest_half = _ZERO
    for first in range(0, len(values), _SPAN_COLUMNS):
        squares = zero
        for j in range(first, min(first + _SPAN_COLUMNS, len(values)), 16):
            value = load(values, j, 16)
            squares, lowest = squares + value * value, lesser(lesser(value, zero - value), lowest)
        four = four_totals(squares)
        low, high = lane(four, 0) + lane(four, 1), lane(four, 2) + lane(four, 3)
        widest_half = greater(greater(low, high), widest_half)
    step = greater((sqrt(widest_half) + _TINY) / _HALF_NORM, -least(lowest) / _LARGEST_CODE)
    inverse, magic, squares = splat(np.float32(1) / step, 16), splat(_MAGIC, 16), zero
    for j in range(0, len(values), 16):
        rounded = load(values, j, 16) * inverse + magic
        put(words, at + (j >> 2), low_bytes(to_word(rounded) + splat(np.int32(offset), 16)))
        squares = squares + (rounded - magic) * (rounded - magic)
    return step, total(squares) * step * step


@parallel
def _fill_panels(task: int, size: int, centers: Array, factors: Array, offsets: Array, table: Table) -> None:
    d, shift, length = centers.shape[1], table.shift, n_words(centers.shape[1], True)
    values, words = np.zeros((d + 15) & -16, np.float32), np.empty(d + 16, np.int32)
    for slot in range(task * size, min(task * size + size, len(table.center_of))):
        k = table.center_of[slot]
        table.factors[slot], table.offsets[slot] = factors[k], offsets[k]
        if not len(shift):
            for j in range(d):
                table.columns[slot // 16, j, slot % 16] = centers[k, j] if k >= 0 else np.inf
            continue
        step, norm = _encode(centers, max(k, 0), shift, values, 0, words, 0)
        lines = table.panels.shape[1]
        at = slot // PANEL * PANEL * lines + slot % PANEL
        for j in range(length):
            put(table.panels, at + j * PANEL, get(words, j))
        for span in range(lines - length):
            word = offset_word(words, span * SPAN, min(span * SPAN + SPAN, length))
            put(table.panels, at + (length + span) * PANEL, word)
        norm += np.float32(min(offsets[k] * shift[d] * shift[d], 2.0**120))
        table.terms[0, slot] = norm if k >= 0 else np.inf
        table.terms[1, slot], table.terms[2, slot] = -2 * step, factors[k]


@kernel
def fill_table(board: Array, centers: Array, factors: Array, offsets: Array, table: Table) -> None:
    """Put centres in their slots, each with its factor and its offset."""
    require_table(table, centers.shape[1])
    require_indices(table.center_of, len(table.center_of), -1, min(len(centers), len(factors), len(offsets)))
    size = (_TASK_VALUES // (centers.shape[1] * PANEL) + 1) * PANEL
    _fill_panels(board, -(-len(table.center_of) // size), (size, centers, factors, offsets, table))


@inner
def _offer(scores: Any, first_slot: int, i: int, best: Array, chosen: Array) -> None:
    """Let row i consider the scores of 16 slots, updating `best` and `chosen`.

    `best` is (rows, 2): each row's two least scores so far.
    """
    low = least(scores)
    while low < get(best, 2 * i + 1):
        if not low < get(best, 2 * i):
            put(best, 2 * i + 1, low)
            return
        place = trailing_zeros(not_above(scores, splat(low, 16)))
        put(best, 2 * i + 1, get(best, 2 * i))
        put(best, 2 * i, low)
        put(chosen, i, first_slot + place)
        scores = scores + load(_ONE_OUT, 16 - place, 16)
        low = least(scores)


@inner
def require_table(table: Table, d: int) -> None:
    """Require a table for centres of `d` columns."""
    n_slots, length = len(table.center_of), n_words(d, True)
    require_indices(table.ends, len(table.ends), 0, n_slots + 1)
    require(len(table.factors) == len(table.offsets) == n_slots)
    for g in range(len(table.ends)):
        require(table.ends[g] % PANEL == 0)
    if len(table.shift):
        require(d >= 16 and len(table.shift) == d + 1 and table.terms.shape == (3, n_slots))
        require(table.panels.shape == (n_slots // PANEL, length + -(-length // SPAN), PANEL))
    else:
        require(table.columns.shape == (n_slots // 16, d, 16))


@inner
def _by_codes(
    addresses: Array, row: Array, table: Table, visits: Array, every: Array, found: Any, room: Any
) -> None:
    chosen, best = found
    words, values, scales, members, products = room
    steps, norms, seconds = scales[0], scales[1], scales[2]
    n, d, n_slots, terms = len(addresses), row.shape[1], len(table.center_of), table.terms
    for i in range(n):
        fetch_row(addresses, i + 4, d)
        copy_row(get(addresses, i), d, row, 0)
        steps[i], norms[i] = _encode(row, 0, table.shift, values, ROW_OFFSET, words, i * words.shape[1])
        seconds[i] = np.inf
    for g in range(len(table.ends) - 1):
        count = 0
        for i in range(n):
            put(members, count, i)
            count += visits[i, g]
        put(members, count, splat(np.int32(0), ROWS))  # fills the last tile
        for p in range(table.ends[g] // PANEL, table.ends[g + 1] // PANEL):
            for at in range(0, count, ROWS):
                code_products(words, members, at, table.panels, p, n_words(d, True), products)
                for r in range(min(ROWS, count - at)):
                    i = get(members, at + r)
                    for place in range(0, PANEL, 16):
                        slot = p * PANEL + place
                        scores = load(products, r * PANEL + place, 16) * load(terms, n_slots + slot, 16)
                        scores = scores * splat(get(steps, i), 16) + load(terms, slot, 16)
                        scores = (scores + splat(get(norms, i), 16)) * load(terms, 2 * n_slots + slot, 16)
                        if every.size:
                            put(every, i * n_slots + slot, widen(scores))
                        elif not_above(scores, splat(get(seconds, i), 16)):
                            _offer(widen(scores), slot, i, best, chosen)
                            put(seconds, i, get(best, 2 * i + 1))


@inner
def _by_values(addresses: Array, x: Array, table: Table, visits: Array, every: Array, found: Any) -> None:
    """Score with the distances of Lloyd's iterations. `x` is room for the rows that are taken together."""
    chosen, best = found
    n, d = len(addresses), x.shape[1]
    for start in range(0, n, len(x)):
        stop = min(start + len(x), n)
        for i in range(start, stop):
            fetch_row(addresses, i + 16, d)
            copy_row(get(addresses, i), d, x, (i - start) * d)
        for g in range(len(table.ends) - 1):
            for slot in range(table.ends[g], table.ends[g + 1], 16):
                for i in range(start, stop if table.center_of[slot] >= 0 else start):
                    if visits[i, g]:
                        scores = sixteen_distances(x, i - start, table.columns, slot)
                        scores = (scores + load(table.offsets, slot, 16)) * load(table.factors, slot, 16)
                        if every.size:
                            put(every, i * len(table.center_of) + slot, scores)
                        else:
                            _offer(scores, slot, i, best, chosen)


@part
def two_nearest(addresses: Array, d: int, table: Table, visits: Array, every: Array) -> tuple[Array, Array]:
    """Return the best slot and the two least scores of the rows at these addresses.

    `visits` is (rows, groups), and marks the groups among which each row chooses. Unless `every` is empty, it
    is (rows, slots) and gets all the scores instead. Scores on codes are in the codes' units.
    """
    n = len(addresses)
    require(
        visits.shape == (n, len(table.ends) - 1)
        and (not every.size or every.shape == (n, len(table.center_of)))
    )
    found = np.zeros(n, np.int32), np.full((n, 2), np.inf)
    if len(table.shift):
        stride = (n_words(d, True) + 15) & -16 | 16  # an odd number of cache lines uses all the cache's sets
        words, values = (
            aligned(n * stride).view(np.int32).reshape(n, stride),
            np.zeros((d + 15) & -16, np.float32),
        )
        room = (
            words,
            values,
            np.empty((3, n), np.float32),
            np.empty(n + ROWS, np.int32),
            aligned(ROWS * PANEL),
        )
        _by_codes(addresses, np.empty((1, d)), table, visits, every, found, room)
    else:
        _by_values(addresses, np.empty((_ROWS_TOGETHER, d)), table, visits, every, found)
    return found


@inner
def projection(x: Array, i: int, axes: Array, k: int) -> float:
    """Return row i's projection on the float32 axis k. It is summed in 16 interleaved parts."""
    d, parts, rest = x.shape[1], splat(0.0, 16), 0.0
    for j in range(0, d - 15, 16):
        parts = parts + widen(load(x, i * d + j, 16)) * widen(load(axes, k * d + j, 16))
    for j in range(d & -16, d):
        rest += widen(get(x, i * d + j)) * widen(get(axes, k * d + j))
    return total(parts) + rest


@kernel
def sums_by_group(x: Array, groups: Array, n_groups: int) -> Array:
    """Return the sum of each group's rows. It is not exact, but added up in the order of the rows."""
    require_indices(groups, len(x), 0, n_groups)
    sums, d = np.zeros((n_groups, x.shape[1])), x.shape[1]
    for i in range(len(x)):
        for j in range(d):
            put(sums, groups[i] * d + j, get(sums, groups[i] * d + j) + get(x, i * d + j))
    return sums
