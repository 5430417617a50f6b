"""Split and merge without randomness, after the idea of Fritzke's breathing k-means (arXiv 2006.15666)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.divisive import split
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import RemovalCosts, squared_distances
from dkmeans.passes.tree.forest import Forest
from dkmeans.passes.tree.nodes import AllRows


@dataclass
class Breathing:
    """Where the rounds of splitting and merging stand, as a checkpoint saves it."""

    best: Solution
    centers: Array
    breadth: int  # how many centres a round adds and drops


def refine(data: Data, found: Solution, max_iter: int, tol: float, n_bins: int) -> Solution:
    """Lower the SSE by rounds that add a few centres and then drop as many.

    The result is never worse than `found`.
    """
    if len(found.centers) == 1 or found.inertia == 0:
        return found
    initial = Breathing(found, found.centers, min(thresholds.BREADTH, len(found.centers)))
    with data.phase("refine"), data.resumed("Breathing", initial) as state:
        while state.breadth:
            result = _breathe(data, state.centers, state.breadth, max_iter, n_bins)
            if not result.inertia < state.best.inertia * (1 - thresholds.LOOSE_TOL):
                state.breadth -= 1
            state.centers = result.centers
            if result.inertia < state.best.inertia:
                state.best = result
            data.next_round()
        if state.best.inertia == found.inertia:
            return found
        (final,) = lloyd(data, [state.best.centers], max_iter, tol)
    return replace(final, initial_inertia=found.initial_inertia) if final.inertia < found.inertia else found


def widen(data: Data, centers: Array, count: int, max_iter: int, n_bins: int) -> Solution:
    """Return a rough solution with up to `count` more centres."""
    more = data.once("split", lambda: _split(data, centers, count, n_bins))
    return lloyd(data, [more], max_iter, thresholds.LOOSE_TOL)[0]


def _breathe(data: Data, centers: Array, breadth: int, max_iter: int, n_bins: int) -> Solution:
    """Make one round: add `breadth` centres, iterate, drop as many, and iterate again."""
    grown = data.once("grow", lambda: widen(data, centers, breadth, max_iter, n_bins)).centers
    fewer = data.once("merge", lambda: _drop(data, grown, len(grown) - len(centers)))
    return lloyd(data, [fewer], max_iter, thresholds.LOOSE_TOL)[0]


def _split(data: Data, centers: Array, count: int, n_bins: int) -> Array:
    """Cut the clusters of greatest SSE by Otsu-PCA."""
    with data.resumed("Forest", Forest(size=len(centers))) as forest:
        passes = AllRows(data, forest, centers)
        passes.measure_new_nodes()
        divisible = [index for index in range(len(centers)) if forest.nodes[index].is_divisible]
        chosen = sorted(divisible, key=lambda index: -forest.nodes[index].sse)[:count]
        split(passes, chosen, "otsu-pca-part", n_bins)
    more = list(centers)
    for index in chosen:
        more[index], right = (forest.nodes[child].mean for child in forest.children(index) or ())
        more.append(right)
    return np.array(more)


def _drop(data: Data, centers: Array, count: int) -> Array:
    """Drop the `count` centres whose loss costs least. A dropped centre's nearest neighbour is spared."""
    costs = data.reduce(RemovalCosts(centers)).rounded()[:, 0]
    dropped: list[int] = []
    spared = set()
    for index in np.argsort(costs, kind="stable").tolist():
        if len(dropped) < count and index not in spared:
            dropped.append(index)
            distances = squared_distances(centers[index : index + 1], centers)[0]
            distances[dropped] = np.inf
            spared.add(int(distances.argmin()))
    return np.delete(centers, dropped, axis=0)
