"""The passes of mini-batch k-means: one that sorts the rows into batches, and one for each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.threads import map_short_steps
from dkmeans.kernels.dense_or_sparse import projections
from dkmeans.kernels.exact import finish
from dkmeans.kernels.hashing import uniforms
from dkmeans.kernels.search.two_nearest import directions
from dkmeans.passes.data import Data
from dkmeans.passes.minibatch.scoring import Scorer
from dkmeans.passes.minibatch.slots import batch, sorting
from dkmeans.passes.sampling.by_hash import Hashing
from dkmeans.passes.thresholds import Thresholds
from dkmeans.summaries.moves import Moves
from dkmeans.summaries.totals import FixedPoint, Totals

_VALUES_AT_ONCE = 1 << 15  # of the centres that a thread updates in one go, within its cache


@dataclass(frozen=True)
class LeastHashes:
    """The `size` least distinct hashes of some rows, which tell about how many distinct rows there are."""

    hashes: Array
    size: int

    def __add__(self, other: LeastHashes) -> LeastHashes:
        new = other.hashes[other.hashes < self.hashes[-1]] if len(self.hashes) == self.size else other.hashes
        both = np.sort(np.concatenate([self.hashes, new]))
        return LeastHashes(
            both[np.concatenate([[True], both[1:] != both[:-1]])[: len(both)]][: self.size], self.size
        )


@dataclass(frozen=True)
class SortIntoBatches:
    """A pass that sorts each run's rows by batch, and returns the least hashes and the buckets' weights."""

    hashing: Hashing
    thresholds: Thresholds
    name = "minibatch"

    def scan(self, run: Run) -> tuple[LeastHashes, Array]:
        least = LeastHashes(np.empty(0, np.uint64), self.thresholds.n_least_hashes)
        buckets = np.zeros(self.hashing.n_buckets, np.int64)
        for block, hashes in sorting(run, self.thresholds.n_slots):
            least += LeastHashes(hashes, least.size)
            np.add.at(buckets, self.hashing.buckets(hashes)[0], self.hashing.amounts(block))
        return least, buckets


def sort_into_batches(data: Data) -> tuple[int, int]:
    """Prepare the batches, in one pass.

    Returns about how many distinct rows there are, and how many rows of equal weight would spread as evenly
    over batches: fewer, if some are heavy or have many copies.
    """
    least, buckets = data.reduce(
        SortIntoBatches(Hashing.of(data, data.thresholds.n_buckets), data.thresholds)
    )
    hashes, weights = least.hashes, buckets.tolist()
    n_distinct = len(hashes) if len(hashes) < least.size else ((least.size - 1) << 64) // int(hashes[-1])
    total, n = sum(weights), len(weights)
    return n_distinct, (n - 1) * total**2 // max(1, n * sum(weight**2 for weight in weights) - total**2)


@dataclass(frozen=True)
class ScoreBatch:
    """The pass of one mini-batch step, which gives each row of a batch to the centre that scores best.

    It sums the rows on either side of each cluster's axis, their squared distances, and their second-best
    scores less their best.
    """

    slots: range
    scorer: Scorer
    axes: Array
    middles: Array  # the projection of each cluster's mean on its axis
    precision: FixedPoint
    score_precision: FixedPoint
    name = "minibatch"

    def scan(self, run: Run) -> tuple[Moves, Totals]:
        sides, scores = Moves(self.precision, 2 * len(self.axes)), self.score_precision.zeros(len(self.axes))
        for x, w in batch(run, self.slots, self.scorer.units.thresholds.n_slots):
            labels, distances, margins = self.scorer.two_nearest(x)
            sides.add_all(x, w, 2 * labels + (projections(x, self.axes, labels) > self.middles[labels]))
            scores.add(np.column_stack([distances, margins]), w, labels)
        return sides.by_cluster(), scores


class Sides(NamedTuple):
    """What some clusters got of a batch. Weights are in multiples of `Units.weight`."""

    weights: Array  # (clusters, 2): below their axes' middles, and above
    pull: Array  # (clusters, columns): the weighted sum of the rows less the cluster's mean
    stretch: Array  # the same for the rows above, less that for the rows below
    losses: Array  # what the rows would add to their scores without the cluster


class Batch:
    """One of `n_batches`, with each row given to the centre that scores best. Making it runs the pass."""

    def __init__(
        self, data: Data, number: int, n_batches: int, scorer: Scorer, means: Array, axes: Array
    ) -> None:
        self._data, self._means, self._unit = data, frozen(means), scorer.units.weight
        n_slots = data.thresholds.n_slots
        slots = range(number * n_slots // n_batches, (number + 1) * n_slots // n_batches)
        top = math.frexp(data.heaviest)[1] + math.frexp(scorer.units.greatest)[1]
        # What is finer than this is cut off.
        finest = math.frexp(data.heaviest)[1] + math.frexp(scorer.units.typical)[1] - 80
        precision = FixedPoint.spanning(np.full(2, min(finest, top - 1)), np.full(2, top))
        middles = along(means, axes)
        self._sides, scores = data.reduce(
            ScoreBatch(slots, scorer, axes, middles, data.precision.sums, precision)
        )
        errors, losses = scores.rounded().T
        self.sse = math.fsum(errors)
        self._losses = losses / self._unit

    def for_each(self, update: Callable[[slice, Sides], None]) -> None:
        """Call `update` for each slice of the clusters with what they got, on several threads."""

        def one(some: slice) -> None:
            sums = self._sides.table_of(2 * some.start, 2 * some.stop).sums
            found = finish.sides(sums.carried(), sums.low, self._means[some], self._unit)
            update(some, Sides(*found, self._losses[some]))

        k, size = len(self._means), max(1, _VALUES_AT_ONCE // self._means.shape[1])
        map_short_steps(one, [slice(at, min(at + size, k)) for at in range(0, k, size)])


def along(points: Array, axes: Array) -> Array:
    """Return the projection of each point on the axis of the same number."""
    return projections(frozen(points), axes, np.arange(len(points), dtype=np.int32))


def turned(axes: Array, lengths: Array, pulls: Array, rate: float) -> tuple[Array, Array]:
    """Return the direction and the length of each of `axes * lengths + rate * pulls`."""
    return directions(axes, lengths, pulls, rate)


def some_axes(n: int, n_columns: int, seed: int) -> Array:
    """Return `n` directions to start from, which are unrelated to the data."""
    pulls = uniforms(np.uint64(seed), np.arange(n * n_columns)).reshape(n, n_columns) - 0.5
    return directions(np.zeros(pulls.shape, np.float32), np.zeros(n), pulls, 1.0)[0]
