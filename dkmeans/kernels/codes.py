"""Rows and centres as the words that `dots` multiplies, with the norms that bound the error.

A point's values are `step` times its codes, plus a residue. As float32 it is its own code: the step is 1,
and nothing is left over. docs/rounding-bound.md has the proof.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.door import require, require_indices
from dkmeans.kernels.dots import LARGEST_CODE, PANEL, ROW_OFFSET, SHORT_SUMS, SPAN
from dkmeans.kernels.hamerly import LARGEST_NORM
from dkmeans.kernels.jit import inner, kernel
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

_ZERO, _ONE = np.float32(0), np.float32(1)
_TINY = np.float32(2.0**-50)  # the least step and norm. It outweighs whatever underflows in their squares
_MAGIC = np.float32(1.5 * 2**23)  # adding it leaves a whole number in the lowest bits
# Half of a span has 32 codes, each rounded by 1/2 or less. So its norm stays below 178 + 3, and the product
# of two such norms below 2^15.
_HALF_NORM = np.float32(178)


@inner
def _halves(sums: Any) -> tuple[Any, Any]:
    """Of the columns in the lower half of a word, and of those in the upper."""
    four = four_totals(sums)
    return lane(four, 0) + lane(four, 1), lane(four, 2) + lane(four, 3)


@inner
def to_frame(x: Array, i: int, shift: Array, values: Array) -> None:
    """Centre and rescale a row of 16 columns or more. `shift` ends with the scale."""
    d = x.shape[1]
    scale = splat(get(shift, d), 16)
    for j in range(0, d, 16):
        at = min(j, d - 16)
        put(values, at, narrow((load(x, i * d + at, 16) - load(shift, at, 16)) * scale))


@inner
def _measure(values: Array) -> tuple[Any, Any]:
    """The squared norm, and the finest step whose codes `dots` can take."""
    zero = lowest = splat(_ZERO, 16)
    norm = widest_half = _ZERO
    for first in range(0, len(values), 4 * SPAN):
        squares = zero
        for j in range(first, min(first + 4 * SPAN, len(values)), 16):
            some = load(values, j, 16)
            squares, lowest = muladd(some, some, squares), lesser(lesser(some, zero - some), lowest)
        low, high = _halves(squares)
        norm, widest_half = norm + (low + high), greater(greater(low, high), widest_half)
    step = greater(-least(lowest) / np.float32(LARGEST_CODE), _TINY)
    return norm, greater((sqrt(widest_half) + _TINY) / _HALF_NORM, step) if SHORT_SUMS else step


@inner
def encode(
    values: Array, coded: bool, offset: int, eps: Any, words: Array, at: int
) -> tuple[Any, Any, Any, Any]:
    """Write `values`, padded with zeros to a multiple of 16, to `words[at:]`. Codes have `offset` added.

    Returns the squared norm, the step, and upper bounds on the norm and on that of the residue.
    """
    norm, step = _measure(values)
    if not coded:
        for j in range(0, len(values), 16):
            put(words, at + j, to_word(load(values, j, 16)))
        return norm, _ONE, _ZERO, _ZERO
    inverse, back, magic = splat(_ONE / step, 16), splat(-step, 16), splat(_MAGIC + np.float32(offset), 16)
    squares = splat(_ZERO, 16)
    for j in range(0, len(values), 16):
        some = load(values, j, 16)
        rounded = muladd(some, inverse, magic)
        put(words, at + (j >> 2), low_bytes(to_word(rounded)))
        residue = muladd(rounded - magic, back, some)
        squares = muladd(residue, residue, squares)
    return norm, step, (sqrt(norm) + _TINY) * (_ONE + eps), (sqrt(total(squares)) + _TINY) * (_ONE + eps)


@inner
def n_words(n_columns: int, coded: bool) -> int:
    return (n_columns + 3) // 4 if coded else n_columns


@inner
def _offset_word(words: Array, first: int, stop: int) -> Any:
    """What the sums of a span start from: minus ROW_OFFSET times a centre's codes."""
    low = high = np.int64(0)
    for j in range(first, stop):
        word = get(words, j)
        low += np.int8(word) + np.int8(word >> 8)
        high += np.int8(word >> 16) + np.int8(word >> 24)
    if SHORT_SUMS:
        return -ROW_OFFSET * low & 0xFFFF | -ROW_OFFSET * high << 16
    return -ROW_OFFSET * (low + high)


@kernel
def make_panels(
    centers: Array, offsets: Array, center_of: Array, shift: Array, eps: Any, coded: bool
) -> tuple[Array, Array, bool]:
    """The panels; for each of their centres the four terms of its scores; and whether all fit the frame.

    A slot without a centre, -1, scores infinity.
    """
    d = centers.shape[1]
    require(d >= 16 and len(shift) == d + 1 and len(offsets) == len(centers) and len(center_of) % PANEL == 0)
    require_indices(center_of, len(center_of), -1, len(centers))
    length, n_panels = n_words(d, coded), len(center_of) // PANEL
    n_spans = -(-length // SPAN) if coded else 0
    panels = aligned(len(center_of) * (length + n_spans)).view(np.int32)
    terms = np.zeros((n_panels, 4, PANEL), np.float32)
    values, words = np.zeros((d + 15) & -16, np.float32), np.empty(d + 16, np.int32)
    fits = True
    for slot in range(len(center_of)):
        k, p, place = center_of[slot], slot // PANEL, slot % PANEL
        to_frame(centers, max(k, 0), shift, values)
        norm, step, size, residue = encode(values, coded, 0, eps, words, 0)
        at = p * PANEL * (length + n_spans) + place
        for j in range(length):
            put(panels, at + j * PANEL, get(words, j))
        for span in range(n_spans):
            word = _offset_word(words, span * SPAN, min(span * SPAN + SPAN, length))
            put(panels, at + (length + span) * PANEL, word)
        whole = norm + offsets[k] * shift[d] * shift[d] if k >= 0 else np.inf
        fits &= k < 0 or bool(whole < LARGEST_NORM)
        terms[p, 0, place], terms[p, 1, place] = whole * (1 - eps), -2 * step
        terms[p, 2, place], terms[p, 3, place] = -2 * size, -2 * residue
    return panels.reshape(n_panels, length + n_spans, PANEL), terms, fits
