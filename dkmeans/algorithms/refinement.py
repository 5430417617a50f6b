"""Split and merge without randomness, after the idea of Fritzke's breathing k-means (arXiv 2006.15666)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms.forest import Forest, Rule, Splitter
from dkmeans.algorithms.lloyd import Solution, lloyd
from dkmeans.arrays import Array, frozen
from dkmeans.engine.checkpoint import resumable
from dkmeans.engine.runs import Run
from dkmeans.kernels.distances import all_distances, by_column, removal_costs
from dkmeans.kernels.nearest import Search
from dkmeans.passes.survey import Data
from dkmeans.summaries.totals import FixedPoint, Totals

_BREADTH = 5
_LOOSE = 1e-4  # the tolerance within a round, and the least gain that counts


@resumable
@dataclass
class Breathing:
    best: Solution
    centers: Array
    breadth: int


def refine(data: Data, found: Solution, max_iter: int, tol: float, n_bins: int) -> Solution:
    """Never worse than `found`."""
    k, checkpoint = len(found.centers), data.rows.checkpoint
    if k == 1 or found.inertia == 0:
        return found
    with (
        data.rows.phase("refine"),
        checkpoint.working(Breathing(found, found.centers, min(_BREADTH, k))) as state,
    ):
        while state.breadth:
            result = _breathe(data, state.centers, state.breadth, max_iter, n_bins)
            if not result.inertia < state.best.inertia * (1 - _LOOSE):
                state.breadth -= 1
            state.centers = result.centers
            if result.inertia < state.best.inertia:
                state.best = result
            checkpoint.end_round()
        if state.best.inertia == found.inertia:
            return found
        final = lloyd(data, state.best.centers, max_iter, tol)
    return replace(final, initial_inertia=found.initial_inertia) if final.inertia < found.inertia else found


def widen(data: Data, centers: Array, count: int, max_iter: int, n_bins: int) -> Solution:
    """A rough solution with up to `count` more centres."""
    more = data.rows.checkpoint.once("split", lambda: _split(data, centers, count, n_bins))
    return lloyd(data, more, max_iter, _LOOSE)


def _breathe(data: Data, centers: Array, breadth: int, max_iter: int, n_bins: int) -> Solution:
    once = data.rows.checkpoint.once
    grown = once("grow", lambda: widen(data, centers, breadth, max_iter, n_bins)).centers
    fewer = once("merge", lambda: _drop(data, grown, len(grown) - len(centers)))
    return lloyd(data, fewer, max_iter, _LOOSE)


def _split(data: Data, centers: Array, count: int, n_bins: int) -> Array:
    """Cut the clusters of greatest SSE by Otsu-PCA."""
    with data.rows.checkpoint.working(Forest(size=len(centers))) as forest:
        splitter = Splitter(data, Rule(True, True, n_bins), forest, centers)
        splitter.measure()
        divisible = [index for index in range(len(centers)) if forest.nodes[index].widest >= 0]
        chosen = sorted(divisible, key=lambda index: -forest.nodes[index].sse)[:count]
        splitter.split(chosen)
    more = list(centers)
    for index in chosen:
        more[index], right = (forest.nodes[child].mean for child in forest.children(index) or ())
        more.append(right)
    return np.array(more)


def _drop(data: Data, centers: Array, count: int) -> Array:
    """Without the centres whose loss costs least. A dropped centre's nearest neighbour is spared."""
    costs = data.rows.reduce(RemovalCosts(centers)).rounded()[:, 0]
    columns, order = by_column(centers), np.argsort(costs, kind="stable").tolist()
    dropped: list[int] = []
    spared = set()
    for index in order:
        if len(dropped) < count and index not in spared:
            dropped.append(index)
            distances = all_distances(frozen(centers[index : index + 1]), columns, len(centers))[0]
            distances[dropped] = np.inf
            spared.add(int(distances.argmin()))
    return np.delete(centers, dropped, axis=0)


@dataclass(frozen=True)
class RemovalCosts:
    """For each centre, what its rows would add to the SSE by going to their second-nearest."""

    centers: Array
    name = "refine"

    def scan(self, run: Run) -> Totals:
        k = len(self.centers)
        costs, search, columns = FixedPoint.widest(1).zeros(k), Search(self.centers), by_column(self.centers)
        for block in run.blocks():
            labels = search.labels(block.x)
            costs.add(removal_costs(block.x, columns, k, labels)[:, None], block.w, labels)
        return costs
