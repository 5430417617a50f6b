"""Iterates without reading rows, by holding only those near a boundary between clusters.

The idea is that of Jin, Goswami and Agrawal's FEKM. Here each centre also has a speed, guessed from
its last move, since late in a fit only a few centres still travel. A row's lifetime is the least,
over the other centres, of (distance from that centre - distance from its own) / (their two speeds).
By the triangle inequality it keeps its label for as long as no two centres together have moved
farther than the lifetime times their speeds. A bad guess therefore costs a scan, never a wrong label.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import known_dense
from dkmeans.kernels.search.distances import by_column, lengthen_lifetimes
from dkmeans.kernels.search.nearest import Bounds, Search, bounds_bytes, n_lower_bounds
from dkmeans.passes.lloyd.bounds import Tally, Tracker
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.moves import Moves
from dkmeans.summaries.totals import FixedPoint

COSTLY = 4096  # from this K x D on, distances cost more than reading rows from scratch


@dataclass(frozen=True)
class Held:
    """The rows of one block that stay in memory."""

    x: Array
    w: Array
    bounds: Bounds
    lifetimes: Array

    def below(self, margin: float) -> Held:
        """Return those of the rows whose lifetimes are below the margin."""
        rows = np.flatnonzero(self.lifetimes < margin)
        x, w = frozen(self.x.take(rows, axis=0)), frozen(self.w[rows]) if len(self.w) else self.w
        return Held(x, w, self.bounds.take(rows), self.lifetimes[rows])


def table_bytes(precision: FixedPoint, n_centers: int, n_columns: int) -> int:
    """Return what a `Boundary` takes beside its rows: two tables of sums, and the anchor."""
    return n_centers * (2 * precision.group_bytes + 16 * n_columns)


class Boundary(Tracker):
    """A tracker that holds the rows whose lifetime was below `margin` at the last scan.

    The centres of that scan are the anchor.
    """

    remembers = True

    def __init__(self, precision: FixedPoint, n_bytes: int, search: Search, n_rows: int) -> None:
        super().__init__(precision, n_bytes)
        centers = search.centers
        room, self._label_type = (
            n_bytes - table_bytes(precision, *centers.shape),
            np.min_scalar_type(len(centers)),
        )
        label_bytes = n_rows * self._label_type.itemsize
        # With all rows' labels at the anchor, a scan need not add up every row again.
        self._labels: list[Array] | None = [] if 4 * label_bytes <= room else None
        self._room = room if self._labels is None else room - label_bytes
        self._total = self._anchor_total = Moves(precision, len(centers))  # of all moves so far
        self._anchor, self._speeds = search, np.ones(len(centers))
        self._held: list[Held] = []
        self._n_held = 0
        self.margin = 0.0

    def covers(self) -> bool:
        """Tell whether the rows that are not held keep their labels.

        The step's margin may be the stricter.
        """
        if (margin := min(self.step.margin, self.margin)) == 0:
            return False
        excess = self.step.search.drifts(self._anchor) - margin * self._speeds
        return bool(np.sort(excess)[-2:].sum() < 0)

    def update(self) -> None:
        for held in self._held:
            moves = self._search(held.x, held.bounds, self.step.drifts)
            self._moves.add(held.x, held.w, moves)

    def begin_scan(self) -> None:
        search, drifts = self.step.search, self.step.drifts
        self._anchor = Search(search.centers, search.frame, search.offsets)  # without its tables
        if self._anchor.centers.size < COSTLY:
            self._columns = by_column(search.centers)
            if drifts is not None and 0 < (mean := drifts.mean(dtype=np.float64)) < np.inf:
                # None is zero, as a centre at rest may start to move.
                self._speeds = (1 + drifts.astype(np.float64) / mean) / 2
        self._moves = self._anchor_total + -self._total  # the scan starts from the labels at the anchor
        self._held, self._n_held = [], 0
        # Starting near the last margin spares most of the narrowing.
        self.margin = float(np.float32(1.25 * self.margin)) if 0 < self.margin < 1e37 else np.inf

    def visit(self, at: int, block: Block) -> None:
        x, w, (k, d) = known_dense(block.x), block.w, self._anchor.centers.shape
        bounds = Bounds.blank(len(x), k, n_lower := n_lower_bounds(k, d))
        if self._labels is not None and at < len(self._labels):
            bounds.labels[:] = self._labels[at]
        self._moves.add(x, w, self._search(x, bounds, None))
        self._measure(block, bounds.labels)
        if self._labels is not None:
            self._labels[at : at + 1] = [bounds.labels.astype(self._label_type)]
        if self.margin:
            row_bytes = d * x.itemsize + 8 * (len(w) > 0) + bounds_bytes(n_lower) + 4
            self._hold(Held(x, w, bounds, self._lifetimes(x, bounds)), self._room // row_bytes)

    def conclude(self) -> Tally:
        tally = super().conclude()
        self._total += tally.moves
        if self._labels is not None and self._anchor.is_like(self.step.search):
            self._anchor_total = self._total
        return replace(tally, moves=self._total) if self.step.anew else tally

    def _lifetimes(self, x: Array, bounds: Bounds) -> Array:
        """Return lower bounds on the rows' lifetimes, in the units of the search's frame."""
        worst = ((self._speeds + self._speeds.max()) * (1 + 2.0**-20)).astype(np.float32)
        lifetimes = bounds.gaps() / worst.take(bounds.labels)
        if self._anchor.centers.size < COSTLY:
            limits = self._speeds, self.step.search.frame.scale, self.margin
            lengthen_lifetimes(x, self._columns, self._anchor.offsets, bounds.labels, *limits, lifetimes)
        return lifetimes

    def _hold(self, new: Held, capacity: int) -> None:
        """Add a block's rows that are within the margin, and narrow that if they would not fit."""
        if self._n_held + np.count_nonzero(new.lifetimes < self.margin) > capacity:
            lifetimes = np.concatenate([new.lifetimes, *(held.lifetimes for held in self._held)])
            at = capacity * 7 // 8
            self.margin = float(np.partition(lifetimes, at)[at])
            for index, held in enumerate(self._held):
                self._held[index] = held.below(self.margin)
            self._n_held = sum(len(held.x) for held in self._held)
        if len((new := new.below(self.margin)).x):
            self._held.append(new)
            self._n_held += len(new.x)
