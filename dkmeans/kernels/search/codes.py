"""Rows and centres as the words that `dots` multiplies, with the norms that bound the error.

A point's values are `step` times its one-byte codes, plus a residue. docs/internals/rounding-bound.md has the
proof.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.search.dots import LARGEST_CODE, PANEL, ROW_OFFSET, SHORT_SUMS, SPAN
from dkmeans.kernels.search.hamerly import LARGEST_NORM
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
    muladd,
    narrow,
    put,
    splat,
    sqrt,
    to_word,
    total,
)

FEW = 16  # rows that take each step together, so that none waits for its own roots and divisions
_TASK_VALUES = 1 << 14  # of the centres that one task lays out
_ZERO, _ONE = np.float32(0), np.float32(1)
_TINY = np.float32(2.0**-50)  # the least step and norm. It outweighs whatever underflows in their squares
_MAGIC = np.float32(1.5 * 2**23)  # adding it leaves a whole number in the lowest bits
# Half of a span has 32 codes, each rounded by 1/2 or less. So its norm stays below 178 + 3, and the product
# of two such norms below 2^15.
_HALF_NORM = np.float32(178)


class Encoded(NamedTuple):
    """Some rows or centres as words, with the terms that bound their error.

    As float32 they have only the first of their terms.
    """

    words: Array  # (points, at least `n_words`)
    terms: Array  # (4, points): (1 - eps) |x|^2; the step; bounds on |residue| and on |x| + |residue|


@inner
def n_words(n_columns: int, coded: bool) -> int:
    """Return how many words a point takes: one for four codes, or one for each float32."""
    return (n_columns + 3) // 4 if coded else n_columns


@register_jitable
def make_values(n_rows: int, n_columns: int) -> Array:
    """Allocate float32 points in the frame, padded with zeros to whole vectors."""
    values = aligned(n_rows * ((n_columns + 15) & -16))
    values.fill(0)
    return values.reshape(n_rows, (n_columns + 15) & -16)


@register_jitable
def make_room(n_rows: int, n_columns: int, coded: bool) -> Encoded:
    """Allocate an `Encoded` for so many points."""
    stride = (n_words(n_columns, coded) + 15) & -16 | 16  # an odd number of cache lines uses all the sets
    words = aligned(n_rows * stride).view(np.int32).reshape(n_rows, stride)
    return Encoded(words, np.zeros((4, n_rows + FEW), np.float32))


@inner
def to_frame(x: Array, i: int, shift: Array, values: Array, r: int) -> None:
    """Centre and rescale row i, of 16 columns or more, into `values[r]`. `shift` ends with the scale."""
    d = x.shape[1]
    scale = splat(get(shift, d), 16)
    for j in range(0, d, 16):
        at = min(j, d - 16)
        put(values, r * values.shape[1] + at, narrow((load(x, i * d + at, 16) - load(shift, at, 16)) * scale))


@inner
def _copy(values: Array, r: int, words: Array, t: int) -> Any:
    """Copy `values[r]` to `words[t]` as float32, and return its squared norm."""
    squares = splat(_ZERO, 16)
    for j in range(0, values.shape[1], 16):
        some = load(values, r * values.shape[1] + j, 16)
        put(words, t * words.shape[1] + j, to_word(some))
        squares = muladd(some, some, squares)
    return total(squares)


@inner
def _measure(values: Array, r: int) -> tuple[Any, Any, Any]:
    """Return a point's squared norm, largest magnitude, and largest squared norm of half a span."""
    zero = lowest = splat(_ZERO, 16)
    norm = widest = _ZERO
    for first in range(0, values.shape[1], 4 * SPAN):
        squares = zero
        for j in range(first, min(first + 4 * SPAN, values.shape[1]), 16):
            some = load(values, r * values.shape[1] + j, 16)
            squares, lowest = muladd(some, some, squares), lesser(lesser(some, zero - some), lowest)
        four = four_totals(squares)
        low, high = lane(four, 0) + lane(four, 1), lane(four, 2) + lane(four, 3)
        norm, widest = norm + (low + high), greater(greater(low, high), widest)
    return norm, -least(lowest), widest


@inner
def _round(values: Array, r: int, step: Any, inverse: Any, offset: int, words: Array, t: int) -> Any:
    """Write the codes of `values[r]` to `words[t]`, and return the squared norm of the residue."""
    magic, squares = splat(_MAGIC + np.float32(offset), 16), splat(_ZERO, 16)
    for j in range(0, values.shape[1], 16):
        some = load(values, r * values.shape[1] + j, 16)
        rounded = muladd(some, splat(inverse, 16), magic)
        put(words, t * words.shape[1] + (j >> 2), low_bytes(to_word(rounded)))
        residue = muladd(rounded - magic, splat(-step, 16), some)
        squares = muladd(residue, residue, squares)
    return total(squares)


@inner
def encode(
    values: Array, sources: Array, first: int, stop: int, coded: bool, offset: int, eps: Any, out: Encoded
) -> None:
    """Fill each place t of `out` from `first` to `stop`, FEW at most, from `values[sources[t]]`.

    Codes get `offset` added.
    """
    words, terms = out
    norms, steps, residues, sizes = terms[0], terms[1], terms[2], terms[3]
    if coded:
        for t in range(first, stop):
            norms[t], steps[t], sizes[t] = _measure(values, get(sources, t))
        tiny, spare = splat(_TINY, FEW), splat(_ONE + eps, FEW)
        step = greater(load(steps, first, FEW) / splat(np.float32(LARGEST_CODE), FEW), tiny)
        if SHORT_SUMS:
            step = greater((sqrt(load(sizes, first, FEW)) + tiny) / splat(_HALF_NORM, FEW), step)
        put(steps, first, step)
        put(sizes, first, splat(_ONE, FEW) / step)  # kept here for a moment
        for t in range(first, stop):
            put(residues, t, _round(values, get(sources, t), get(steps, t), get(sizes, t), offset, words, t))
        residue = (sqrt(load(residues, first, FEW)) + tiny) * spare
        put(residues, first, residue)
        put(sizes, first, (sqrt(load(norms, first, FEW)) + tiny) * spare + residue)
    else:
        for t in range(first, stop):
            put(norms, t, _copy(values, get(sources, t), words, t))
    put(norms, first, load(norms, first, FEW) * splat(_ONE - eps, FEW))


@inner
def offset_word(words: Array, first: int, stop: int) -> Any:
    """Return what the sums of a span start from: minus ROW_OFFSET times a centre's codes."""
    low = high = np.int64(0)
    for j in range(first, stop):
        word = get(words, j)
        low += np.int8(word) + np.int8(word >> 8)
        high += np.int8(word >> 16) + np.int8(word >> 24)
    if SHORT_SUMS:
        return -ROW_OFFSET * low & 0xFFFF | -ROW_OFFSET * high << 16
    return -ROW_OFFSET * (low + high)


@parallel
def _fill_panels(
    task: int,
    size: int,
    centers: Array,
    offsets: Array,
    order: Array,
    shift: Array,
    eps: Any,
    coded: bool,
    laid_out: Any,
) -> None:
    """Write what `make_panels` returns, for the centres of `size` panels."""
    points, extras, panels, terms = laid_out
    (n, d), height = centers.shape, panels.shape[1]
    length, few = n_words(d, coded), make_room(FEW, d, coded)
    for slot in range(task * size * PANEL, min(task * size + size, len(panels)) * PANEL):
        p, place, t = slot // PANEL, slot % PANEL, slot % FEW
        if t == 0 and slot < n:
            for k in order[slot : slot + FEW]:
                put(points, (k + 1) * points.shape[1] - 16, splat(_ZERO, 16))  # the padding
                to_frame(centers, k, shift, points, k)
            encode(points, order[slot:], 0, min(FEW, n - slot), coded, 0, eps, few)
        words = few.words[t if slot < n else 0]
        for j in range(length):
            put(panels, (p * height + j) * PANEL + place, get(words, j))
        for span in range(height - length):
            panels[p, length + span, place] = offset_word(words, span * SPAN, min(span * SPAN + SPAN, length))
        terms[p, 0, place] = np.inf
        if slot < n:
            k = order[slot]
            extras[k, 0], extras[k, 1] = offsets[k] * shift[d] * shift[d], sqrt(few.terms[0, t]) * 2.0**-22
            terms[p, 0, place] = few.terms[0, t] + extras[k, 0] * (1.0 - eps)
            for at in range(1, 4):
                terms[p, at, place] = -2 * few.terms[at, t]


@kernel
def make_panels(
    board: Array, centers: Array, offsets: Array, order: Array, shift: Array, eps: Any, coded: bool
) -> tuple[Array, Array, Array, Array, bool]:
    """Lay out the centres in panels, with `order` naming the centre in each slot.

    Returns the `points`, `extras`, `panels` and `terms` of a `yinyang.Table`, and whether all centres fit the
    frame.

    The first term includes the offset, and the others are times -2. Slots past the last score infinity.
    """
    n, d = centers.shape
    require(d >= 16 and len(shift) == d + 1 and len(offsets) == n)
    require_indices(order, n, 0, n)
    length, n_panels = n_words(d, coded), -(-n // PANEL)
    height = length + (-(-length // SPAN) if coded else 0)
    panels = aligned(n_panels * height * PANEL).view(np.int32).reshape(n_panels, height, PANEL)
    terms, fits = np.zeros((n_panels, 4, PANEL), np.float32), True
    points = aligned(n * ((d + 15) & -16)).reshape(n, (d + 15) & -16)
    extras, size = np.empty((n, 2), np.float32), _TASK_VALUES // (d * PANEL) + 1
    laid_out = points, extras, panels, terms
    _fill_panels(board, -(-n_panels // size), (size, centers, offsets, order, shift, eps, coded, laid_out))
    for slot in range(n):
        fits &= bool(terms[slot // PANEL, 0, slot % PANEL] < LARGEST_NORM)
    return points, extras, panels, terms, fits
