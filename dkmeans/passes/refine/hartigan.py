"""Gathers a few rows to the client, and moves them between clusters there by Hartigan's rule.

They are distinct rows, each with the summed weight of its copies. Their values decide which are gathered
and in what order they move, and K alone decides how many there are.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix, dense
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import uniforms
from dkmeans.kernels.refine.hartigan import cheapest, move, recenter
from dkmeans.kernels.search.distances import by_column, own_distances
from dkmeans.kernels.search.nearest import Search
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import labelled
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.sampling.by_hash import Hashing
from dkmeans.passes.thresholds import Thresholds
from dkmeans.summaries.moments import Precision
from dkmeans.summaries.shortlist import Shortlist
from dkmeans.summaries.sparse_moments import AnyMoments, no_moments

_MOST_IMPORTANCE = 2.0**100  # keeps the keys finite


class Clustering(NamedTuple):
    """A clustering of the gathered rows."""

    centers: Array
    errors: Array  # the running sum of the rows' weighted squared distances

    @property
    def sse(self) -> float:
        return float(self.errors[-1])


class Gathered:
    """Rows that the client holds."""

    def __init__(self, x: Array, w: Array, cosine: bool, thresholds: Thresholds) -> None:
        self.x, self._w, self._cosine = frozen(x.astype(np.float64, copy=False)), w, cosine
        self._tiles, self._thresholds = by_column(self.x), thresholds

    def settle(self, start: Array, rival: float = math.inf) -> Clustering:
        """Cluster these rows alone, but give up once an SSE below `rival` is out of reach."""
        centers, labels = start.copy(), self._nearest(start)
        masses = recenter(self.x, self._w, labels, centers, self._cosine)
        self._sweep(labels, centers, masses, self._clustering(centers, labels).sse - rival)
        return self._clustering(centers, labels)

    def shift(self, centers: Array, means: Array, masses: Array) -> None:
        """Move these rows and no others between clusters.

        `means` and `masses` are of all rows about `centers`, and are updated in place.
        """
        self._sweep(self._nearest(centers), means, masses, 0.0)

    def _sweep(self, labels: Array, centers: Array, masses: Array, needed: float) -> None:
        for _ in range(self._thresholds.most_sweeps):
            targets = cheapest(self._tiles, self._w, labels, centers, masses, self._cosine)
            gain = move(self.x, self._w, labels, targets, centers, masses, self._cosine)
            needed -= gain
            if self._thresholds.patience * gain <= max(needed, 0):
                break

    def _nearest(self, centers: Array) -> Array:
        n, masses = len(self.x), np.ones(len(centers))
        return cheapest(self._tiles, np.zeros(n), np.zeros(n, np.int32), centers, masses, False)

    def _clustering(self, centers: Array, labels: Array) -> Clustering:
        return Clustering(centers, np.cumsum(own_distances(self.x, frozen(centers), labels) * self._w))


def move_border_rows(data: Data, centers: Array) -> Array:
    """Move the rows that lie nearest to a border between clusters, and return the new centres. One pass."""
    hashing, size = Hashing.of(data), data.thresholds.n_gathered(len(centers))
    shortlist, clusters = data.reduce(NearBorders(Search(centers), hashing, data.precision, size))
    found, masses = shortlist.ranked(), clusters.weights().copy()
    means = np.where(clusters.counts[:, None] > 0, clusters.means(), centers)
    if data.cosine:
        masses *= np.sqrt(paired_distances(means, np.zeros_like(means)))
    means, w = data.as_centers(means), np.ldexp(found.amounts.astype(np.float64), hashing.unit_bits)
    Gathered(dense(found.rows), w, data.cosine, data.thresholds).shift(centers, means, masses)
    return means


@dataclass(frozen=True)
class NearBorders:
    """A pass that finds the rows whose two nearest centres are most nearly as far, and sums all clusters."""

    search: Search
    hashing: Hashing
    precision: Precision
    size: int
    name = "refine"

    def scan(self, run: Run) -> tuple[Shortlist, AnyMoments]:
        k, d = self.search.centers.shape
        shortlist = Shortlist(self.size, d, distinct=True)
        clusters = no_moments(self.precision, k, run.is_sparse)
        for block, labels in labelled(run, self.search):
            clusters.add(block.x, block.w, labels)
            own = self.search.own_distances(block.x, labels)
            other = self.search.other_distances(block.x, labels)
            shortlist.offer(own / other.clip(sys.float_info.min), block.x, self.hashing.amounts(block))
        return shortlist, clusters


def draw_rows(data: Data, centers: Array, weights: Array, sse: float, seed: int) -> Gathered:
    """Draw rows that stand for all, given a clustering with these weights and this SSE. One pass."""
    search, whole, size = Search(centers), math.fsum(weights), data.thresholds.n_gathered(len(centers))
    with np.errstate(divide="ignore", over="ignore"):
        rarities = whole / len(weights) / weights
    draw = DrawByImportance(
        search, max(sse / whole, sys.float_info.min), rarities, Hashing.of(data), seed, size
    )
    found = data.reduce(draw).ranked()
    x, w = frozen(dense(found.rows).astype(np.float64)), found.amounts.astype(np.float64)
    if len(w) == size:  # or else these are all the distinct rows
        w *= np.maximum(found.keys[-1] / draw.importances(x, search.labels(x)), 1)
    return Gathered(x, w / math.fsum(w), data.cosine, data.thresholds)


@dataclass(frozen=True)
class DrawByImportance:
    """A pass that draws a priority sample, favouring rows far from their centre or in a light cluster.

    A row's key is its importance over a uniform number, so its chance is its importance over the last key.
    """

    search: Search
    spread: float  # the mean squared distance of the rows from their centres
    rarities: Array  # the mean weight of a cluster, over each one's own
    hashing: Hashing
    seed: int
    size: int
    name = "refine"

    def importances(self, x: Matrix, labels: Array) -> Array:
        with np.errstate(over="ignore"):
            sums = self.search.own_distances(x, labels) / self.spread + self.rarities[labels]
        return np.minimum(sums, _MOST_IMPORTANCE)

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.search.centers.shape[1], distinct=True)
        for block, labels in labelled(run, self.search):
            luck = uniforms(np.uint64(self.seed), hash_rows(block.x).view(np.int64))
            shortlist.offer(self.importances(block.x, labels) / luck, block.x, self.hashing.amounts(block))
        return shortlist
