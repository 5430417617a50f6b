"""Iterates without reading rows, by holding only those near a boundary between clusters.

The idea is that of Jin, Goswami and Agrawal's FEKM. Here each centre also has a speed, guessed from
its last move, since late in a fit only a few centres still travel. A row's lifetime is the least,
over the other centres, of (distance from that centre - distance from its own) / (their two speeds).
By the triangle inequality it keeps its label for as long as no two centres together have moved
farther than the lifetime times their speeds. A bad guess therefore costs a scan, never a wrong label.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.engine.blocks import Block
from dkmeans.kernels.distances import by_column, lengthen_lifetimes
from dkmeans.kernels.nearest import Bounds, Search, bounds_bytes
from dkmeans.passes.bounds import Tracker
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
        rows = np.flatnonzero(self.lifetimes < margin)
        x, w = frozen(self.x.take(rows, axis=0)), frozen(self.w[rows]) if len(self.w) else self.w
        return Held(x, w, self.bounds.take(rows), self.lifetimes[rows])


class Boundary(Tracker):
    """Holds the rows whose lifetime was below `margin` at the last scan, whose centres are the anchor."""

    def __init__(self, precision: FixedPoint, search: Search, n_rows: int, room: int) -> None:
        super().__init__(precision, search)
        self._label_type = np.min_scalar_type(len(self.centers))
        label_bytes = n_rows * self._label_type.itemsize
        # With all rows' labels at the anchor, a scan need not add up every row again.
        self._labels: list[Array] | None = [] if 4 * label_bytes <= room else None
        self._room = room if self._labels is None else room - label_bytes
        self.room = room
        self._anchor, self._anchor_totals = self.centers, (self._sums.copy(), self._counts.copy())
        self._speeds = np.ones(len(self.centers))
        self._held: list[Held] = []
        self._n_held = 0
        self.margin = 0.0

    def covers(self, search: Search, margin: float) -> bool:
        """Whether the rows that are not held keep their labels. `margin` may be stricter than our own."""
        if (margin := min(margin, self.margin)) == 0:
            return False
        excess = search.drift_from(self._anchor).by_center - margin * self._speeds
        return bool(np.sort(excess)[-2:].sum() < 0)

    def update(self, search: Search) -> None:
        drift = search.drift_from(self.centers)
        for held in self._held:
            self._assign(held.x, held.w, held.bounds, search, drift)

    def begin_scan(self, search: Search) -> None:
        moves = search.drift_from(self.centers).by_center.astype(np.float64)
        if search.centers.size < COSTLY and np.isfinite(moves).all():
            self._speeds = (1 + moves / moves.mean()) / 2  # a centre at rest may start to move
        self._anchor, self._columns = search.centers, by_column(search.centers)
        self._sums, self._counts = self._anchor_totals[0].copy(), self._anchor_totals[1].copy()
        self._held, self._n_held = [], 0
        # Starting near the last margin spares most of the narrowing.
        self.margin = float(np.float32(1.25 * self.margin)) if 0 < self.margin < 1e37 else np.inf

    def visit(self, at: int, block: Block, search: Search) -> None:
        x, w, (k, d) = block.x, block.w, search.centers.shape
        bounds = Bounds.blank(len(x), k, d)
        if self._labels is not None and at < len(self._labels):
            bounds.labels[:] = self._labels[at]
        self._assign(x, w, bounds, search, None)
        if self._labels is not None:
            self._labels[at : at + 1] = [bounds.labels.astype(self._label_type)]
        if self.margin:
            row_bytes = d * x.itemsize + 8 * (len(w) > 0) + bounds_bytes(k, d) + 4
            self._hold(Held(x, w, bounds, self._lifetimes(x, bounds, search)), self._room // row_bytes)

    def end_scan(self) -> None:
        if self._labels is not None:
            self._anchor_totals = self._sums.copy(), self._counts.copy()

    def _lifetimes(self, x: Array, bounds: Bounds, search: Search) -> Array:
        """Lower bounds, in the units of the search's frame."""
        worst = ((self._speeds + self._speeds.max()) * (1 + 2.0**-20)).astype(np.float32)
        lifetimes = bounds.gaps() / worst.take(bounds.labels)
        if search.centers.size < COSTLY:
            limits = self._speeds, search.frame.scale, self.margin
            lengthen_lifetimes(x, self._columns, bounds.labels, *limits, lifetimes)
        return lifetimes

    def _hold(self, new: Held, capacity: int) -> None:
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
