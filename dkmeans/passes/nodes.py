"""Which node of a growing tree each row is in, and the passes that summarise chosen nodes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.blocks import Block
from dkmeans.engine.runs import Run
from dkmeans.kernels.cuts import add_histograms, descend, widen_ranges
from dkmeans.kernels.moments import add_products
from dkmeans.kernels.nearest import Search
from dkmeans.summaries.moments import Layout, Moments
from dkmeans.summaries.totals import FixedPoint, Totals


@dataclass(frozen=True)
class Router:
    """Cuts by node. Under one token nodes are only added, so a run goes on from where its rows were."""

    token: int
    roots: Array | None  # centres, whose clusters are the first nodes; None if node 0 holds all rows
    children: Array  # the left one, or -1; the right one follows it
    origins: Array
    axes: Array
    thresholds: Array

    def route(self, run: Run) -> Iterator[tuple[Block, Array]]:
        """Each block with its rows' leaves."""
        known: list[Array]
        n_known, known = run.take(self.token) or (0, [])
        if n_known > len(self.children):  # this task is a late repeat
            n_known, known = 0, []
        dtype: np.dtype[Any] = np.dtype(np.int32)
        if 4 * (run.n_rows or 0) > run.room:  # converting costs less than descending from the root
            dtype = np.min_scalar_type(len(self.children))
        n_bytes = dtype.itemsize * (run.n_rows or 0)
        keeps, search = n_bytes <= run.room, None if self.roots is None or n_known else Search(self.roots)
        for at, block in enumerate(run.blocks()):
            if n_known:
                nodes = known[at].astype(np.int32, copy=False)
            else:
                nodes = np.zeros(len(block.x), np.int32) if search is None else search.labels(block.x)
            if n_known < len(self.children):
                descend(block.x, nodes, self.children, self.origins, self.axes, self.thresholds)
            if keeps:
                known[at : at + 1] = [nodes.astype(dtype, copy=False)]
            yield block, nodes
        if keeps:
            run.keep(self.token, (len(self.children), known), n_bytes)

    def slots(self, nodes: list[int]) -> Array:
        """For every node its position in `nodes`, or -1."""
        slots = np.full(len(self.children), -1, np.int32)
        slots[nodes] = np.arange(len(nodes))
        return slots


@dataclass(frozen=True)
class NodeMoments:
    router: Router
    nodes: list[int]
    layout: Layout
    name = "tree-moments"

    def scan(self, run: Run) -> Moments:
        moments, slots = self.layout.zeros(len(self.nodes)), self.router.slots(self.nodes)
        for block, nodes in self.router.route(run):
            moments.add(block.x, block.w, slots.take(nodes))
        return moments


@dataclass(frozen=True)
class Scatter:
    """For large nodes the sums of products of their rounded rows, and for small ones the rows themselves."""

    router: Router
    large: list[int]
    corners: Array  # of the large nodes' boxes
    scales: Array
    layout: FixedPoint
    small: list[int]
    name = "tree-covariance"

    def scan(self, run: Run) -> tuple[Totals, list[Array]]:
        products, gathered = self.layout.zeros(len(self.large)), []
        large, small = self.router.slots(self.large), self.router.slots(self.small)
        for block, nodes in self.router.route(run):
            if self.large:
                table = products.open(12 * len(nodes))
                add_products(
                    block.x, block.w, large.take(nodes), self.corners, self.scales, table, products.low
                )
            if self.small:
                rows = np.flatnonzero(small.take(nodes) >= 0)
                w = block.w[rows] if len(block.w) else np.ones(len(rows))
                gathered.append(np.column_stack([nodes[rows], block.x[rows], w]) + 0.0)
        return products, gathered


@dataclass(frozen=True)
class Extent:
    bounds: Array  # (nodes, 2): the least and the greatest projection

    def __add__(self, other: Extent) -> Extent:
        both = np.minimum(self.bounds, other.bounds)
        both[:, 1] = np.maximum(self.bounds[:, 1], other.bounds[:, 1])
        return Extent(both)


@dataclass(frozen=True)
class Ranges:
    router: Router
    nodes: list[int]
    name = "tree-range"

    def scan(self, run: Run) -> Extent:
        router, bounds = self.router, np.full((len(self.nodes), 2), [np.inf, -np.inf])
        slots = router.slots(self.nodes)
        for block, nodes in router.route(run):
            widen_ranges(block.x, nodes, slots, router.origins, router.axes, bounds)
        return Extent(bounds)


@dataclass(frozen=True)
class Histograms:
    router: Router
    nodes: list[int]
    bounds: Array
    layout: FixedPoint
    name = "tree-histogram"

    def scan(self, run: Run) -> Totals:
        router, bins = self.router, self.layout.zeros(len(self.nodes))
        slots, low = router.slots(self.nodes), int(bins.low[0])
        for block, nodes in router.route(run):
            table = bins.open(len(nodes))
            add_histograms(
                block.x, block.w, nodes, slots, router.origins, router.axes, self.bounds, table, low
            )
        return bins
