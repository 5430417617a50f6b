"""How good a clustering is: its SSE, and three scores that two passes give exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.exact import finish
from dkmeans.kernels.search.distances import all_distances, by_column
from dkmeans.kernels.search.nearest import Search
from dkmeans.model.labeller import Labeller
from dkmeans.passes.data import Data
from dkmeans.summaries.moments import Precision
from dkmeans.summaries.sparse_moments import AnyMoments, no_moments
from dkmeans.summaries.totals import FixedPoint, Totals


@dataclass(frozen=True)
class Scores:
    """The scores of one clustering. A score is NaN where it is not defined, as with one cluster."""

    silhouette: float  # the mean over rows, with squared Euclidean distances
    cluster_silhouettes: Array
    calinski_harabasz: float
    davies_bouldin: float


@dataclass(frozen=True)
class _Clusters:
    """What the first pass finds out about a clustering, for the second to score its rows by."""

    labeller: Labeller
    means: Array
    weights: Array
    copies: Array  # the weights, as numbers of rows
    spreads: Array  # SSE / weight

    def silhouettes(self, x: Matrix, labels: Array) -> Array:
        """Return each row's silhouette and its distance from its cluster's mean, as (rows, 2).

        A row's mean squared distance from the rows of a cluster is its squared distance from their
        mean, plus their spread. So no pair of rows is ever compared.
        """
        own, copies = self._all.own_distances(x, labels, exact=False), self.copies[labels]
        places = (np.cumsum(self.weights > 0, dtype=np.int32) - 1)[labels]
        outside = self._search.other_distances(x, places, exact=False)
        with np.errstate(all="ignore"):
            inside = (own + self.spreads[labels]) * copies / (copies - 1)
            larger = np.maximum(inside, outside)
            scores = np.where(
                (copies > 1) & (larger > 0) & (larger < np.inf), (outside - inside) / larger, 0.0
            )
        return np.stack([scores, np.sqrt(own)], axis=1)

    @cached_property
    def _all(self) -> Search:
        return Search(self.means)

    @cached_property
    def _search(self) -> Search:
        real = self.weights > 0
        return Search(self.means[real], offsets=np.where(self.copies > 0, self.spreads, np.inf)[real])


@dataclass(frozen=True)
class ClusterMoments:
    """A pass that sums the moments of each labeller's clusters."""

    labellers: Sequence[Labeller]
    precision: Precision
    name = "scores"

    def scan(self, run: Run) -> tuple[AnyMoments, ...]:
        each = tuple(
            no_moments(self.precision, len(labeller.centers), run.is_sparse) for labeller in self.labellers
        )
        for block in run.blocks():
            for labeller, moments in zip(self.labellers, each, strict=True):
                moments.add(block.x, block.w, labeller.of(block.x))
        return each


@dataclass(frozen=True)
class RowScores:
    """A pass that sums, by cluster, its rows' silhouettes and their distances from its mean."""

    each: Sequence[_Clusters]
    name = "scores"

    def scan(self, run: Run) -> tuple[Totals, ...]:
        sums = tuple(FixedPoint.widest(2).zeros(len(clusters.means)) for clusters in self.each)
        for block in run.blocks():
            for clusters, totals in zip(self.each, sums, strict=True):
                labels = clusters.labeller.of(block.x)
                totals.add(clusters.silhouettes(block.x, labels), block.w, labels)
        return sums


def inertia(data: Data, labeller: Labeller) -> float:
    """Return the SSE of the rows about the centres of their labels."""
    data.check_centers(labeller.centers, "the model's centres")
    with data.phase("scores"):
        (moments,) = data.reduce(ClusterMoments([labeller], data.precision))
    return finish.inertia(moments.center_terms(labeller.centers), data.squares)


def score(data: Data, labellers: Sequence[Labeller]) -> list[Scores]:
    """Score each labeller's clustering, in two passes for all.

    A weight counts as so many copies of its row, once weights that average below one are scaled up.
    """
    unit = data.moments.weights()[0] / data.n_copies
    with data.phase("scores"):
        each = []
        for labeller, moments in zip(
            labellers, data.reduce(ClusterMoments(labellers, data.precision)), strict=True
        ):
            means, weights = moments.means(), moments.weights()
            spreads = moments.sses(means) / np.where(weights, weights, 1)
            each.append(_Clusters(labeller, means, weights, weights / unit, spreads))
        sums = data.reduce(RowScores(each))
    return [_conclude(data, clusters, totals.rounded()) for clusters, totals in zip(each, sums, strict=True)]


def _conclude(data: Data, clusters: _Clusters, sums: Array) -> Scores:
    real, by_cluster = clusters.weights > 0, np.full(len(sums), np.nan)
    weights, means, k = clusters.weights[real], clusters.means[real], int(real.sum())
    if k < 2:
        return Scores(math.nan, by_cluster, math.nan, math.nan)
    total = math.fsum(weights)
    by_cluster[real] = sums[real, 0] / weights
    columns = by_column(means)
    between = math.fsum(weights * all_distances(frozen(data.mean[None]), columns, k)[0])
    within = math.fsum(weights * clusters.spreads[real])
    ratio = between / within * (data.n_copies - k) / (k - 1) if within and data.n_copies > k else math.nan
    radii, worst = sums[real, 1] / weights, []
    for radius, mean in zip(radii, means, strict=True):
        apart = np.sqrt(all_distances(frozen(mean[None]), columns, k)[0])
        worst.append(((radius + radii) / np.where(apart > 0, apart, np.inf)).max())
    return Scores(math.fsum(sums[:, 0]) / total, by_cluster, ratio, math.fsum(worst) / k)
