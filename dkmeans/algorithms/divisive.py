"""Var-Part, PCA-Part and their Otsu variants: keep splitting the cluster with the greatest SSE."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.forest import Forest, Rule, Splitter, nodes_of
from dkmeans.arrays import Array
from dkmeans.engine.checkpoint import resumable
from dkmeans.passes.survey import Data

DIVISIVE = ("var-part", "pca-part", "otsu-var-part", "otsu-pca-part")


@resumable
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
    bounds: Array  # the least and the greatest projection
    thresholds: Array
    otsu: Array  # Otsu's threshold, whether or not it is the one used
    histograms: Array

    @property
    def n_leaves(self) -> int:
        return len(self.parents) + 1

    def first(self, n_leaves: int) -> Splits:
        """The tree as it stood with so many leaves."""
        nodes, splits = slice(2 * n_leaves - 1), slice(n_leaves - 1)
        return Splits(*(array[nodes if at < 4 else splits] for at, array in enumerate(vars(self).values())))

    def clusters(self) -> Array:
        """Each node's cluster number: the left part keeps it, and the right takes the next unused one."""
        clusters = np.zeros(len(self.counts), np.int32)
        for split, parent in enumerate(self.parents):
            clusters[2 * split + 1], clusters[2 * split + 2] = clusters[parent], split + 1
        return clusters

    def leaves(self) -> Array:
        """Each cluster's node."""
        leaves = np.zeros(self.n_leaves, np.int64)
        np.maximum.at(leaves, self.clusters(), np.arange(len(self.counts)))
        return leaves

    def origins(self) -> Array:
        """By split: a row's projection is (row - origin) . axis."""
        return np.where(self.columns[:, None] < 0, self.means[self.parents], 0.0)

    def centers(self) -> Array:
        return self.means[self.leaves()]


def grow_tree(data: Data, n_clusters: int, method: str, n_bins: int) -> Splits:
    """By levels: split at once all the leaves that could still be among the greedy splits."""
    rule = Rule("pca" in method, "otsu" in method, n_bins)
    with data.rows.phase("tree"), data.rows.checkpoint.working(Forest(nodes_of(data.moments))) as forest:
        splitter = Splitter(data, rule, forest)
        while True:
            order = _greedy_order(forest, n_clusters)
            if not (waiting := [index for index in order if forest.children(index) is None]):
                return _finished(forest, order, n_bins)
            splitter.split(waiting)


def _greedy_order(forest: Forest, n_clusters: int) -> list[int]:
    """The nodes that one split at a time would take, as far as the nodes known so far can tell."""
    order: list[int] = []
    queue: list[tuple[float, int, int]] = []

    def enter(index: int, cluster: int) -> None:
        if forest.nodes[index].widest >= 0:
            heapq.heappush(queue, (-forest.nodes[index].sse, cluster, index))

    enter(0, 0)
    while queue and len(order) < n_clusters - 1:
        _, cluster, index = heapq.heappop(queue)
        order.append(index)
        if children := forest.children(index):
            enter(children[0], cluster)
            enter(children[1], len(order))
    return order


def _finished(forest: Forest, order: list[int], n_bins: int) -> Splits:
    kept = [0, *(child for index in order for child in forest.children(index) or ())]
    position = {index: at for at, index in enumerate(kept)}
    nodes = [forest.nodes[index] for index in kept]
    cuts = [cut for index in order if (cut := forest.nodes[index].cut)]
    return Splits(
        counts=np.array([node.count for node in nodes], np.int64),
        weights=np.array([node.weight for node in nodes]),
        errors=np.array([node.sse for node in nodes]),
        means=np.array([node.mean for node in nodes]),
        parents=np.array([position[index] for index in order], np.int64),
        columns=np.array([cut.column for cut in cuts], np.int64),
        axes=np.array([cut.axis for cut in cuts]).reshape(-1, len(nodes[0].mean)),
        bounds=np.array([cut.bounds for cut in cuts]).reshape(-1, 2),
        thresholds=np.array([cut.threshold for cut in cuts]),
        otsu=np.array([cut.otsu for cut in cuts]),
        histograms=np.array([cut.histogram for cut in cuts]).reshape(-1, n_bins),
    )
