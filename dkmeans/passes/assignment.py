"""One of Lloyd's passes: assigns every row to its nearest centre, and sums the clusters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.runs import Run
from dkmeans.kernels.nearest import Frame, Search, bounds_bytes
from dkmeans.passes.boundary import COSTLY, Boundary
from dkmeans.passes.bounds import AllBounds, Tally, Tracker
from dkmeans.summaries.totals import FixedPoint


@dataclass(frozen=True)
class Step:
    centers: Array
    frame: Frame
    margin: float = np.inf  # the least of any run, so that all run out in the same pass


@dataclass(frozen=True)
class Assign:
    """Several sets of centres share the scan. Each has a token, under which runs track it."""

    steps: Mapping[int, Step]
    layout: FixedPoint
    name = "lloyd"

    def scan(self, run: Run) -> tuple[Tally, ...]:
        searches = {token: Search(step.centers, step.frame) for token, step in self.steps.items()}
        trackers = {token: one for token, one in (run.take(Assign) or {}).items() if token in searches}
        shapes = [step.centers.shape for step in self.steps.values()]
        tables = sum(k * (2 * self.layout.group_bytes + 24 * d) for k, d in shapes)
        all_bounds = tables + (run.n_rows or 0) * sum(bounds_bytes(k, d) for k, d in shapes)
        if all_bounds <= run.room and (run.is_resident or max(k * d for k, d in shapes) >= COSTLY):
            self._with_bounds(run, searches, trackers)
            n_bytes = all_bounds
        else:
            self._with_boundaries(run, searches, trackers, max(0, run.room - tables) // len(searches))
            n_bytes = max(run.room, tables)
        tallies = tuple(trackers[token].conclude(search) for token, search in searches.items())
        run.keep(Assign, trackers, n_bytes)
        return tallies

    def _with_bounds(self, run: Run, searches: Mapping[int, Search], trackers: dict[int, Tracker]) -> None:
        each = []
        for token, search in searches.items():
            if not isinstance(tracker := trackers.get(token), AllBounds):
                tracker = trackers[token] = AllBounds(self.layout, search)
            tracker.begin_scan(search)
            each.append((tracker, search))
        for at, block in enumerate(run.blocks()):
            for tracker, search in each:
                tracker.visit(at, block, search)

    def _with_boundaries(
        self, run: Run, searches: Mapping[int, Search], trackers: dict[int, Tracker], room: int
    ) -> None:
        each, covered = [], True
        for token, search in searches.items():
            tracker = trackers.get(token)
            if not isinstance(tracker, Boundary) or not tracker.room <= room <= 2 * tracker.room:
                tracker = trackers[token] = Boundary(self.layout, search, run.n_rows or 0, room)
            covered &= tracker.covers(search, self.steps[token].margin)
            each.append((tracker, search))
        if covered:
            for tracker, search in each:
                tracker.update(search)
            return
        for tracker, search in each:
            tracker.begin_scan(search)
        for at, block in enumerate(run.blocks()):
            for tracker, search in each:
                tracker.visit(at, block, search)
        for tracker, _ in each:
            tracker.end_scan()


def known_labels(run: Run, centers: Array) -> list[Array] | None:
    """Each block's labels, if the run's last assignment was to these centres and kept them."""
    for tracker in (run.take(Assign) or {}).values():
        if isinstance(tracker, AllBounds) and np.array_equal(tracker.centers, centers):
            return [bounds.labels for bounds in tracker.bounds]
    return None
