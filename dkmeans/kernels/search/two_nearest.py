"""A row's two best centres in a mini-batch step, by (squared distance + offset) x factor.

Nothing checks these scores afterwards, so they are the definition, and the same on every CPU: exact products
of integer codes, and floats in a fixed order. Centres lie in *slots*, group after group. The first slot wins
a tie, and one without a centre scores infinity.
"""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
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

# What the most demanding line of `dots.PATHS` allows: for a code, and for the norm of half of a span's codes.
_LARGEST_CODE, _HALF_NORM, _SPAN_COLUMNS = np.float32(90), np.float32(178), 64
_TINY, _MAGIC = np.float32(2.0**-50), np.float32(1.5 * 2**23)  # adding the latter rounds to a whole number
_ZERO = np.float32(0)
_ONE_OUT = np.where(np.arange(32) == 16, np.inf, 0)  # adding a window of it strikes out one score
_WORDS_AT_ONCE = 1 << 16  # of rows, which stay in the second-level cache


class Slots(NamedTuple):
    """The arrangement of the centres in slots, with each slot's factor and offset."""

    center_of: Array  # -1 for none
    factors: Array
    offsets: Array
    ends: Array  # group g has the slots from ends[g] to ends[g + 1], a multiple of PANEL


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


@kernel
def make_panels(centers: Array, shift: Array, slots: Slots) -> tuple[Array, Array]:
    """Return the `table` that `by_codes` takes: the centres' codes, and the terms of their scores.

    The terms are (3, slots): the squared norm plus offset, -2 step, and the factor.
    """
    d, n_slots = centers.shape[1], len(slots.center_of)
    require(d >= 16 and len(shift) == d + 1 and n_slots % PANEL == 0 and len(slots.factors) == n_slots)
    require(len(slots.offsets) == n_slots)
    require_indices(slots.center_of, n_slots, -1, len(centers))
    length = n_words(d, True)
    lines = length + -(-length // SPAN)
    panels, terms = aligned(n_slots * lines).view(np.int32), np.empty((3, n_slots), np.float32)
    values, words = np.zeros((d + 15) & -16, np.float32), np.empty(d + 16, np.int32)
    for slot in range(n_slots):
        step, norm = _encode(centers, max(slots.center_of[slot], 0), shift, values, 0, words, 0)
        at = slot // PANEL * PANEL * lines + slot % PANEL
        for j in range(length):
            put(panels, at + j * PANEL, get(words, j))
        for span in range(lines - length):
            put(
                panels,
                at + (length + span) * PANEL,
                offset_word(words, span * SPAN, min(span * SPAN + SPAN, length)),
            )
        norm += np.float32(min(slots.offsets[slot] * shift[d] * shift[d], 2.0**120))
        terms[0, slot] = norm if slots.center_of[slot] >= 0 else np.inf
        terms[1, slot], terms[2, slot] = -2 * step, slots.factors[slot]
    return panels.reshape(n_slots // PANEL, lines, PANEL), terms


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
def _require_slots(slots: Slots, n_slots: int, visits: Array, n_rows: int) -> None:
    require_indices(slots.ends, len(slots.ends), 0, n_slots + 1)
    require(
        len(slots.factors) == len(slots.offsets) == n_slots and visits.shape == (n_rows, len(slots.ends) - 1)
    )
    for g in range(len(slots.ends)):
        require(slots.ends[g] % PANEL == 0)


@kernel
def by_codes(
    x: Array, shift: Array, table: tuple[Array, Array], slots: Slots, visits: Array, every: Array
) -> tuple[Array, Array]:
    """Return each row's best slot and its two least scores, measured on codes.

    `visits` is (rows, groups), and marks the groups among which each row chooses.

    Unless `every` is empty, it is (rows, slots) and gets all the scores instead.
    """
    panels, terms = table
    (n, d), n_slots = x.shape, len(panels) * PANEL
    length = n_words(d, True)
    _require_slots(slots, n_slots, visits, n)
    require(d >= 16 and len(shift) == d + 1 and terms.shape == (3, n_slots))
    require(
        panels.shape[1] == length + -(-length // SPAN) and (not every.size or every.shape == (n, n_slots))
    )
    stride = (length + 15) & -16 | 16  # an odd number of cache lines spreads the rows over the cache's sets
    size = max(1, min(n, max(64, _WORDS_AT_ONCE // stride)))
    words, values = (
        aligned(size * stride).view(np.int32).reshape(size, stride),
        np.zeros((d + 15) & -16, np.float32),
    )
    steps, norms, seconds = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    members, products = np.empty(size + ROWS, np.int32), aligned(ROWS * PANEL)
    chosen, best = np.zeros(n, np.int32), np.full((n, 2), np.inf)
    for start in range(0, n, size):
        for t in range(min(size, n - start)):
            steps[t], norms[t] = _encode(x, start + t, shift, values, ROW_OFFSET, words, t * stride)
            seconds[t] = np.inf
        for g in range(len(slots.ends) - 1):
            count = 0
            for t in range(min(size, n - start)):
                put(members, count, t)
                count += visits[start + t, g]
            put(members, count, splat(np.int32(0), ROWS))  # fills the last tile
            for p in range(slots.ends[g] // PANEL, slots.ends[g + 1] // PANEL):
                for at in range(0, count, ROWS):
                    code_products(words, members, at, panels, p, length, products)
                    for r in range(min(ROWS, count - at)):
                        t = get(members, at + r)
                        for place in range(0, PANEL, 16):
                            slot = p * PANEL + place
                            scores = load(products, r * PANEL + place, 16) * load(terms, n_slots + slot, 16)
                            scores = scores * splat(get(steps, t), 16) + load(terms, slot, 16)
                            scores = (scores + splat(get(norms, t), 16)) * load(terms, 2 * n_slots + slot, 16)
                            if every.size:
                                put(every, (start + t) * n_slots + slot, scores)
                            elif not_above(scores, splat(get(seconds, t), 16)):
                                _offer(widen(scores), slot, start + t, best, chosen)
                                put(seconds, t, get(best, 2 * (start + t) + 1))
    return chosen, best


@kernel
def by_values(x: Array, columns: Array, slots: Slots, visits: Array) -> tuple[Array, Array]:
    """Return what `by_codes` does, but with the distances of Lloyd's iterations.

    `columns` is `by_column` of the slots.
    """
    _require_slots(slots, 16 * len(columns), visits, len(x))
    require(columns.shape[1:] == (x.shape[1], 16))
    chosen, best = np.zeros(len(x), np.int32), np.full((len(x), 2), np.inf)
    for start in range(0, len(x), 64):  # so many rows share the loading of a centre
        for g in range(len(slots.ends) - 1):
            for slot in range(slots.ends[g], slots.ends[g + 1], 16):
                for i in range(start, min(start + 64, len(x)) if slots.center_of[slot] >= 0 else start):
                    if visits[i, g]:
                        scores = sixteen_distances(x, i, columns, slot) + load(slots.offsets, slot, 16)
                        _offer(scores * load(slots.factors, slot, 16), slot, i, best, chosen)
    return chosen, best


@kernel
def projections(x: Array, axes: Array, labels: Array) -> Array:
    """Return each row's projection on the float32 axis that its label names.

    It is summed in 16 interleaved parts.
    """
    require(axes.shape[1] == x.shape[1])
    require_indices(labels, len(x), 0, len(axes))
    out, d = np.empty(len(x)), x.shape[1]
    for i in range(len(x)):
        at, parts, rest = get(labels, i) * d, splat(0.0, 16), 0.0
        for j in range(0, d - 15, 16):
            parts = parts + widen(load(x, i * d + j, 16)) * widen(load(axes, at + j, 16))
        for j in range(d & -16, d):
            rest += widen(get(x, i * d + j)) * widen(get(axes, at + j))
        out[i] = total(parts) + rest
    return out


@kernel
def sums_by_group(x: Array, groups: Array, n_groups: int) -> Array:
    """Return the sum of each group's rows. It is not exact, but added up in the order of the rows."""
    require_indices(groups, len(x), 0, n_groups)
    sums, d = np.zeros((n_groups, x.shape[1])), x.shape[1]
    for i in range(len(x)):
        for j in range(d):
            put(sums, groups[i] * d + j, get(sums, groups[i] * d + j) + get(x, i * d + j))
    return sums


@kernel
def directions(axes: Array, lengths: Array, pulls: Array, rate: float) -> tuple[Array, Array]:
    """Return each of `axes * lengths + rate * pulls` as a float32 axis and a length.

    A zero keeps its axis.
    """
    require(axes.shape == pulls.shape and len(lengths) == len(axes))
    new_axes, new_lengths, d = axes.copy(), np.zeros(len(axes)), axes.shape[1]
    vector = np.zeros((d + 15) & -16)
    for k in range(len(axes)):
        for j in range(d):
            put(vector, j, get(axes, k * d + j) * get(lengths, k) + rate * get(pulls, k * d + j))
        squares = splat(0.0, 16)
        for j in range(0, d, 16):
            squares = squares + load(vector, j, 16) * load(vector, j, 16)
        length = sqrt(total(squares))
        if 0 < length < np.inf:
            new_lengths[k], inverse = length, 1 / length
            for j in range(d):
                put(new_axes, k * d + j, get(vector, j) * inverse)
    return new_axes, new_lengths
