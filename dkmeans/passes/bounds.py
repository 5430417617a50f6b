"""What a run remembers of its assignment to one set of centres.

It is tagged with the centres that it belongs to, and can be brought up to date for any others.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.blocks import Block
from dkmeans.kernels.moments import move_rows
from dkmeans.kernels.nearest import Bounds, Drift, Search
from dkmeans.summaries.totals import FixedPoint, Totals


@dataclass(frozen=True)
class Tally:
    """A run's whole totals, never a change: a task may run twice."""

    sums: Totals
    counts: Array
    n_distances: int
    margin: float  # the least of any run's `Boundary`

    def __add__(self, other: Tally) -> Tally:
        totals = self.sums + other.sums, self.counts + other.counts, self.n_distances + other.n_distances
        return Tally(*totals, min(self.margin, other.margin))


class Tracker:
    """The clusters' sums, which change only by the rows that change cluster."""

    margin = np.inf

    def __init__(self, precision: FixedPoint, search: Search) -> None:
        self.centers = search.centers
        self._sums, self._counts = precision.zeros(len(self.centers)), np.zeros(len(self.centers), np.int64)
        self._magic = precision.magic
        self._n_distances = 0

    def conclude(self, search: Search) -> Tally:
        """Once every row is assigned to these centres."""
        tally = Tally(self._sums.copy(), self._counts.copy(), self._n_distances, self.margin)
        self.centers, self._n_distances = search.centers, 0
        return tally

    def _assign(self, x: Array, w: Array, bounds: Bounds, search: Search, drift: Drift | None) -> None:
        moves, n_distances = search.update(x, bounds, drift)
        move_rows(x, w, moves, bounds.labels, self._magic, self._sums.open(4 * len(moves)), self._counts)
        self._n_distances += n_distances


class AllBounds(Tracker):
    """Every row keeps bounds, by which most are passed over."""

    def __init__(self, precision: FixedPoint, search: Search) -> None:
        super().__init__(precision, search)
        self.bounds: list[Bounds] = []  # by block
        self._drift: Drift | None = None

    def begin_scan(self, search: Search) -> None:
        self._drift = search.drift_from(self.centers) if self.bounds else None

    def visit(self, at: int, block: Block, search: Search) -> None:
        if self._drift is None:
            self.bounds.append(Bounds.blank(len(block.x), *search.centers.shape))
        self._assign(block.x, block.w, self.bounds[at], search, self._drift)
