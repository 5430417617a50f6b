"""One of Lloyd's passes: assigns every row to its nearest centre, and sums the clusters.

A run remembers its clusters' sums, and bounds on its rows' distances: for all rows if they fit, and else
for those near a boundary between clusters.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.runs import Run
from dkmeans.kernels import finish
from dkmeans.kernels.nearest import Frame, Search, bounds_bytes
from dkmeans.kernels.rows import normalize
from dkmeans.passes.boundary import COSTLY, Boundary
from dkmeans.passes.bounds import AllBounds, Tally, Tracker
from dkmeans.passes.data import Data
from dkmeans.summaries.totals import FixedPoint


class Clusters:
    """The rows, each assigned to the nearest of some centres."""

    def __init__(self, data: Data, centers: Array, tally: Tally) -> None:
        self._data, self._centers, self._sums = data, centers, tally.sums
        self.counts = tally.counts

    @cached_property
    def sse(self) -> float:
        return finish.inertia(self._sums.carried(), self._sums.low, self._centers, self._data.squares)

    def weights(self) -> Array:
        return self._sums.rounded()[:, -1].copy()

    def means(self) -> Array:
        """An empty cluster keeps its centre, and with the cosine metric so does one whose sum is zero."""
        means = self._centers.copy()
        finish.means(self._sums.carried(), self._sums.low, means)
        if self._data.cosine:
            stay = normalize(means) | (self.counts == 0)
            means[stay] = self._centers[stay]
        return means


class Step(NamedTuple):
    """One set of centres in one pass."""

    id: int  # runs carry their bounds over from the last pass with this id
    centers: Array
    frame: Frame
    margin: float  # the least of any run's `Boundary`, so that all run out in the same pass


class Assigner:
    """Assigns the rows to several sets of centres in one pass, again and again as those move."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._last: dict[int, Step] = {}

    def __call__(self, centers: Mapping[int, Array]) -> dict[int, Clusters]:
        """A set keeps its key from one call to the next, which saves time and changes no result."""
        data, found = self._data, {}
        steps = [self._step(key, one) for key, one in centers.items()]
        tallies = data.reduce(Assign({step.id: step for step in steps}, data.precision.sums))
        for key, step, tally in zip(centers, steps, tallies, strict=True):
            data.rows.n_distances += tally.n_distances
            self._last[key] = step._replace(margin=tally.margin)
            found[key] = Clusters(data, step.centers, tally)
        return found

    def _step(self, key: int, centers: Array) -> Step:
        if (last := self._last.get(key)) and len(last.centers) == len(centers):
            return last._replace(centers=centers)
        return Step(self._data.new_id(), centers, Frame.around(centers, self._data.reach), np.inf)


@dataclass(frozen=True)
class Assign:
    steps: Mapping[int, Step]  # by id
    precision: FixedPoint
    name = "lloyd"

    def scan(self, run: Run) -> tuple[Tally, ...]:
        searches = {key: Search(step.centers, step.frame) for key, step in self.steps.items()}
        shapes = [step.centers.shape for step in self.steps.values()]
        tables = sum(k * (2 * self.precision.group_bytes + 24 * d) for k, d in shapes)
        all_bounds = tables + (run.n_rows or 0) * sum(bounds_bytes(k, d) for k, d in shapes)
        fit = all_bounds <= run.room and (run.is_resident or max(k * d for k, d in shapes) >= COSTLY)
        n_bytes = all_bounds if fit else max(run.room, tables)
        trackers = {key: one for key, one in (run.recall(Assign, n_bytes) or {}).items() if key in searches}
        if fit:
            self._with_bounds(run, searches, trackers)
        else:
            self._with_boundaries(run, searches, trackers, max(0, run.room - tables) // len(searches))
        tallies = tuple(trackers[key].conclude(search) for key, search in searches.items())
        run.remember(Assign, trackers, n_bytes)
        return tallies

    def _with_bounds(self, run: Run, searches: Mapping[int, Search], trackers: dict[int, Tracker]) -> None:
        each = []
        for key, search in searches.items():
            if not isinstance(tracker := trackers.get(key), AllBounds):
                tracker = trackers[key] = AllBounds(self.precision, search)
            tracker.begin_scan(search)
            each.append((tracker, search))
        for at, block in enumerate(run.blocks()):
            for tracker, search in each:
                tracker.visit(at, block, search)

    def _with_boundaries(
        self, run: Run, searches: Mapping[int, Search], trackers: dict[int, Tracker], room: int
    ) -> None:
        each, covered = [], True
        for key, search in searches.items():
            tracker = trackers.get(key)
            if not isinstance(tracker, Boundary) or not tracker.room <= room <= 2 * tracker.room:
                tracker = trackers[key] = Boundary(self.precision, search, run.n_rows or 0, room)
            covered &= tracker.covers(search, self.steps[key].margin)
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
    for tracker in (run.recall(Assign, 0) or {}).values():
        if isinstance(tracker, AllBounds) and np.array_equal(tracker.centers, centers):
            return [bounds.labels for bounds in tracker.bounds]
    return None
