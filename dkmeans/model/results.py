"""What the algorithms find, as plain data in scaled units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import Array
from dkmeans.model.labeller import Axes, Cuts, Labeller


@dataclass(frozen=True)
class Solution:
    """A set of centres, with their clusters' sizes and how the iterations went.

    Sizes and SSE are those of the rows' assignment to these very centres.
    """

    centers: Array
    counts: Array
    weights: Array
    inertia: float
    initial_inertia: float
    history: list[float]  # the SSE of each iteration
    converged: bool
    offsets: Array | None = None  # of balanced clusters: added to the squared distances in choosing a centre
    errors: Array | None = None  # the SSE by the rows' distances, in `ErrorBins`, if a pass has measured that

    def labeller(self) -> Labeller:
        return Labeller(self.centers, offsets=self.offsets)

    def reordered(self, order: Array) -> Solution:
        """Return the solution whose cluster k is cluster `order[k]` of this one."""
        arrays = {name: getattr(self, name) for name in ("centers", "counts", "weights", "offsets")}
        return replace(self, **{name: one[order] for name, one in arrays.items() if one is not None})


@dataclass(frozen=True)
class Splits:
    """A finished tree. Node 0 holds all rows, and split s makes nodes 2 s + 1 (left) and 2 s + 2."""

    counts: Array  # by node
    weights: Array
    errors: Array
    means: Array
    parents: Array  # by split: the node that it divides
    columns: Array  # the column that it cuts, or -1 if it projects (row - node's mean) on its axis
    axes: Array
    extents: Array  # the least and the greatest projection
    thresholds: Array
    otsu: Array  # Otsu's threshold, whether or not it is the one used
    histograms: Array

    @property
    def n_leaves(self) -> int:
        return len(self.parents) + 1

    def first(self, n_leaves: int) -> Splits:
        """Return the tree as it stood with so many leaves."""
        nodes, splits = slice(2 * n_leaves - 1), slice(n_leaves - 1)
        return Splits(*(array[nodes if at < 4 else splits] for at, array in enumerate(vars(self).values())))

    def clusters(self) -> Array:
        """Return each node's cluster number: a left part keeps it, and a right one takes the next unused."""
        clusters = np.zeros(len(self.counts), np.int32)
        for split, parent in enumerate(self.parents):
            clusters[2 * split + 1], clusters[2 * split + 2] = clusters[parent], split + 1
        return clusters

    def leaves(self) -> Array:
        """Return each cluster's node."""
        leaves = np.zeros(self.n_leaves, np.int64)
        np.maximum.at(leaves, self.clusters(), np.arange(len(self.counts)))
        return leaves

    def origins(self) -> Array:
        """Return each split's origin, such that a row's projection is (row - origin) . axis."""
        return np.where(self.columns[:, None] < 0, self.means[self.parents], 0.0)

    def centers(self) -> Array:
        """Return the mean of each cluster."""
        return self.means[self.leaves()]

    def labeller(self, centers: Array) -> Labeller:
        """Return what labels rows by descent, and measures their distances from `centers`."""
        splits = np.arange(len(self.parents))
        axes = Axes(
            np.where(self.columns < 0, ~splits, self.columns), self.origins(), np.array(self.axes, order="C")
        )
        cuts = Cuts.of(len(self.counts), self.parents, 2 * splits + 1, self.thresholds, axes)
        return Labeller(centers, cuts, self.clusters())
