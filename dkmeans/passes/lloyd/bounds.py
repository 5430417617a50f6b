"""What a run remembers of its assignment to one set of centres, from one pass to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Matrix
from dkmeans.kernels.parallel.team import share
from dkmeans.kernels.search.nearest import Bounds, Search, bounds_bytes
from dkmeans.kernels.stack import Stack
from dkmeans.passes.lloyd.spread import ErrorBins
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.moves import Moves
from dkmeans.summaries.totals import FixedPoint, Totals


class Step(NamedTuple):
    """One set of centres in one pass."""

    id: int
    number: int  # a run goes on from what it remembers of the step with the same id and the number before
    search: Search
    drifts: Array | None  # since that step
    margin: float  # the least of any run's `Boundary`, so that all run out in the same pass
    anew: bool  # asks for all rows, not only for those that changed cluster
    bins: ErrorBins | None = None  # asks for the rows' errors in these, and so for a scan


@dataclass(frozen=True)
class Tally:
    """The summary of one step: the rows that changed cluster.

    A run that does not go on from the step before reports all its rows, whatever was asked.
    """

    moves: Moves
    n_distances: int
    margin: float
    remembered: bool  # by every run
    errors: Totals | None = None  # by `ErrorBins`, if the step has any

    def __add__(self, other: Tally) -> Tally:
        totals = self.moves + other.moves, self.n_distances + other.n_distances
        errors = None if self.errors is None or other.errors is None else self.errors + other.errors
        return Tally(*totals, min(self.margin, other.margin), self.remembered and other.remembered, errors)


class Tracker:
    """Follows a run's rows through the steps. This one remembers nothing, and so needs no room."""

    margin, remembers = np.inf, False

    def __init__(self, precision: FixedPoint, n_bytes: int = 0) -> None:
        self.n_bytes = n_bytes  # the most that it remembers
        self._precision = precision

    def begin(self, step: Step) -> None:
        """Start on a step. Then comes `update`, or else `begin_scan` and a `visit` to each block."""
        self.step, self._n_distances = step, 0
        self._moves = Moves(self._precision, len(step.search.centers))
        self.errors = None if step.bins is None else step.bins.zeros()

    def covers(self) -> bool:
        """Tell whether `update` can take the place of a scan."""
        return False

    def update(self) -> None:
        """Assign the rows that are held. This one holds none."""

    def begin_scan(self) -> None:
        """Get ready for the first `visit` of a step."""

    def visit(self, at: int, block: Block) -> None:
        """Assign the rows of the run's block number `at`."""
        self._moves.add_all(block.x, block.w, labels := self.step.search.labels(block.x))
        self._n_distances += len(block.x) * len(self.step.search.centers)
        self._measure(block, labels)

    def conclude(self) -> Tally:
        """Return the step's tally, once every row is assigned."""
        tally = Tally(self._moves, self._n_distances, self.margin, self.remembers, self.errors)
        del self._moves, self.errors
        return tally

    def _measure(self, block: Block, labels: Array) -> None:
        if self.step.bins is not None and self.errors is not None:
            self.step.bins.add(self.errors, self.step.search, block, labels)

    def _search(self, x: Matrix | Stack, bounds: Bounds, drifts: Array | None) -> Array:
        moves, n_distances = self.step.search.update(x, bounds, drifts)
        self._n_distances += n_distances
        return moves


class AllBounds(Tracker):
    """A tracker in which every row keeps its label and bounds, by which most are passed over."""

    remembers = True

    def __init__(self, precision: FixedPoint, n_rows: int, n_lower: int) -> None:
        super().__init__(precision, n_rows * bounds_bytes(n_lower))
        self.bounds: Bounds | None = None  # of all rows
        self._shape = n_rows, n_lower

    def begin_scan(self) -> None:
        self._is_new, self._n_visited = self.bounds is None, 0
        if self.bounds is None:
            self.bounds = Bounds.blank(self._shape[0], len(self.step.search.centers), self._shape[1])

    def visit(self, at: int, block: Block) -> None:
        self.assign(block.x, block.w)
        self._measure(block, self._labels(self._n_visited - len(block.x), block))

    def measure(self, blocks: Sequence[Block], n_threads: int) -> None:
        """Sum the errors of all rows, if the step asks for them, once `assign` has had these blocks."""
        if (bins := self.step.bins) is None:
            return
        starts = [*accumulate((len(block.x) for block in blocks), initial=0)]

        def errors_of(first: int) -> Totals:
            errors = bins.zeros()
            for at in range(first, len(blocks), n_threads):
                bins.add(errors, self.step.search, blocks[at], self._labels(starts[at], blocks[at]))
            return errors

        self.errors = sum(share(errors_of, range(n_threads)), bins.zeros())

    def _labels(self, start: int, block: Block) -> Array:
        assert self.bounds is not None
        return self.bounds.labels[start : start + len(block.x)]

    def assign(self, x: Matrix | Stack, w: Array) -> None:
        """Assign the next rows. A stack has its own weights."""
        assert self.bounds is not None
        bounds = self.bounds.take(slice(self._n_visited, self._n_visited + len(x)))
        self._n_visited += len(x)
        moves = self._search(x, bounds, None if self._is_new else self.step.drifts)
        if self.step.anew and not self._is_new:
            self._moves.add_all(x, w, bounds.labels)
        else:
            self._moves.add(x, w, moves)
