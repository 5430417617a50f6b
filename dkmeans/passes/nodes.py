"""The passes that summarise many nodes of a growing tree at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.runs import Run
from dkmeans.kernels.cuts import add_histograms, widen_ranges
from dkmeans.passes.axes import principal_axes, summary_bytes
from dkmeans.passes.data import Data
from dkmeans.passes.forest import Cut, Forest, Node, nodes_of
from dkmeans.passes.routing import Cuts, Router
from dkmeans.summaries.histogram import Histogram
from dkmeans.summaries.moments import Moments, Precision
from dkmeans.summaries.totals import FixedPoint, Totals


class NodePasses:
    """Each method makes one pass, or several if the summaries of all the nodes would not fit in memory.

    Results are yielded pass by pass, so that what the caller makes of them reaches the checkpoint.
    """

    def __init__(self, data: Data, forest: Forest, roots: Array | None = None) -> None:
        """With `roots`, the forest's first nodes are the clusters of these centres."""
        self.forest, self._data, self._roots = forest, data, roots
        self._tree_id = data.new_id()

    def measure_new_nodes(self) -> None:
        precision, nodes = self._data.precision, self.forest.nodes
        for some in self._fitting(range(len(nodes), self.forest.size), lambda _: precision.group_bytes):
            nodes += nodes_of(self._data.reduce(_Moments(self._router(), some, precision)))

    def principal_axes(self, leaves: list[int]) -> Iterator[tuple[Node, Array]]:
        nodes = self.forest.nodes
        for some in self._fitting(leaves, lambda index: summary_bytes(self._data, nodes[index])):
            axes = principal_axes(self._data, self._router(), {index: nodes[index] for index in some})
            yield from ((nodes[index], axis) for index, axis in axes.items())

    def extents(self, leaves: list[int]) -> Iterator[tuple[Node, Cut, Array]]:
        """The least and the greatest projection, for the leaves whose cut lacks them."""
        if cuts := {index: cut for index, cut in self._cuts(leaves) if cut.extent is None}:
            found = self._data.reduce(_Extents(self._router(), list(cuts)))
            for (index, cut), extent in zip(cuts.items(), found.ranges, strict=True):
                yield self.forest.nodes[index], cut, extent

    def histograms(self, leaves: list[int], n_bins: int) -> Iterator[tuple[Node, Cut, Histogram]]:
        """For the leaves whose cut has no threshold yet."""
        precision = FixedPoint(np.zeros(n_bins, np.int64), 1)
        if self._data.weighted:
            precision = FixedPoint.spanning(*(np.full(n_bins, bit) for bit in self._data.weight_bits))
        cuts = {index: cut for index, cut in self._cuts(leaves) if cut.left < 0}
        for some in self._fitting(cuts, lambda _: precision.group_bytes):
            extents = np.array([cuts[index].extent for index in some])
            bins = self._data.reduce(_Histograms(self._router(), some, extents, precision))
            for at, (index, (lo, hi), weights) in enumerate(
                zip(some, extents.tolist(), bins.rounded(), strict=True)
            ):
                histogram = Histogram(lo, hi, weights, partial(bins.whole_numbers, at))
                yield self.forest.nodes[index], cuts[index], histogram

    def _cuts(self, indices: Iterable[int]) -> Iterator[tuple[int, Cut]]:
        return ((index, cut) for index in indices if (cut := self.forest.nodes[index].cut))

    def _fitting(self, indices: Iterable[int], size: Callable[[int], int]) -> Iterator[list[int]]:
        """As many nodes at a time as the memory plan lets a summary hold."""
        some: list[int] = []
        held = 0
        for index in indices:
            if some and held + size(index) > self._data.rows.plan.summary_bytes:
                yield some
                some, held = [], 0
            some.append(index)
            held += size(index)
        if some:
            yield some

    def _router(self) -> Router:
        cuts, nodes = Cuts.blank(self.forest.size, self._data.n_columns), self.forest.nodes
        for index, cut in self._cuts(range(len(nodes))):
            cuts.children[index], cuts.thresholds[index], cuts.axes[index] = cut.left, cut.threshold, cut.axis
            if cut.column < 0:
                cuts.origins[index] = nodes[index].mean
        return Router(self._tree_id, self._roots, cuts)


@dataclass(frozen=True)
class _Moments:
    router: Router
    nodes: list[int]
    precision: Precision
    name = "tree-moments"

    def scan(self, run: Run) -> Moments:
        moments, slots = self.precision.zeros(len(self.nodes)), self.router.slots(self.nodes)
        for block, nodes in self.router.route(run):
            moments.add(block.x, block.w, slots.take(nodes))
        return moments


@dataclass(frozen=True)
class _Ranges:
    ranges: Array  # (nodes, 2): the least and the greatest projection

    def __add__(self, other: _Ranges) -> _Ranges:
        both = np.minimum(self.ranges, other.ranges)
        both[:, 1] = np.maximum(self.ranges[:, 1], other.ranges[:, 1])
        return _Ranges(both)


@dataclass(frozen=True)
class _Extents:
    router: Router
    nodes: list[int]
    name = "tree-range"

    def scan(self, run: Run) -> _Ranges:
        cuts, slots = self.router.cuts, self.router.slots(self.nodes)
        ranges = np.full((len(self.nodes), 2), [np.inf, -np.inf])
        for block, nodes in self.router.route(run):
            widen_ranges(block.x, nodes, slots, cuts.origins, cuts.axes, ranges)
        return _Ranges(ranges)


@dataclass(frozen=True)
class _Histograms:
    router: Router
    nodes: list[int]
    extents: Array
    precision: FixedPoint
    name = "tree-histogram"

    def scan(self, run: Run) -> Totals:
        cuts, slots = self.router.cuts, self.router.slots(self.nodes)
        bins = self.precision.zeros(len(self.nodes))
        for block, nodes in self.router.route(run):
            table, low = bins.open(len(nodes)), int(bins.low[0])
            add_histograms(block.x, block.w, nodes, slots, cuts.origins, cuts.axes, self.extents, table, low)
        return bins
