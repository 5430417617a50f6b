"""The passes that summarise many nodes of a growing tree at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import known_dense
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.threads import map_long_steps, sum_shared
from dkmeans.kernels.dense_or_sparse import project
from dkmeans.kernels.tree.cuts import add_histograms, widen_ranges
from dkmeans.model.labeller import Axes, Cuts
from dkmeans.passes.data import Data, Facts
from dkmeans.passes.tree.axes import Scatter, axis_bytes
from dkmeans.passes.tree.forest import Cut, Forest, Node, nodes_of
from dkmeans.passes.tree.routing import Grouped, Router, axes_of, cuts_leading_to
from dkmeans.passes.tree.sparse_nodes import SparseNodes
from dkmeans.summaries.histogram import Histogram
from dkmeans.summaries.moments import Moments, Precision
from dkmeans.summaries.totals import FixedPoint, Totals

T = TypeVar("T")
Summarise = Callable[[Iterable[Grouped]], T]
_QUICK = 1 << 20  # bytes of summaries; their axes take less time than starting threads would save


class NodePasses(ABC):
    """The steps of a split that need the rows, each for many nodes at once.

    Each method makes one pass, or several if the summaries of all the nodes would not fit in memory.

    Results are yielded pass by pass, so that what the caller makes of them reaches the checkpoint.
    """

    def __init__(self, facts: Facts, forest: Forest, by_pca: bool = True) -> None:
        self.forest, self._facts = forest, facts
        self._last_cuts: tuple[object, Cuts] | None = None  # the steps of a round take the same way
        self._sparse = SparseNodes(facts.precision, forest, by_pca)

    def measure_new_nodes(self) -> None:
        """Add to the forest the nodes that it has made room for, with their sizes, means and SSEs."""
        facts, nodes = self._facts, self.forest.nodes
        new, precision = range(len(nodes), self.forest.size), facts.precision
        if facts.is_sparse:
            above = {node.cut.left + side: node.count for node in nodes if node.cut for side in (0, 1)}
            for some in self._fitting(
                new, lambda index: facts.sparse_moments_bytes(above.get(index, facts.n_rows))
            ):
                self._sparse.measure(some, partial(self.reduce, "tree-moments", some))
            return
        for some in self._fitting(new, lambda _: precision.group_bytes):
            nodes += nodes_of(self.reduce("tree-moments", some, partial(_moments, precision, len(some))))

    def principal_axes(self, leaves: list[int]) -> Iterator[tuple[Node, Array]]:
        """Yield each leaf with the direction in which its rows vary most."""
        data, nodes = self._facts, self.forest.nodes
        sizes = {index: axis_bytes(data, nodes[index].count) for index in leaves}
        for unsorted in self._fitting(leaves, sizes.__getitem__):
            scatter, some = Scatter.of(data, nodes, unsorted)
            own = [nodes[index] for index in some]
            steps = scatter.solvers(self.reduce("tree-covariance", some, scatter), own)
            yield from zip(own, self._solve(steps, sum(sizes[index] for index in some)), strict=True)
            del steps  # they hold the summary, which must be gone before the next is made

    def extents(self, leaves: list[int]) -> Iterator[tuple[Node, Cut, Array]]:
        """Yield the least and the greatest projection, for the leaves whose cut lacks them."""
        cuts = {index: cut for index, cut in self._cuts(leaves) if cut.extent is None}
        for some in self._fitting(cuts, lambda _: 16 * self._facts.n_columns):
            found = self.reduce("tree-range", some, partial(_extents, self._axes(some)))
            for index, extent in zip(some, found.ranges, strict=True):
                yield self.forest.nodes[index], cuts[index], extent

    def histograms(self, leaves: list[int], n_bins: int) -> Iterator[tuple[Node, Cut, Histogram]]:
        """Yield the histogram of the projections, for the leaves whose cut has no threshold yet."""
        precision = FixedPoint(np.zeros(n_bins, np.int64), 1)
        if self._facts.weighted:
            precision = FixedPoint.spanning(*(np.full(n_bins, bit) for bit in self._facts.weight_bits))
        cuts = {index: cut for index, cut in self._cuts(leaves) if cut.left < 0}
        for some in self._fitting(cuts, lambda _: precision.group_bytes):
            extents = np.array([cuts[index].extent for index in some])
            summarise = partial(_histograms, self._axes(some), extents, precision)
            bins = self.reduce("tree-histogram", some, summarise)
            for at, (index, (lo, hi), weights) in enumerate(
                zip(some, extents.tolist(), bins.rounded(), strict=True)
            ):
                histogram = Histogram(lo, hi, weights, partial(bins.whole_numbers, at))
                yield self.forest.nodes[index], cuts[index], histogram

    @abstractmethod
    def reduce(self, name: str, nodes: list[int], summarise: Summarise[T]) -> T:
        """Make one pass, in which `summarise` sees each block with its rows' places among these nodes."""

    @abstractmethod
    def _solve(self, steps: list[Callable[[Array], Array]], n_bytes: int) -> list[Array]: ...

    @abstractmethod
    def _most_bytes(self) -> int: ...

    def _way_to(self, nodes: list[int]) -> tuple[Cuts, Array]:
        """Return the cuts that lead to these nodes, and every node's place among them."""
        key = self.forest.size, frozenset(nodes)
        if self._last_cuts is None or self._last_cuts[0] != key:
            self._last_cuts = key, cuts_leading_to(nodes, self.forest, self._facts.n_columns)
        places = np.full(self.forest.size, -1, np.int32)
        places[nodes] = np.arange(len(nodes))
        return self._last_cuts[1], places

    def _axes(self, indices: list[int]) -> Axes:
        return axes_of([self.forest.nodes[index] for index in indices], self._facts.n_columns)

    def _cuts(self, indices: Iterable[int]) -> Iterator[tuple[int, Cut]]:
        return ((index, cut) for index in indices if (cut := self.forest.nodes[index].cut))

    def _fitting(self, indices: Iterable[int], size: Callable[[int], int]) -> Iterator[list[int]]:
        """Yield as many nodes at a time as the memory plan lets a summary hold."""
        return portions(indices, size, self._most_bytes())


class AllRows(NodePasses):
    """The steps of a split as passes over every run."""

    def __init__(self, data: Data, forest: Forest, roots: Array | None = None, by_pca: bool = True) -> None:
        """Work on a forest. With `roots`, its first nodes are the clusters of these centres."""
        super().__init__(data, forest, by_pca)
        self._data, self._roots, self._tree_id = data, roots, data.new_id()

    def principal_axes(self, leaves: list[int]) -> Iterator[tuple[Node, Array]]:
        self.check_axes(leaves)
        return super().principal_axes(leaves)

    def check_axes(self, leaves: list[int]) -> None:
        """Refuse leaves whose principal axes cannot be found within the memory limit."""
        sizes = (axis_bytes(self._data, self.forest.nodes[leaf].count) for leaf in leaves)
        self._data.rows.check_axis(max(sizes, default=0))

    def reduce(self, name: str, nodes: list[int], summarise: Summarise[T]) -> T:
        return self._data.reduce(self.routed(name, nodes, summarise))

    def routed(self, name: str, nodes: list[int], summarise: Summarise[T]) -> _Routed[T]:
        """Return the pass that `reduce` makes, without running it."""
        return _Routed(name, Router(self._tree_id, self._roots, *self._way_to(nodes)), summarise)

    def _solve(self, steps: list[Callable[[Array], Array]], n_bytes: int) -> list[Array]:
        stop = np.zeros(1, bool)
        if n_bytes <= _QUICK:
            return [step(stop) for step in steps]
        return list(map_long_steps(lambda step: step(stop), steps, self._data.rows.plan.threads, stop))

    def _most_bytes(self) -> int:
        return self._data.rows.summary_bytes


def portions(indices: Iterable[int], size: Callable[[int], int], most: int) -> Iterator[list[int]]:
    """Yield consecutive indices whose sizes add up to at most `most`, or one alone."""
    some: list[int] = []
    held = 0
    for index in indices:
        n_bytes = size(index)
        if some and held + n_bytes > most:
            yield some
            some, held = [], 0
        some.append(index)
        held += n_bytes
    if some:
        yield some


@dataclass(frozen=True)
class _Routed(Generic[T]):
    """A pass that finds each row's node, and summarises the blocks so grouped."""

    name: str
    router: Router
    summarise: Summarise[T]

    def scan(self, run: Run) -> T:
        return self.summarise(self.router.route(run))

    def scan_joined(self, runs: JoinedRuns) -> Any:
        if (routed := self.router.route_joined(runs)) is None:
            return None
        groups, known = routed
        if isinstance(self.summarise, Scatter) and self.summarise.pays_joined(runs):
            return self.summarise.of_joined(runs, groups)

        def blocks(at: int) -> Iterator[Grouped]:
            run, start = runs.runs[at], runs.starts[at]
            for block in run.resident_blocks:
                run.between_blocks(block.start)
                rows, start = slice(start, start + len(block.x)), start + len(block.x)
                yield Grouped(block.x, block.w, groups[rows], known[rows])

        return sum_shared(lambda at: self.summarise(blocks(at)), range(len(runs.runs)), runs.n_threads)


def _moments(precision: Precision, n_nodes: int, blocks: Iterable[Grouped]) -> Moments:
    moments = precision.zeros(n_nodes)
    for x, w, groups, _ in blocks:
        moments.add(known_dense(x), w, groups)
    return moments


@dataclass(frozen=True)
class _Ranges:
    ranges: Array  # (nodes, 2): the least and the greatest projection

    def __add__(self, other: _Ranges) -> _Ranges:
        both = np.minimum(self.ranges, other.ranges)
        both[:, 1] = np.maximum(self.ranges[:, 1], other.ranges[:, 1])
        return _Ranges(both)


def _extents(axes: Axes, blocks: Iterable[Grouped]) -> _Ranges:
    ranges = np.full((len(axes.picks), 2), [np.inf, -np.inf])
    for x, _, groups, known in blocks:
        widen_ranges(project(x, groups, *axes, known), groups, ranges)
    return _Ranges(ranges)


def _histograms(axes: Axes, extents: Array, precision: FixedPoint, blocks: Iterable[Grouped]) -> Totals:
    bins = precision.zeros(len(extents))
    for x, w, groups, known in blocks:
        table, low = bins.open(len(x)), int(bins.low[0])
        add_histograms(project(x, groups, *axes, known), w, groups, extents, table, low)
    return bins
