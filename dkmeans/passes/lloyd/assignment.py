"""One of Lloyd's passes: assigns every row to its nearest centre, and sums the clusters.

The client keeps the sums, and runs report the rows that changed cluster. A run remembers bounds on its rows'
distances: for all rows if they fit, and else for those near a boundary between clusters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Run, Shared
from dkmeans.kernels.search.group_bounds import GROUP_STEP
from dkmeans.kernels.search.nearest import Frame, Search, bounds_bytes, n_lower_bounds
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.boundary import COSTLY, Boundary, table_bytes
from dkmeans.passes.lloyd.bounds import AllBounds, Step, Tally, Tracker
from dkmeans.passes.lloyd.clusters import Clusters, DenseClusters, SparseClusters
from dkmeans.passes.lloyd.spread import ErrorBins
from dkmeans.prepare.blocks import UNWEIGHTED, Block
from dkmeans.summaries.totals import FixedPoint

T = TypeVar("T", bound=Tracker)


class Assigner:
    """Assigns the rows to several sets of centres in one pass, again and again as those move."""

    def __init__(self, data: Data, plain_means: bool = False) -> None:
        """With `plain_means`, the cosine metric does not give the clusters' means unit length."""
        self._data, self._unit_means = data, data.cosine and not plain_means
        self._last: dict[int, Step] = {}
        self._clusters: dict[int, Clusters] = {}
        self.errors: dict[int, Array] = {}  # by key: the last call's SSE in any `bins` that it was given

    def __call__(
        self,
        centers: Mapping[int, Array],
        offsets: Mapping[int, Array | None] | None = None,
        bins: ErrorBins | None = None,
    ) -> dict[int, Clusters]:
        """Return the clusters of each set of centres.

        A set keeps its key from one call to the next, which saves time and changes no result.
        """
        self._clusters = {key: one for key, one in self._clusters.items() if key in centers}
        self.errors = {}
        self._pass(centers, offsets or {}, bins, anew=False)
        # A run that lost what it remembered has reported its rows a second time.
        if any(clusters.counts.sum() > self._data.n_rows for clusters in self._clusters.values()):
            self._pass(centers, offsets or {}, bins, anew=True)
        return dict(self._clusters)

    def _pass(
        self,
        centers: Mapping[int, Array],
        offsets: Mapping[int, Array | None],
        bins: ErrorBins | None,
        anew: bool,
    ) -> None:
        data = self._data
        steps = {key: self._step(key, one, offsets.get(key), bins, anew) for key, one in centers.items()}
        self._last = {}
        for key, step in steps.items():
            if step.anew:
                self._clusters[key] = (SparseClusters if data.is_sparse else DenseClusters)(
                    data, len(step.search.centers), self._unit_means
                )
        tallies = data.reduce(Assign(list(steps.values()), data.precision.sums))
        for (key, step), tally in zip(steps.items(), tallies, strict=True):
            data.rows.n_distances += tally.n_distances
            moved = np.ones(len(centers[key]), bool) if step.anew or step.drifts is None else step.drifts > 0
            self._clusters[key].update(tally.moves, step.search.centers, moved)
            self._last[key] = step._replace(margin=tally.margin, anew=not tally.remembered)
            if tally.errors is not None:
                self.errors[key] = tally.errors.rounded()[:, 0]

    def _step(
        self, key: int, centers: Array, offsets: Array | None, bins: ErrorBins | None, anew: bool
    ) -> Step:
        last = self._last.get(key)
        if last is None or len(last.search.centers) != len(centers):
            frame = Frame.around(centers, self._data.reach)
            frame = frame if self._data.is_sparse else frame.grouped(centers)
            return Step(self._data.new_id(), 0, Search(centers, frame, offsets), None, np.inf, True, bins)
        search = Search(centers, last.search.frame, offsets)
        drifts = search.drifts(last.search)
        return Step(last.id, last.number + 1, search, drifts, last.margin, anew or last.anew, bins)


@dataclass(frozen=True)
class Assign:
    """A pass that assigns the rows to each step's centres, and returns a `Tally` for each."""

    steps: Sequence[Step]
    precision: FixedPoint
    name = "lloyd"

    def scan(self, run: Run) -> tuple[Tally, ...]:
        trackers = self._begun(run, self._trackers(run))
        if all(tracker.step.bins is None and tracker.covers() for tracker in trackers):
            for tracker in trackers:
                tracker.update()
        else:
            for tracker in trackers:
                tracker.begin_scan()
            for at, block in enumerate(run.blocks()):
                for tracker in trackers:
                    tracker.visit(at, block)
        tallies = tuple(tracker.conclude() for tracker in trackers)
        _remember(run, trackers)
        return tallies

    def scan_joined(self, runs: JoinedRuns) -> tuple[Tally, ...] | None:
        if (new := self._all_bounds(runs.n_rows, runs.room)) is None:
            return None
        for tracker in (trackers := self._begun(runs, new)):
            tracker.begin_scan()
        # A search copies float32 rows to float64 if others are of that type, or if its frame needs it.
        sizes = runs.value_sizes
        needs_doubles = 8 in sizes or any(step.search.frame.short_shift is None for step in self.steps)
        for stack in runs.waves(is_copied=4 in sizes and needs_doubles):
            for tracker in trackers:
                tracker.assign(stack, UNWEIGHTED)
        for tracker in trackers:
            tracker.measure(runs.blocks, runs.n_threads)
        tallies = tuple(tracker.conclude() for tracker in trackers)
        _remember(runs, trackers)
        return tallies

    def _begun(self, run: Run | JoinedRuns, trackers: list[T]) -> list[T]:
        """Begin the steps: with the trackers that have followed the steps before, or else with these."""
        known = run.recall(Assign, sum(tracker.n_bytes for tracker in trackers)) or []
        before = {(tracker.step.id, tracker.step.number + 1): tracker for tracker in known}
        for at, step in enumerate(self.steps):
            old, new = before.get((step.id, step.number)), trackers[at]
            if old and type(old) is type(new) and old.n_bytes <= new.n_bytes <= 2 * old.n_bytes:
                trackers[at] = old
            trackers[at].begin(step)
        return trackers

    def _all_bounds(self, n_rows: int, room: int) -> list[AllBounds] | None:
        """Make trackers for all dense rows' bounds if they fit. Where room is short, groups are larger."""
        shapes = [step.search.centers.shape for step in self.steps]
        for most in range(max(GROUP_STEP, *(n_lower_bounds(k, d) for k, d in shapes)), 0, -GROUP_STEP):
            groups = [n_lower_bounds(k, d, most) for k, d in shapes]
            if n_rows * sum(map(bounds_bytes, groups)) <= room:
                return [AllBounds(self.precision, n_rows, n) for n in groups]
        return None

    def _trackers(self, run: Run) -> list[Tracker]:
        """Make trackers of the best kind that fits."""
        n_rows, room, shapes = run.n_rows or 0, run.room, [step.search.centers.shape for step in self.steps]
        if run.is_sparse:  # a row is hardly larger than its bounds, so none are held for their own sake
            fits = n_rows * bounds_bytes(0) * len(shapes) <= room
            return [AllBounds(self.precision, n_rows, 0) if fits else Tracker(self.precision) for _ in shapes]
        is_worth_bounds = run.is_resident or max(k * d for k, d in shapes) >= COSTLY
        if is_worth_bounds and (trackers := self._all_bounds(n_rows, room)):
            return [*trackers]
        tables = [table_bytes(self.precision, k, d) for k, d in shapes]
        if (share := (room - sum(tables)) // len(tables)) < 0:
            return [Tracker(self.precision) for _ in tables]
        return [
            Boundary(self.precision, table + share, step.search, n_rows)
            for step, table in zip(self.steps, tables, strict=True)
        ]


def _remember(run: Run | JoinedRuns, trackers: Sequence[Tracker]) -> None:
    if n_bytes := sum(tracker.n_bytes for tracker in trackers):
        run.remember(Assign, trackers, n_bytes)


def known_labels(run: Run, search: Search) -> Array | None:
    """Return labels that begin with those of the run's rows, if it has them from an assignment like this."""
    trackers, start = run.peek(Assign) or [], 0
    if isinstance(trackers, Shared):
        start, trackers = trackers.starts[run.index], trackers.value or []
    for tracker in trackers:
        if isinstance(tracker, AllBounds) and tracker.bounds and tracker.step.search.is_like(search):
            return tracker.bounds.labels[start:]
    return None


def labelled(run: Run, search: Search) -> Iterator[tuple[Block, Array]]:
    """Yield each block with its rows' nearest centres."""
    known, start = known_labels(run, search), 0
    for block in run.blocks():
        yield block, search.labels(block.x) if known is None else known[start : start + len(block.x)]
        start += len(block.x)
