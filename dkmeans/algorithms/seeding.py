"""The initialisers that pick rows. Each takes the data, K and a seed, and returns the starting centres."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.distances import Farthest
from dkmeans.passes.sampling.by_number import Draw, First, RandomPartition
from dkmeans.passes.survey import held


@dataclass
class Chosen:
    """The centres picked so far, as a checkpoint saves them."""

    centers: Array
    n_rounds: int = 0


def derive(seed: int, number: int) -> int:
    """Derive another seed, for the given step or attempt."""
    return int.from_bytes(hashlib.blake2b(f"{seed} {number}".encode(), digest_size=8).digest(), "little")


def maximin(data: Data, n_clusters: int, seed: int) -> Array:
    """Start at the centroid, then keep adding the row farthest from every centre."""
    growing = data.new_id()
    return _grow(data, data.mean[None], n_clusters - 1, lambda centers, _: Farthest(centers, 1, 0, growing))


def macqueen(data: Data, n_clusters: int, seed: int) -> Array:
    """Draw rows without replacement."""
    return data.reduce(Draw(data.n_columns, n_clusters, seed)).rows()


def first(data: Data, n_clusters: int, seed: int) -> Array:
    """Take the first rows."""
    return data.reduce(First(data.n_columns, n_clusters)).rows()


def forgy(data: Data, n_clusters: int, seed: int) -> Array:
    """Take the centroids of random groups of rows. A group that gets no row starts at the centroid of all."""
    groups = data.reduce(RandomPartition(data.precision, n_clusters, seed))
    return np.where(groups.counts[:, None] > 0, groups.means(), data.mean)


def kmeans_plus_plus(data: Data, n_clusters: int, seed: int) -> Array:
    """Draw a random row, and then rows in proportion to their squared distance from the nearest centre."""
    return _drawn_by_distance(data, n_clusters - 1, 1, seed)


def kmeans_parallel(data: Data, n_clusters: int, seed: int) -> Array:
    """Run k-means||: a few rounds of k-means++ that each draw many rows, then a weighted k-means of those."""
    candidates = data.once(
        "draw", lambda: _drawn_by_distance(data, thresholds.PARALLEL_ROUNDS, 2 * n_clusters, seed)
    )
    if len(candidates) <= n_clusters:
        return candidates
    weights = data.once("weigh", lambda: Assigner(data)({0: candidates})[0].weights())
    with held(data, candidates, weights, n_clusters) as few:
        start = data.once("reduce", lambda: kmeans_plus_plus(few, n_clusters, derive(seed, -1)))
        return lloyd(few, [start], thresholds.CANDIDATE_ITERATIONS, thresholds.CANDIDATE_TOL)[0].centers


def doubling(data: Data, n_clusters: int) -> Array:
    """Draw as k-means++ does, but in each round as many rows as there are centres already."""

    def draw(centers: Array, number: int) -> Draw:
        size = min(len(centers), n_clusters - len(centers))
        return Draw(data.n_columns, size, derive(0, number), centers, growing)

    growing = data.new_id()
    return _grow(data, data.once("first", lambda: macqueen(data, 1, 0)), (n_clusters - 1).bit_length(), draw)


def _drawn_by_distance(data: Data, n_rounds: int, size: int, seed: int) -> Array:
    def draw(centers: Array, number: int) -> Draw:
        return Draw(data.n_columns, size, derive(seed, number), centers, growing)

    growing = data.new_id()
    return _grow(data, data.once("first", lambda: macqueen(data, 1, seed)), n_rounds, draw)


def _grow(data: Data, start: Array, n_rounds: int, pick: Callable[[Array, int], Farthest | Draw]) -> Array:
    """Add to the centres, round by round, the rows that the pass made by `pick` finds."""
    with data.resumed("Chosen", Chosen(start)) as state:
        while state.n_rounds < n_rounds:
            picked = data.reduce(pick(state.centers, state.n_rounds)).rows()
            if not len(picked):  # every distinct row is a centre already
                break
            state.centers, state.n_rounds = np.concatenate([state.centers, picked]), state.n_rounds + 1
    return state.centers


SEEDERS = {
    "maximin": maximin,
    "first": first,
    "forgy": forgy,
    "macqueen": macqueen,
    "random": macqueen,
    "k-means++": kmeans_plus_plus,
    "k-means||": kmeans_parallel,
}
