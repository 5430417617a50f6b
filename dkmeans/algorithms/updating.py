"""Takes new rows into clusters whose old rows are gone, and adds clusters where the new rows fit worst."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.divisive import split
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.sample_start import SampleStart
from dkmeans.arrays import Array
from dkmeans.model.fitted import Model
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.lloyd.past import Past
from dkmeans.passes.results.labels import CountIdle
from dkmeans.passes.tree.forest import Forest, Node
from dkmeans.passes.tree.nodes import AllRows


def update(data: Data, model: Model, forget: float, n_more: int) -> tuple[Solution, float]:
    """Run Lloyd's iterations on the new rows and the clusters' past, with up to `n_more` more clusters.

    The sizes are those of old and new rows together, and the SSE is that of the new rows. It also returns
    the next model's `mean_error`.
    """
    old, settings, k = model.solution, model.settings, len(model.solution.centers)
    data.check_centers(old.centers, "the model's centres")
    with data.phase("seeding"):
        start = _with_more(data, old.centers, n_more, settings.n_bins)
    counts = np.pad(remembered(old.counts, forget), (0, len(start) - k))
    weights = np.pad(old.weights * (1 - forget), (0, len(start) - k))
    # Unit rows that point apart add up to less than their weight, and pull only with that sum.
    length = max(1 - model.mean_error / 2, thresholds.LEAST_MEAN_LENGTH) if data.cosine else 1.0
    past = Past(start, weights * length)
    (found,) = lloyd(data, [start], settings.max_iter, settings.tol, past)
    found = replace(found, counts=counts + found.counts, weights=weights + found.weights)
    sse = model.mean_error * math.fsum(weights) + past.error(found.centers) + found.inertia
    if not found.weights[k:].all():  # an added centre has lost all its rows
        found = found.reordered(np.flatnonzero((np.arange(len(start)) < k) | (found.weights > 0)))
    if data.n_idle:
        with data.phase("labels"):
            found = replace(found, counts=found.counts + data.reduce(CountIdle(found.labeller())))
    return found, sse / math.fsum(found.weights)


def remembered(counts: Array | int, forget: float) -> Array:
    """Return what is left of numbers of rows once a share is forgotten, as whole numbers."""
    return counts - np.rint(counts * forget).astype(np.int64)


def way_to_split(n_columns: int) -> str:
    """Name the way in which clusters of so many columns are cut to find more centres."""
    return SampleStart.of(1, n_columns).tree


def _with_more(data: Data, old: Array, count: int, n_bins: int) -> Array:
    """Append up to `count` centres, a few in each round. The old ones do not move."""
    centers, k, size = old, len(old), -(-count // thresholds.ADDING_ROUNDS)
    while wanted := min(size, k + count - len(centers)):
        if not (more := _best_places(data, centers, wanted, n_bins)):
            break
        centers, assign = np.vstack([centers, *more]), Assigner(data)
        for _ in range(thresholds.ADDING_ITERATIONS):
            centers = np.vstack([old, assign({0: centers})[0].means()[k:]])
    return centers


def _best_places(data: Data, centers: Array, count: int, n_bins: int) -> list[Array]:
    """Halve the clusters that fit worst, and return the means of the halves that gain most by a centre.

    A cluster gives at most one place, and none if all its rows lie on its centre.
    """

    def gain(part: Node, cluster: int) -> float:
        """Return by how much the SSE of some of a cluster's rows would fall about their own mean."""
        if not part.count:
            return 0.0
        square = paired_distances(data.as_centers(part.mean[None]), centers[cluster : cluster + 1])[0]
        return part.weight * float(square) if square > thresholds.SAME_DIRECTION * data.cosine else 0.0

    forest = Forest(size=len(centers))
    passes, nodes = AllRows(data, forest, centers), forest.nodes
    passes.measure_new_nodes()
    used = [at for at in range(len(centers)) if nodes[at].count]
    worst = sorted(used, key=lambda at: -nodes[at].sse - gain(nodes[at], at))
    worst = worst[: 2 * count + thresholds.SPARE_CANDIDATES]
    if divisible := [at for at in worst if nodes[at].is_divisible]:
        split(passes, divisible, way_to_split(data.n_columns), n_bins)
    places = []
    for at in worst:
        halves = [(gain(nodes[half], at), nodes[half].mean) for half in forest.children(at) or [at]]
        places.append(max(halves, key=lambda half: half[0]))
    best = sorted(places, key=lambda place: -place[0])[:count]
    return [data.as_centers(mean[None]) for saved, mean in best if saved > 0]
