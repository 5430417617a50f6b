"""The pass that scores a batch: on one-byte codes or on values, against all centres or those nearby."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, dense_rows
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.exact.limbs import MOST_ROWS
from dkmeans.kernels.minibatch import two_nearest
from dkmeans.kernels.minibatch.clusters import Targets
from dkmeans.kernels.minibatch.scoring import Scoring, score_rows
from dkmeans.kernels.parallel.team import board_for
from dkmeans.kernels.search.nearest import Search
from dkmeans.kernels.sparse import nearest as sparse_nearest
from dkmeans.kernels.sparse.rows import projections
from dkmeans.kernels.stack import Stack
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.minibatch.slots import batch, rows_by_slot
from dkmeans.passes.thresholds import Thresholds
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.moves import Moves
from dkmeans.summaries.totals import FixedPoint, Totals


@dataclass(frozen=True)
class Units:
    """What the starting centres say of the data's scale. It holds for all steps."""

    weight: float  # of an average distinct row
    typical: float  # a squared distance between neighbouring centres
    greatest: float  # no squared distance is greater
    thresholds: Thresholds
    search: str  # "all" centres are scored, or only the nearest "groups" of them
    shift: Array | None = None  # codes are of (x - shift[:-1]) * shift[-1]; None where they would not do
    by_non_zeros: bool = False  # the scores are those of `kernels/sparse/nearest.py`

    @staticmethod
    def of(data: Data, centers: Array, n_distinct: int) -> Units:
        """Measure the scale on some of the centres, and choose the way of scoring."""
        (k, d), thresholds = centers.shape, data.thresholds
        chosen = np.arange(0, k, -(-k // thresholds.n_probed), dtype=np.int32)
        some, lo, hi = frozen(centers[chosen]), data.moments.lo[0], data.moments.hi[0]
        width = float((np.maximum(hi, centers.max(axis=0)) - np.minimum(lo, centers.min(axis=0))).max())
        gaps, greatest = Search(centers).other_distances(some, chosen), min(16 * d * width * width, 2.0**1020)
        weight = float(data.moments.weights()[0]) / n_distinct
        typical = min(float(np.sort(gaps)[len(gaps) // 2]) or greatest, greatest)
        if data.is_mostly_zeros:
            return Units(weight, typical, greatest, thresholds, "all", by_non_zeros=True)
        units = Units(
            weight, typical, greatest, thresholds, "groups" if k > 2 * thresholds.most_scored else "all"
        )
        is_worth_codes = d in thresholds.coded_columns and k * d >= thresholds.fewest_coded_values
        if not (is_worth_codes and greatest < 2.0**120 * typical):
            return units
        middle = np.sort(some, axis=0)[len(some) // 2]
        blurred = gaps < thresholds.blur * paired_distances(some, np.tile(middle, (len(some), 1)))
        if thresholds.blurred_one_in * np.count_nonzero(blurred) > len(some):
            return units
        return replace(units, shift=np.append(middle, math.ldexp(1, -math.frexp(typical)[1] // 2)))

    @property
    def scoring(self) -> str:
        """What rows are compared with centres by."""
        return "non-zeros" if self.by_non_zeros else "values" if self.shift is None else "codes"


def regrouped(centers: Array, guides: Array | None, units: Units) -> tuple[Array, Array] | None:
    """Group nearby centres, by a step of k-means from the groups' last means, the `guides`.

    Returns each centre's group and each group's mean, or None if there are so few centres that all are
    scored.
    """
    if units.search == "all":
        return None
    size = units.thresholds.group_size
    for _ in range(units.thresholds.n_first_groupings if guides is None else 1):
        groups = Search(centers[::size] if guides is None else guides).labels(frozen(centers))
        sizes = np.bincount(groups, minlength=-(-len(centers) // size))
        guides = centers[::size].copy()  # for a group that has become empty
        guides[sizes > 0] = two_nearest.sums_by_group(frozen(centers), groups, len(sizes))[sizes > 0]
        guides /= np.maximum(sizes, 1)[:, None]
    assert guides is not None
    return groups, guides


class ScoreBatch:
    """The pass of one mini-batch step, which gives each row of a batch to the centre that scores best.

    A score is a squared distance plus the centre's offset, times its factor. The pass sums the rows on either
    side of each cluster's axis, their squared distances, and their second-best scores less their best.
    """

    name = "minibatch"

    def __init__(
        self,
        slots: range,
        targets: Targets,
        axes: Array,
        units: Units,
        grouping: tuple[Array, Array] | None,
        precisions: tuple[FixedPoint, FixedPoint],
    ) -> None:
        """`precisions` are those of the sums of the rows, and of their scores."""
        self.slots, self._targets, self._axes = slots, targets, axes
        self._units, self._grouping, self._precisions = units, grouping, precisions
        self._lock = threading.Lock()
        self._laid_out: Any = None  # it suits this CPU, so is never pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return ScoreBatch, (
            self.slots,
            self._targets,
            self._axes,
            self._units,
            self._grouping,
            self._precisions,
        )

    def scan(self, run: Run) -> tuple[Moves, Totals]:
        sides, scores = self._nothing()
        for x, w in batch(run, self.slots, self._units.thresholds.n_slots):
            sides.add_all(x, w, self.groups(x, w, scores))
        return sides, scores

    def scan_joined(self, runs: JoinedRuns) -> tuple[Moves, Totals] | None:
        n_slots = self._units.thresholds.n_slots
        if self._units.by_non_zeros or (found := rows_by_slot(runs, [self.slots], n_slots)) is None:
            return None
        (rows, _), stack, size = found, runs.stack, min(runs.wave_rows, MOST_ROWS)
        (sides, scores), runs.scanned = self._nothing(), len(self.slots) / n_slots
        for at in range(0, len(rows), size):
            runs.between_waves(at / len(rows))
            sides.add(stack, UNWEIGHTED, self._moves(stack, rows[at : at + size], scores))
        return sides, scores

    def groups(self, x: Matrix, w: Array, scores: Totals) -> Array:
        """Return each row's group, as `kernels.minibatch.scoring` numbers them, and add up its scores."""
        if self._units.by_non_zeros:
            return self._by_non_zeros(Csr.of(x), w, scores)
        found = []
        for rows, some in dense_rows(x):
            stack = Stack([some], [w[rows] if len(w) else w])
            found.append(self._moves(stack, np.arange(len(some), dtype=np.int32), scores)[:, 2])
        return np.concatenate(found)

    def _nothing(self) -> tuple[Moves, Totals]:
        return Moves(self._precisions[0], 2 * len(self._axes)), self._precisions[1].zeros(len(self._axes))

    def _moves(self, stack: Stack, rows: Array, scores: Totals) -> Array:
        board = board_for(len(rows) * (self._axes.size / 32 + 100))
        return score_rows(board, stack.table, rows, self._centers(), scores.open(len(rows)), scores.low)

    def _by_non_zeros(self, x: Csr, w: Array, scores: Totals) -> Array:
        _, factors, offsets, middles = self._targets
        labels, best = sparse_nearest.two_nearest(x.arrays, self._centers(), frozen(offsets), frozen(factors))
        distances = (best[:, 0] / factors[labels] - offsets[labels]).clip(0)
        scores.add(np.column_stack([distances, best[:, min(1, len(factors) - 1)] - best[:, 0]]), w, labels)
        return 2 * labels + (projections(x.arrays, self._axes, labels) > middles[labels])

    def _centers(self) -> Any:
        """Return the centres as the kernels take them. They are laid out once for all threads."""
        with self._lock:
            if self._laid_out is None and self._units.by_non_zeros:
                self._laid_out = sparse_nearest.make_table(frozen(self._targets.centers))
            elif self._laid_out is None:
                self._laid_out = self._scoring()
        return self._laid_out

    def _scoring(self) -> Scoring:
        (centers, factors, offsets, middles), thresholds = self._targets, self._units.thresholds
        if self._grouping is None:
            table = self._table(np.zeros(len(centers), np.int32), centers, factors, offsets)
            return Scoring(table, table, 1, self._axes, middles)
        groups, means = self._grouping
        means = means[np.flatnonzero(np.bincount(groups))]
        guides = self._table(np.zeros(n := len(means), np.int32), means, np.ones(n), np.zeros(n))
        n_visited = thresholds.most_scored // thresholds.group_size
        return Scoring(self._table(groups, centers, factors, offsets), guides, n_visited, self._axes, middles)

    def _table(self, groups: Array, centers: Array, factors: Array, offsets: Array) -> two_nearest.Table:
        table = two_nearest.blank_table(groups, centers.shape[1], self._units.shift)
        two_nearest.fill_table(board_for(2 * centers.size), centers, factors, offsets, table)
        return table
