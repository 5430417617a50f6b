"""Gives rows their labels, by the nearest centre or by descent through a tree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array, Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import descend
from dkmeans.kernels.search.nearest import Search
from dkmeans.passes.lloyd.assignment import known_labels
from dkmeans.passes.tree.routing import Cuts
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.by_run import ByRun


@dataclass(frozen=True)
class Labeller:
    centers: Array
    cuts: Cuts | None = None  # if given, a row's label is that of its leaf
    clusters: Array | None = None  # by node
    offsets: Array | None = None  # added to the squared distances in choosing a centre

    def __reduce__(self) -> tuple[type, tuple[Array, Cuts | None, Array | None, Array | None]]:
        return Labeller, (self.centers, self.cuts, self.clusters, self.offsets)

    def of(self, x: Matrix) -> Array:
        """The labels of prepared rows."""
        if self.cuts is None or self.clusters is None:
            return self.search.labels(x)
        nodes = np.zeros(len(x), np.int32)
        descend(x, nodes, *self.cuts, np.empty(0))
        return self.clusters.take(nodes)

    def labels(self, block: Block, known: Array | None = None) -> Array:
        """For each row of the raw block; -1 for a skipped one."""
        idle = None if block.idle is None else self.of(block.idle)
        return block.spread(self.of(block.x) if known is None else known, idle, -1)

    def labels_and_distances(self, block: Block) -> tuple[Array, Array]:
        """Of a block without weights. A skipped row's distance is NaN."""
        labels = self.of(block.x)
        distances = np.sqrt(self.search.own_distances(block.x, labels, exact=False))
        return block.spread(labels, None, -1), block.spread(distances, None, np.nan)

    def all_distances(self, block: Block) -> Array:
        """(rows, centres), of a block without weights."""
        squares = self.search.all_distances(block.x)
        return block.spread(np.sqrt(squares, out=squares), None, np.nan)

    @cached_property
    def search(self) -> Search:
        return Search(self.centers, offsets=self.offsets)


@dataclass(frozen=True)
class AllLabels:
    """Only for rows in the caller's memory, as the summary grows with them."""

    labeller: Labeller
    name = "labels"

    def scan(self, run: Run) -> ByRun[Array]:
        known = known_labels(run, self.labeller.search)
        found = [self.labeller.labels(block, known and known[at]) for at, block in enumerate(run.blocks())]  # type: ignore[arg-type]
        return ByRun({run.index: found})


@dataclass(frozen=True)
class AllDistances:
    labeller: Labeller
    name = "distances"

    def scan(self, run: Run) -> ByRun[Array]:
        return ByRun({run.index: [self.labeller.all_distances(block) for block in run.blocks()]})


@dataclass(frozen=True)
class CountIdle:
    """Rows of weight zero move no centre, but they count as rows of their cluster."""

    labeller: Labeller
    name = "labels"

    def scan(self, run: Run) -> Array:
        counts = np.zeros(len(self.labeller.centers), np.int64)
        for block in run.blocks():
            if block.idle is not None:
                counts += np.bincount(self.labeller.of(block.idle), minlength=len(counts))
        return counts
