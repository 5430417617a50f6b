"""Counts, boxes, means and squared errors of groups of rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels.exact import finish
from dkmeans.kernels.exact.limbs import HIGHEST
from dkmeans.kernels.exact.moments import add_moments
from dkmeans.summaries.totals import FixedPoint, Totals

ONE_GROUP = np.empty(0, np.int32)


@dataclass(frozen=True)
class Precision:
    """The fixed-point formats of the two tables of sums in `Moments`."""

    sums: FixedPoint  # of w x for each column, and then of w
    squares: FixedPoint  # of w x^2

    @staticmethod
    def widest(n_columns: int) -> Precision:
        """Return the precision that holds the moments of any rows."""
        return Precision(FixedPoint.widest(n_columns + 1), FixedPoint.widest(n_columns))

    @property
    def group_bytes(self) -> int:
        """The size of one group's moments."""
        return self.sums.group_bytes + self.squares.group_bytes + 16 * len(self.sums.low)

    @cached_property
    def lows(self) -> Array:
        """The exponents of the first limbs, as `kernels.sparse.sums` takes them."""
        return frozen(np.column_stack([self.sums.low, np.append(self.squares.low, 0)]))

    def zeros(self, n_groups: int) -> Moments:
        """Return the moments of groups that have no rows yet."""
        d = len(self.squares.low)
        box = np.full((n_groups, d), np.inf), np.full((n_groups, d), -np.inf)
        tables = self.sums.zeros(n_groups), self.squares.zeros(n_groups)
        return Moments(np.zeros(n_groups, np.int64), *box, *tables, np.full((2, d + 1), HIGHEST))


@dataclass(frozen=True)
class Moments:
    """Each group's number of rows, bounding box, and exact sums of w x, w and w x^2."""

    counts: Array
    lo: Array  # (groups, columns)
    hi: Array
    sums: Totals
    squares: Totals
    finest: Array  # the lowest set bit of any term: a row for the sums, and one for the squares

    def add(self, x: Array, w: Array, groups: Array) -> None:
        """Add the rows to their groups, in place.

        Rows of group -1 are left out. With ONE_GROUP as `groups`, all are in group 0.
        """
        sums = self.sums.open(12 * len(x)), self.sums.low, self.finest[0]
        squares = self.squares.open(12 * len(x)), self.squares.low, self.finest[1]
        add_moments(x, w, groups, self.counts, self.lo, self.hi, *sums, *squares)

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.counts + other.counts,
            np.minimum(self.lo, other.lo),
            np.maximum(self.hi, other.hi),
            self.sums + other.sums,
            self.squares + other.squares,
            np.minimum(self.finest, other.finest),
        )

    def weights(self) -> Array:
        """Return each group's summed weight."""
        return self.sums.rounded()[:, -1].copy()

    def means(self) -> Array:
        """Return each group's mean, or zero for a group without rows."""
        means = np.zeros(self.lo.shape)
        finish.means(self.sums.carried(), self.sums.low, means)
        return means

    def errors(self, centers: Array) -> tuple[Array, Array]:
        """Return each group's SSE about its centre: by column, and in all."""
        sums, squares = self.sums, self.squares
        return finish.scatter(sums.carried(), sums.low, squares.carried(), squares.low, centers)

    def sses(self, means: Array) -> Array:
        """Return each group's SSE about its mean."""
        return self.errors(means)[1]

    def center_terms(self, centers: Array) -> Array:
        """Return the exact part of each group's SSE that depends on its centre, for `finish.inertia`."""
        return finish.center_terms(self.sums.carried(), self.sums.low, frozen(centers))
