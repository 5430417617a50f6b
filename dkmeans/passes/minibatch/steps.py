"""Takes the steps of mini-batch k-means: several in one kernel if they are short, or else a pass each."""

from __future__ import annotations

import math
import time

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.exact.limbs import MOST_ROWS
from dkmeans.kernels.minibatch.clusters import Clusters, Rules, Targets, absorb, aim, conclude, some_axes
from dkmeans.kernels.minibatch.steps import Batches, take_steps
from dkmeans.kernels.minibatch.two_nearest import blank_table
from dkmeans.kernels.parallel.team import board_for, share
from dkmeans.passes.data import Data
from dkmeans.passes.minibatch.scoring import ScoreBatch, Units, regrouped
from dkmeans.passes.minibatch.slots import rows_by_slot
from dkmeans.summaries.moves import Moves
from dkmeans.summaries.totals import FixedPoint

__all__ = ["Clusters", "Rules", "Steps", "some_axes"]

_STRETCH_SECONDS = 0.2  # between two returns to Python, for progress, Ctrl-C and the checkpoint
_SPARSE_VALUES = 1 << 15  # of the means whose sums are made dense at a time


class Steps:
    """The steps from one state of the clusters on. It changes a copy of that state in place."""

    def __init__(
        self, data: Data, clusters: Clusters, guides: Array | None, rules: Rules, units: Units
    ) -> None:
        self.guides = guides  # the means of groups of centres, if there are many
        self._data, self._rules, self._units = data, rules, units
        self._now = Clusters(*(np.array(array, order="C") for array in clusters))
        heaviest, n_slots, n = math.frexp(data.heaviest)[1], data.thresholds.n_slots, rules.n_batches
        top = heaviest + math.frexp(units.greatest)[1]
        finest = heaviest + math.frexp(units.typical)[1] - 80  # what is finer in a score is cut off
        self._of_scores = FixedPoint.spanning(np.full(2, min(finest, top - 1)), np.full(2, top))
        self._slots = [range(at * n_slots // n, (at + 1) * n_slots // n) for at in range(n)]
        self._batches = self._short_batches() if len(rules.rates) else None
        self._n_at_once = 1

    def clusters(self) -> Clusters:
        """Return the state so far: a copy if there is a checkpoint, which keeps the arrays it is given."""
        return Clusters(*map(np.copy, self._now)) if self._data.rows.checkpoint.is_attached else self._now

    def take(self, first: int, most: int) -> list[float]:
        """Take up to `most` steps from number `first` on, and return the SSE of each one's batch."""
        if self._batches is None:
            return [self._by_a_pass(first)]
        (k, d), n_steps = self._now.means.shape, min(most, self._n_at_once)
        slots = [self._slots[step % len(self._slots)] for step in range(first, first + n_steps)]
        with self._data.rows.step(sum(map(len, slots)) / self._data.thresholds.n_slots):
            board, started = board_for(self._batches.ends[1] * (k * d / 32 + 100)), time.monotonic()
            sses = take_steps(
                board, self._batches, self._now, self._rules, *self._room, first, first + n_steps
            )
            seconds = (time.monotonic() - started) / n_steps
        self._n_at_once = max(1, min(2 * self._n_at_once, int(_STRETCH_SECONDS / max(seconds, 1e-6))))
        return sses.tolist()

    def _short_batches(self) -> Batches | None:
        """Lay the batches out for `take_steps`, if the rows are here and a batch is no longer than a wave."""
        data, (k, d) = self._data, self._now.means.shape
        if self._units.by_non_zeros or self._units.search != "all":
            return None
        runs = data.rows.joined()
        # Their order takes 4 bytes a row in each run, and as many again once it is put together.
        if runs is None or runs.room < 8 * runs.n_rows or runs.n_rows > runs.wave_rows * len(self._slots):
            return None
        found = rows_by_slot(runs, self._slots, data.thresholds.n_slots)
        if found is None or np.diff(found[1]).max() > min(MOST_ROWS, 2 * runs.wave_rows):
            return None
        self._stack = runs.stack  # keeps the rows' addresses valid
        self._room = self._blank_targets(), blank_table(np.zeros(k, np.int32), d, self._units.shift)
        (order, ends), of_rows = found, data.precision.sums
        sums = of_rows.zeros(2 * k).limbs, of_rows.low, of_rows.magic
        return Batches(
            self._stack.table, order, ends, *sums, self._of_scores.zeros(k).limbs, self._of_scores.low
        )

    def _blank_targets(self) -> Targets:
        return Targets(np.empty(self._now.means.shape), *np.empty((3, len(self._now.means))))

    def _by_a_pass(self, step: int) -> float:
        now, rules, targets = self._now, self._rules, self._blank_targets()
        aim(board_for(now.means.size), now, rules, targets)
        grouping = regrouped(targets.centers, self.guides, self._units)
        slots, precisions = self._slots[step % len(self._slots)], (self._data.precision.sums, self._of_scores)
        sides, scores = self._data.reduce(
            ScoreBatch(slots, targets, now.axes, self._units, grouping, precisions)
        )
        self.guides, found = grouping and grouping[1], np.empty(len(now.means))
        self._absorb(sides, step, found)
        return conclude(scores.limbs, scores.low, now, rules, step, found)

    def _absorb(self, sides: Moves, step: int, found: Array) -> None:
        """Let the clusters learn from a batch's sums. Those of sparse rows are made dense a few at a time."""
        (k, d), precision = self._now.means.shape, self._data.precision.sums

        def absorb_from(first: int, limbs: Array) -> None:
            absorb(board_for(limbs.size), first, limbs, precision.low, self._now, self._rules, step, found)

        def absorb_sparse(first: int) -> None:
            sums = precision.zeros(2 * min(size, k - first))
            if sides.entries is not None:
                sides.entries.add_to(sums, 2 * first)
            absorb_from(first, sums.limbs)

        if self._data.is_sparse:
            share(absorb_sparse, range(0, k, size := _SPARSE_VALUES // d + 1))
        else:
            absorb_from(0, sides.as_table().sums.limbs)
