"""Var-Part, PCA-Part and their Otsu variants: keep splitting the cluster with the greatest SSE.

`split` chooses a cluster's axis and threshold, and `grow_tree` the clusters that are split.
"""

from __future__ import annotations

import heapq
from functools import partial

import numpy as np

from dkmeans.algorithms.otsu import last_left_bin
from dkmeans.model.results import Splits
from dkmeans.passes.data import Data
from dkmeans.passes.tree.forest import Cut, Forest, Node, nodes_of
from dkmeans.passes.tree.growth import Growth
from dkmeans.passes.tree.nodes import NodePasses


def grow_tree(data: Data, n_clusters: int, method: str, n_bins: int) -> Splits:
    """Split the rows into at most `n_clusters` leaves, and return the splits in the paper's order.

    The paper splits one cluster at a time. A split depends on no other, so many leaves are split at once,
    ahead of their turn, and the turns are counted afterwards.
    """
    with data.phase("tree"), data.resumed("Forest", Forest(nodes_of(data.moments))) as forest:
        growth = Growth(data, forest, n_clusters, "pca" in method, n_bins)
        while True:
            turns = _turns(forest, n_clusters)
            if not (leaves := [index for index in turns if forest.children(index) is None]):
                return _finished(forest, turns, n_bins)
            growth.advance(leaves, partial(split, method=method, n_bins=n_bins))


def split(passes: NodePasses, leaves: list[int], method: str, n_bins: int) -> None:
    """Cut each of these leaves in two, along its axis and at Otsu's threshold or the mean.

    Each step skips the leaves that have taken it already.
    """
    nodes, by_otsu = passes.forest.nodes, "otsu" in method
    # 1. The axis: the principal eigenvector of the covariance, or the column of greatest variance.
    uncut = [leaf for leaf in leaves if nodes[leaf].cut is None]
    if "pca" in method:
        for node, axis in passes.principal_axes(uncut):
            node.cut = Cut(axis, column=-1)
    else:
        for leaf in uncut:
            nodes[leaf].cut = _along_widest_column(nodes[leaf])
    # 2. The least and the greatest projection on it. Projections on an eigenvector have the mean 0.
    for node, cut, (lo, hi) in passes.extents(leaves):
        cut.extent = np.array([lo, hi])
        if not (lo < hi if by_otsu else lo <= 0 < hi):  # rounding would leave one side empty
            node.cut = _along_widest_column(node)
    # 3. The threshold: Otsu's, or the mean.
    for node, cut, histogram in passes.histograms(leaves, n_bins):
        cut.histogram, cut.otsu = histogram.weights, histogram.upper_edge(last_left_bin(histogram))
        mean = 0.0 if cut.column < 0 else float(node.mean[cut.column])
        cut.threshold = cut.otsu if by_otsu else min(mean, float(np.nextafter(histogram.hi, histogram.lo)))
        cut.left = passes.forest.add_pair(node)
    # 4. The two sides' centroids and SSEs.
    passes.measure_new_nodes()


def _along_widest_column(node: Node) -> Cut:
    axis = np.zeros(len(node.mean))
    axis[node.widest] = 1.0
    return Cut(axis, node.widest, node.extent)


def _turns(forest: Forest, n_clusters: int) -> list[int]:
    """Return the nodes in the order in which the paper would split them, as far as is known so far.

    The greatest SSE goes first, and of equal ones the lowest cluster number. A left child keeps its
    parent's number, and a right child takes the next unused one.
    """
    turns: list[int] = []
    queue: list[tuple[float, int, int]] = []

    def enter(index: int, cluster: int) -> None:
        if forest.nodes[index].is_divisible:
            heapq.heappush(queue, (-forest.nodes[index].sse, cluster, index))

    enter(0, 0)
    while queue and len(turns) < n_clusters - 1:
        _, cluster, index = heapq.heappop(queue)
        turns.append(index)
        if children := forest.children(index):
            enter(children[0], cluster)
            enter(children[1], len(turns))
    return turns


def _finished(forest: Forest, turns: list[int], n_bins: int) -> Splits:
    """Return the tree without the splits that got no turn."""
    kept = [0, *(child for index in turns for child in forest.children(index) or ())]
    position = {index: at for at, index in enumerate(kept)}
    nodes = [forest.nodes[index] for index in kept]
    cuts = [cut for index in turns if (cut := forest.nodes[index].cut)]
    return Splits(
        counts=np.array([node.count for node in nodes], np.int64),
        weights=np.array([node.weight for node in nodes]),
        errors=np.array([node.sse for node in nodes]),
        means=np.array([node.mean for node in nodes]),
        parents=np.array([position[index] for index in turns], np.int64),
        columns=np.array([cut.column for cut in cuts], np.int64),
        axes=np.array([cut.axis for cut in cuts]).reshape(-1, len(nodes[0].mean)),
        extents=np.array([cut.extent for cut in cuts]).reshape(-1, 2),
        thresholds=np.array([cut.threshold for cut in cuts]),
        otsu=np.array([cut.otsu for cut in cuts]),
        histograms=np.array([cut.histogram for cut in cuts]).reshape(-1, n_bins),
    )
