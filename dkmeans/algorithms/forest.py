"""Nodes that are being split, many in the same passes. What happens to one never depends on the others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dkmeans.algorithms import principal_axes as pca
from dkmeans.algorithms.otsu import last_left_bin
from dkmeans.arrays import Array
from dkmeans.engine.checkpoint import resumable
from dkmeans.kernels.cuts import bin_edge
from dkmeans.passes.nodes import Histograms, NodeMoments, Ranges, Router
from dkmeans.passes.survey import Data
from dkmeans.summaries.moments import Moments
from dkmeans.summaries.totals import FixedPoint


@dataclass(frozen=True)
class Rule:
    principal: bool  # or the column of greatest variance
    otsu: bool  # or the mean
    n_bins: int


@resumable
@dataclass
class Cut:
    """Rows whose projection is at or below the threshold go left. Fields fill up pass by pass."""

    axis: Array
    column: int  # if the projection is simply this column; -1 if it is (row - node's mean) . axis
    bounds: Array | None = None  # the least and the greatest projection
    histogram: Array | None = None
    otsu: float = 0.0  # Otsu's threshold, whether or not it is the one used
    threshold: float = 0.0
    left: int = -1  # the right child is the next node


@resumable
@dataclass
class Node:
    count: int
    weight: float
    sse: float
    mean: Array
    lo: Array
    hi: Array
    widest: int  # the column of greatest variance; -1 if there are not two distinct rows
    cut: Cut | None = None


@resumable
@dataclass
class Forest:
    nodes: list[Node] = field(default_factory=list)  # those measured so far
    size: int = 1  # of all nodes, the roots first

    def children(self, index: int) -> tuple[int, int] | None:
        cut = self.nodes[index].cut
        return (cut.left, cut.left + 1) if cut and 0 <= cut.left < len(self.nodes) - 1 else None


def nodes_of(moments: Moments) -> list[Node]:
    means = moments.means()
    by_column, errors = moments.errors(means)
    varies = moments.lo < moments.hi
    widest = np.where(varies.any(axis=1), np.where(varies, by_column, -1).argmax(axis=1), -1)
    sizes = moments.counts.tolist(), moments.weights().tolist(), errors.tolist()
    return list(map(Node, *sizes, means, moments.lo, moments.hi, widest.tolist()))


class Splitter:
    def __init__(self, data: Data, rule: Rule, forest: Forest, roots: Array | None = None) -> None:
        self._data, self._rule, self._forest, self._roots = data, rule, forest, roots
        self._nodes = forest.nodes
        self._token = data.rows.token()

    def measure(self) -> None:
        """Find the size, box, mean and SSE of every new node."""
        layout = self._data.layout
        for batch in self._batches(range(len(self._nodes), self._forest.size), lambda _: layout.group_bytes):
            self._nodes += nodes_of(self._data.rows.reduce(NodeMoments(self._router(), batch, layout)))

    def split(self, chosen: list[int]) -> None:
        """Give these leaves measured children: two passes along columns, four along principal axes."""
        self._find_axes([index for index in chosen if self._nodes[index].cut is None])
        cuts = {index: cut for index in chosen if (cut := self._nodes[index].cut)}
        self._find_bounds({index: cut for index, cut in cuts.items() if cut.bounds is None})
        self._find_thresholds([index for index, cut in cuts.items() if cut.left < 0])
        self.measure()

    def _find_axes(self, chosen: list[int]) -> None:
        nodes = self._nodes
        if not self._rule.principal:
            for index in chosen:
                nodes[index].cut = _column_cut(nodes[index])
            return
        for batch in self._batches(chosen, lambda index: pca.summary_bytes(self._data, nodes[index])):
            axes = pca.principal_axes(self._data, self._router(), {index: nodes[index] for index in batch})
            for index, axis in axes.items():
                nodes[index].cut = Cut(axis, -1)

    def _find_bounds(self, cuts: dict[int, Cut]) -> None:
        if cuts:
            extent = self._data.rows.reduce(Ranges(self._router(), list(cuts)))
            for (index, cut), bounds in zip(cuts.items(), extent.bounds, strict=True):
                cut.bounds = bounds
                if not (bounds[0] < bounds[1] if self._rule.otsu else bounds[0] <= 0 < bounds[1]):
                    self._nodes[index].cut = _column_cut(self._nodes[index])  # rounding left one side empty

    def _find_thresholds(self, chosen: list[int]) -> None:
        n_bins = self._rule.n_bins
        layout = FixedPoint(np.zeros(n_bins, np.int64), 1)
        if self._data.weighted:
            layout = FixedPoint.spanning(*(np.full(n_bins, bit) for bit in self._data.weight_bits))
        for batch in self._batches(chosen, lambda _: layout.group_bytes):
            cuts = [cut for index in batch if (cut := self._nodes[index].cut)]
            bounds = np.array([cut.bounds for cut in cuts])
            bins = self._data.rows.reduce(Histograms(self._router(), batch, bounds, layout))
            for index, cut, (lo, hi), weights, exact in zip(
                batch, cuts, bounds.tolist(), bins.rounded(), bins.carried(), strict=True
            ):
                cut.histogram, cut.otsu = weights, bin_edge(last_left_bin(weights, exact), lo, hi, n_bins)
                mean = 0.0 if cut.column < 0 else float(self._nodes[index].mean[cut.column])
                cut.threshold = cut.otsu if self._rule.otsu else min(mean, float(np.nextafter(hi, lo)))
                cut.left, self._forest.size = self._forest.size, self._forest.size + 2

    def _batches(self, nodes: Iterable[int], size: Callable[[int], int]) -> Iterator[list[int]]:
        """As many nodes at a time as the memory plan lets a summary hold."""
        batch: list[int] = []
        held = 0
        for index in nodes:
            if batch and held + size(index) > self._data.rows.plan.summary_bytes:
                yield batch
                batch, held = [], 0
            batch.append(index)
            held += size(index)
        if batch:
            yield batch

    def _router(self) -> Router:
        size, d = self._forest.size, self._data.n_columns
        children, thresholds = np.full(size, -1, np.int32), np.zeros(size)
        origins, axes = np.zeros((size, d)), np.zeros((size, d))
        for index, node in enumerate(self._nodes):
            if cut := node.cut:
                children[index], thresholds[index], axes[index] = cut.left, cut.threshold, cut.axis
                if cut.column < 0:
                    origins[index] = node.mean
        return Router(self._token, self._roots, children, origins, axes, thresholds)


def _column_cut(node: Node) -> Cut:
    axis = np.zeros(len(node.mean))
    axis[node.widest] = 1.0
    return Cut(axis, node.widest, np.array([node.lo[node.widest], node.hi[node.widest]]))
