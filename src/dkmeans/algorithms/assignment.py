"""One of Lloyd's passes: assigns every row to its nearest centre, and sums the clusters.

A run always returns its whole totals. What it remembers (labels, bounds and the totals that go
with them) is tagged with the centres that it belongs to, and holds for any later centres.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dkmeans.algorithms.totals import FixedPoint, Totals
from dkmeans.engine.blocks import Block
from dkmeans.engine.runs import Run
from dkmeans.kernels.jit import Array
from dkmeans.kernels.moments import move_rows
from dkmeans.kernels.nearest import Bounds, Drift, Frame, Search, bounds_bytes, frozen

_COSTLY_ASSIGNMENT = 4096  # K x D from which bounds for all rows on disk beat a few rows in memory


@dataclass(frozen=True)
class Tally:
    sums: Totals
    counts: Array
    n_distances: int
    margin: float  # the least `Tracker.margin` of any run

    def __add__(self, other: Tally) -> Tally:
        totals = self.sums + other.sums, self.counts + other.counts, self.n_distances + other.n_distances
        return Tally(*totals, min(self.margin, other.margin))


@dataclass(frozen=True)
class Step:
    centers: Array
    frame: Frame
    margin: float = np.inf  # so that all runs use up theirs in the same pass


@dataclass
class Piece:
    """Rows near a boundary between clusters, held in memory."""

    x: Array
    w: Array
    bounds: Bounds

    def below(self, margin: float) -> Piece:
        rows = np.flatnonzero(self.bounds.gaps() < margin)
        w = frozen(self.w[rows]) if len(self.w) else self.w
        return Piece(frozen(self.x.take(rows, axis=0)), w, self.bounds.take(rows))


@dataclass
class Tracker:
    """One run's assignment to one set of centres.

    It has either `bounds` for every block, or the `boundary`: the rows whose gap to their second-nearest
    centre was below `margin` at the centres `anchor`. The others cannot change cluster, and need not be
    read, until the centres have drifted by that margin.
    """

    centers: Array
    sums: Totals
    counts: Array
    anchor: Array
    bounds: list[Bounds] | None
    boundary: list[Piece] = field(default_factory=list)
    margin: float = np.inf
    n_distances: int = 0

    def update(
        self, rows: Block | Piece, bounds: Bounds, search: Search, drift: Drift | None, magic: Array
    ) -> None:
        moves, n_distances = search.update(rows.x, bounds, drift)
        move_rows(rows.x, rows.w, moves, bounds.labels, magic, self.sums.open(4 * len(moves)), self.counts)
        self.n_distances += n_distances

    def hold(self, piece: Piece, capacity: int) -> None:
        """Add a block's rows to the boundary, and narrow that if it is over capacity."""
        pieces = self.boundary
        gaps = piece.bounds.gaps()
        if sum(len(held.x) for held in pieces) + np.count_nonzero(gaps < self.margin) > capacity:
            gaps, at = np.concatenate([gaps, *(held.bounds.gaps() for held in pieces)]), capacity * 3 // 4
            self.margin = float(np.partition(gaps, at)[at])
            for index, held in enumerate(pieces):
                pieces[index] = held.below(self.margin)
        pieces.append(piece.below(self.margin))


@dataclass(frozen=True)
class Assign:
    """Several sets of centres share the scan. Each has a token, under which runs track it."""

    steps: Mapping[int, Step]
    layout: FixedPoint
    name = "lloyd"

    def scan(self, run: Run) -> tuple[Tally, ...]:
        known: dict[int, Tracker] = run.take(Assign) or {}
        searches = {token: Search(step.centers, step.frame) for token, step in self.steps.items()}
        trackers = {token: known[token] for token in self.steps if token in known}
        del known
        sizes = [step.centers.shape for step in self.steps.values()]
        fixed = sum(k * (self.layout.group_bytes + 16 * d) for k, d in sizes)
        all_bounds = fixed + (run.n_rows or 0) * sum(bounds_bytes(*size) for size in sizes)
        if all_bounds <= run.room and (run.is_resident or sizes[0][0] * sizes[0][1] >= _COSTLY_ASSIGNMENT):
            self._with_bounds(run, trackers, searches)
            run.keep(Assign, trackers, all_bounds)
        else:
            if not all(self._is_safe(trackers.get(token), token, searches[token]) for token in searches):
                self._with_scan(run, trackers, searches, max(0, run.room - fixed) // len(searches))
            else:
                self._with_boundary(trackers, searches)
            run.keep(Assign, trackers, max(run.room, fixed))
        tallies = []
        for token, step in self.steps.items():
            tracker = trackers[token]
            tallies.append(
                Tally(tracker.sums.copy(), tracker.counts.copy(), tracker.n_distances, tracker.margin)
            )
            tracker.centers, tracker.n_distances = step.centers, 0
        return tuple(tallies)

    def _blank(self, centers: Array, bounds: list[Bounds] | None) -> Tracker:
        return Tracker(
            centers, self.layout.zeros(len(centers)), np.zeros(len(centers), np.int64), centers, bounds
        )

    def _with_bounds(self, run: Run, trackers: dict[int, Tracker], searches: Mapping[int, Search]) -> None:
        drifts: dict[int, Drift | None] = {}
        for token, search in searches.items():
            if token in trackers and trackers[token].bounds is not None:
                drifts[token] = search.drift_from(trackers[token].centers)
            else:
                trackers[token], drifts[token] = self._blank(search.centers, []), None
        for at, block in enumerate(run.blocks()):
            for token, search in searches.items():
                tracker = trackers[token]
                assert tracker.bounds is not None
                if drifts[token] is None:
                    tracker.bounds.append(Bounds.blank(len(block.x), *search.centers.shape))
                tracker.update(block, tracker.bounds[at], search, drifts[token], self.layout.magic)

    def _is_safe(self, tracker: Tracker | None, token: int, search: Search) -> bool:
        if tracker is None or tracker.bounds is not None:
            return False
        return float(search.drift_from(tracker.anchor).losses.max()) < min(
            tracker.margin, self.steps[token].margin
        )

    def _with_boundary(self, trackers: Mapping[int, Tracker], searches: Mapping[int, Search]) -> None:
        for token, search in searches.items():
            tracker = trackers[token]
            drift = search.drift_from(tracker.centers)
            for piece in tracker.boundary:
                tracker.update(piece, piece.bounds, search, drift, self.layout.magic)

    def _with_scan(
        self, run: Run, trackers: dict[int, Tracker], searches: Mapping[int, Search], room: int
    ) -> None:
        for token, search in searches.items():
            # The last margin is a good guess, and spares most of the narrowing.
            margin = trackers[token].margin if token in trackers else np.inf
            trackers[token] = self._blank(search.centers, None)
            trackers[token].margin = float(np.float32(min(1.1 * margin, 1e38))) or np.inf
        for block in run.blocks():
            for token, search in searches.items():
                tracker, (k, d) = trackers[token], search.centers.shape
                bounds = Bounds.blank(len(block.x), k, d)
                tracker.update(block, bounds, search, None, self.layout.magic)
                capacity = room // (d * block.x.itemsize + 8 * (len(block.w) > 0) + bounds_bytes(k, d) + 4)
                if capacity and tracker.margin:
                    tracker.hold(Piece(block.x, block.w, bounds), capacity)
                else:
                    tracker.margin, tracker.boundary = 0.0, []


def known_labels(run: Run, centers: Array) -> list[Array] | None:
    """Each block's labels, if the run's last assignment was to these centres and kept them."""
    for tracker in (run.take(Assign) or {}).values():
        if tracker.bounds is not None and np.array_equal(tracker.centers, centers):
            return [bounds.labels for bounds in tracker.bounds]
    return None
