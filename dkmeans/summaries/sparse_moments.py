"""`Moments` of sparse rows.

A group's mean and errors are computed as those of a dense group that has only the columns which it uses.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr
from dkmeans.kernels.exact import finish
from dkmeans.kernels.exact.limbs import HIGHEST, LIMB_BITS, LOWEST
from dkmeans.summaries.moments import Moments, Precision
from dkmeans.summaries.sparse_sums import SparseSums, center_terms
from dkmeans.summaries.totals import FixedPoint, Totals


class SparseMoments:
    """The moments of groups of sparse rows, with the methods of `Moments`."""

    def __init__(self, precision: Precision, n_groups: int) -> None:
        self._precision, self.n_groups = precision, n_groups
        self.entries = SparseSums.none(precision.sums, precision.squares.n_limbs)

    def add(self, x: Csr, w: Array, groups: Array) -> None:
        """Add the rows to their groups, in place. Rows of group -1 are left out."""
        self.entries = self.entries.with_rows(x, w, groups, self._precision.lows)

    def __add__(self, other: SparseMoments) -> SparseMoments:
        both = SparseMoments(self._precision, self.n_groups)
        both.entries = self.entries + other.entries
        return both

    @property
    def counts(self) -> Array:
        return self.entries.weights(self.n_groups, self._precision.sums.low)[0]

    def weights(self) -> Array:
        return self.entries.weights(self.n_groups, self._precision.sums.low)[1]

    def group(self, group: int) -> tuple[Array, Moments]:
        """Return the columns in which a group has a value, and its moments in those."""
        columns, fields = self.entries.of_group(group)
        return columns[:-1], moments_of(columns, fields, self._precision)

    def means(self) -> Array:
        means = np.zeros((self.n_groups, self.entries.width))
        for group, mean in enumerate(means):
            columns, moments = self.group(group)
            mean[columns] = moments.means()[0]
        return means

    def sses(self, means: Array) -> Array:
        groups = zip(map(self.group, range(self.n_groups)), means, strict=True)
        return np.array([sse_of(moments, mean[columns]) for (columns, moments), mean in groups])

    def center_terms(self, centers: Array) -> Array:
        low = self._precision.sums.low
        return np.array(
            [center_terms(*self.entries.sums_of(at, low), low, center) for at, center in enumerate(centers)]
        )


AnyMoments: TypeAlias = Moments | SparseMoments


def no_moments(precision: Precision, n_groups: int, is_sparse: bool) -> Any:
    """Return the `AnyMoments` of groups that have no rows yet."""
    return SparseMoments(precision, n_groups) if is_sparse else precision.zeros(n_groups)


def moments_of(columns: Array, fields: Array, precision: Precision) -> Moments:
    """Return the dense moments of one group in its own columns, from what `SparseSums.of_group` gives."""
    count, (lo, hi) = fields[0, -1:].copy(), fields[1:3, :-1].copy().view(np.float64)
    has_zeros, n_sums = fields[0, :-1] < count, precision.sums.n_limbs
    lo, hi = np.where(has_zeros & (lo > 0), 0.0, lo), np.where(has_zeros & (hi < 0), 0.0, hi)
    sums = Totals(fields[None, 3 : 3 + n_sums].copy(), precision.sums.low[columns], 2)
    squares = Totals(fields[None, 3 + n_sums :, :-1].copy(), precision.squares.low[columns[:-1]], 2)
    return Moments(count, lo[None], hi[None], sums, squares, np.empty((2, 0), np.int64))


def without(whole: tuple[Array, Array], some: tuple[Array, Array], corners: Array) -> tuple[Array, Array]:
    """Return the entries of a group less those of some of its rows.

    All are as `SparseSums.of_group` gives them. `corners` are `widen_box` of the other rows.
    """
    places = whole[0].searchsorted(some[0])
    fields = whole[1].copy()
    fields[:, places] -= some[1]
    columns, fields = whole[0][fields[0] > 0], fields.compress(fields[0] > 0, axis=1)
    fields[1:3, :-1] = (corners.take(columns[:-1], axis=0) * [1, -1]).T.view(np.int64)
    return columns, fields


def sse_of(moments: Moments, center: Array) -> float:
    """Return one group's SSE as `Moments.errors` gives it in all, in a fraction of the time."""
    return finish.inertia(moments.center_terms(center[None]), moments.squares.total())


def widest_of(moments: Moments, mean: Array) -> int:
    """Return the first of one group's columns that has the greatest SSE, or -1 if none varies.

    Only columns that vary count, and the SSE is that of `Moments.errors`.

    Floats rule out all but a few: they err by less than 2^-45 of the sum of squares, underflow aside.
    """
    if not (varies := moments.lo[0] < moments.hi[0]).any():
        return -1
    sums, squares = moments.sums, moments.squares
    whole = squares.roughly()[0]
    errors, slack = whole - sums.roughly()[0, :-1] * mean, whole * 2.0**-45 + 2.0**-500
    few = np.flatnonzero(varies & (errors + slack >= (errors - slack)[varies].max()))
    exact = replace(moments, sums=sums.columns(np.append(few, -1)), squares=squares.columns(few))
    return int(few[exact.errors(mean[few][None])[0].argmax()])


class SurveyMoments:
    """The moments of sparse rows whose range is not known yet, as in the survey, the first pass.

    It holds those limbs of `Precision.widest` that the rows reach.
    """

    def __init__(self, n_columns: int, n_groups: int) -> None:
        self.n_groups, self._finest = n_groups, np.full((2, n_columns + 1), HIGHEST)
        self._spans = _reached(np.ones(1), np.empty(0))  # of the sums and the squares
        self.entries = SparseSums.none(self._precision().sums, self._precision().squares.n_limbs)

    def add(self, x: Csr, w: Array, groups: Array) -> None:
        self.entries, self._spans = self._widened(spans := _both(self._spans, _reached(x.values, w))), spans
        groups = groups if len(groups) else np.zeros(len(x), np.int32)
        self.entries = self.entries.with_rows(x, w, groups, self._precision().lows, self._finest)

    def __add__(self, other: SurveyMoments) -> SurveyMoments:
        both = SurveyMoments(self.entries.width, self.n_groups)
        both._spans, both._finest = _both(self._spans, other._spans), np.minimum(self._finest, other._finest)
        both.entries = self._widened(both._spans) + other._widened(both._spans)
        return both

    def whole(self) -> Moments:
        """Return dense moments, with all columns."""
        found, whole = SparseMoments(self._precision(), self.n_groups), self._precision().zeros(self.n_groups)
        found.entries = self.entries
        self.entries.add_to(whole.sums)
        for group in np.flatnonzero(found.counts).tolist():
            columns, own = found.group(group)
            whole.counts[group], whole.lo[group], whole.hi[group] = own.counts[0], 0, 0
            whole.lo[group, columns], whole.hi[group, columns] = own.lo[0], own.hi[0]
            whole.squares.limbs[group][:, columns] = own.squares.limbs[0]
        return replace(whole, finest=self._finest)

    def _precision(self) -> Precision:
        (sums, squares), d = self._spans, self._finest.shape[1] - 1
        return Precision(
            FixedPoint(np.full(d + 1, LOWEST + LIMB_BITS * sums.start), len(sums)),
            FixedPoint(np.full(d, LOWEST + LIMB_BITS * squares.start), len(squares)),
        )

    def _widened(self, spans: list[range]) -> SparseSums:
        """Return the entries, padded with limbs of zero to these spans."""
        if spans == self._spans:
            return self.entries
        head, *limbs = np.split(self.entries.fields, [3, 3 + self.entries.n_sums], axis=1)
        for at, (old, new) in enumerate(zip(self._spans, spans, strict=True)):
            limbs[at] = np.pad(limbs[at], ((0, 0), (old.start - new.start, new.stop - old.stop)))
        fields = np.ascontiguousarray(np.hstack([head, *limbs]))
        return replace(self.entries, n_sums=len(spans[0]), n_squares=len(spans[1]), fields=fields)


def _reached(values: Array, w: Array) -> list[range]:
    """Return the limbs that the sums of w x and w reach, and those that the sums of w x^2 do.

    The last takes the carries of up to 2^40 rows.

    Terms beyond 2^HIGHEST give nonsense, but the survey refuses such rows.
    """
    bits = []
    for array in (values, w):
        exponents = np.frexp(array)[1]
        bits.append(
            np.array([exponents.min(initial=1) - 53, exponents.max(initial=1) + 1]) * (len(array) > 0)
        )
    limbs = [
        ((power * bits[0] + bits[1] + [0, 1]).clip(LOWEST, HIGHEST) - LOWEST) // LIMB_BITS for power in (1, 2)
    ]
    return [range(int(first), int(last) + 2) for first, last in limbs]


def _both(spans: list[range], others: list[range]) -> list[range]:
    return [range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(spans, others, strict=True)]
