"""Distances from centres: the farthest rows, and what the loss of a centre would cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.search.distances import all_distances, by_column, own_distances
from dkmeans.kernels.search.nearest import ROUGHNESS, Search
from dkmeans.passes.lloyd.assignment import labelled
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.shortlist import Shortlist
from dkmeans.summaries.totals import FixedPoint, Totals


def squared_distances(points: Array, centers: Array) -> Array:
    """Return the squared distances as (points, centres), by the definition that rows are assigned by."""
    return all_distances(frozen(points), by_column(centers), len(centers))


def paired_distances(points: Array, centers: Array) -> Array:
    """Return the squared distance of each point from the centre of the same number."""
    return own_distances(frozen(points), frozen(centers), np.arange(len(points), dtype=np.int32))


def nearest_distances(
    run: Run, centers: Array, growing: int | None = None, leading: int = 0
) -> Iterator[tuple[Block, Array]]:
    """Yield each block with its rows' squared distances from their nearest centres.

    `growing` is the id of a list of centres that later passes extend. The run then remembers the distances,
    at 8 bytes a row, and measures against the new centres alone. Otherwise, with `leading`, only so many
    distinct rows of a block, the farthest, need their distances. The others may get minus infinity.
    """
    n_bytes = 8 * (run.n_rows or 0)
    keeps = growing is not None and n_bytes <= run.room
    known: list[Array]
    list_id, n_known, known = (keeps and run.recall(nearest_distances, n_bytes)) or (None, 0, [])
    if list_id != growing or n_known >= len(centers):  # the latter if this task is a repeat
        n_known, known = 0, []
    search = Search(centers[n_known:])
    for at, (block, labels) in enumerate(labelled(run, search)):
        if run.is_sparse and leading and not keeps:
            distances = _leading_distances(search, block.x, labels, leading)
        else:
            distances = search.own_distances(block.x, labels)
        if n_known:
            distances = np.minimum(distances, known[at], out=known[at])
        elif keeps:
            known.append(distances)
        yield block, distances
    if keeps:
        run.remember(nearest_distances, (growing, len(centers), known), n_bytes)


def _leading_distances(search: Search, x: Matrix, labels: Array, n_wanted: int) -> Array:
    """Return the distances of the `n_wanted` farthest distinct rows, and minus infinity for most others.

    The definition costs a sparse row all the non-zeros of its centre, so rough distances choose the rows.

    Rows whose rough distances differ are distinct.
    """
    rough, distances = search.own_distances(x, labels, exact=False), np.full(len(x), -np.inf)
    rows = np.flatnonzero(rough >= np.unique(rough)[-n_wanted:].min(initial=np.inf) * (1 - 4 * ROUGHNESS))
    distances[rows] = search.own_distances(x[rows], labels[rows])
    return distances


@dataclass(frozen=True)
class Farthest:
    """A pass that finds the `size` distinct rows farthest from their nearest centres, if beyond `least`."""

    centers: Array
    size: int
    least: float = 0.0
    growing: int | None = None
    name = "farthest"

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.centers.shape[1], distinct=True)
        shortlist.floor = float(np.nextafter(self.least, np.inf))
        for block, distances in nearest_distances(run, self.centers, self.growing, self.size):
            shortlist.offer(distances, block.x)
        return shortlist


@dataclass(frozen=True)
class RemovalCosts:
    """A pass that sums, for each centre, what its rows would add to the SSE at their second-nearest."""

    centers: Array
    name = "refine"

    def scan(self, run: Run) -> Totals:
        costs, search = FixedPoint.widest(1).zeros(len(self.centers)), self._search
        for block, labels in labelled(run, search):
            rises = search.other_distances(block.x, labels) - search.own_distances(block.x, labels)
            costs.add(rises[:, None], block.w, labels)
        return costs

    @cached_property
    def _search(self) -> Search:
        return Search(self.centers)
