"""The initialisers that pick rows. A random draw is a function of the seed and the row's number."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.lloyd import lloyd
from dkmeans.arrays import Array
from dkmeans.engine.checkpoint import resumable
from dkmeans.engine.runs import Run
from dkmeans.kernels.hashing import arrival_times, uniforms
from dkmeans.kernels.nearest import Frame
from dkmeans.passes.assignment import Assign, Step
from dkmeans.passes.farthest import Farthest, Seeds
from dkmeans.passes.survey import Data, survey
from dkmeans.summaries.moments import Layout, Moments
from dkmeans.summaries.shortlist import Shortlist

_ROUNDS = 5  # of k-means||, each of which draws 2 K rows, as Bahmani and others recommend
_CANDIDATE_ITERATIONS = 30
_SLOWEST_RATE = 2.0**-1000  # a row of any weight above zero arrives in a finite time


@resumable
@dataclass
class Chosen:
    centers: Array
    n_rounds: int = 0


def derive(seed: int, number: int) -> int:
    """Another seed, for the given step or attempt."""
    return int.from_bytes(hashlib.blake2b(f"{seed} {number}".encode(), digest_size=8).digest(), "little")


def maximin(data: Data, n_clusters: int, seed: int) -> Array:
    """Start at the centroid, then keep adding the row farthest from every centre."""
    return _grow(data, data.mean[None], n_clusters - 1, lambda seeds, _: Farthest(seeds, 1))


def macqueen(data: Data, n_clusters: int, seed: int) -> Array:
    """Rows drawn without replacement."""
    return data.rows.reduce(Draw(data.n_columns, n_clusters, seed)).rows()


def first(data: Data, n_clusters: int, seed: int) -> Array:
    return data.rows.reduce(First(data.n_columns, n_clusters)).rows()


def forgy(data: Data, n_clusters: int, seed: int) -> Array:
    """The centroids of a random partition. A group that gets no row starts at the centroid of all."""
    groups = data.rows.reduce(RandomPartition(data.layout, n_clusters, seed))
    return np.where(groups.counts[:, None] > 0, groups.means(), data.mean)


def kmeans_plus_plus(data: Data, n_clusters: int, seed: int) -> Array:
    """A random row, then rows drawn in proportion to their squared distance from the nearest centre."""
    return _drawn_by_distance(data, n_clusters - 1, 1, seed)


def kmeans_parallel(data: Data, n_clusters: int, seed: int) -> Array:
    """A few rounds of k-means++ that each draw many rows, and then a weighted k-means of those."""
    rows = data.rows
    candidates = rows.checkpoint.once("draw", lambda: _drawn_by_distance(data, _ROUNDS, 2 * n_clusters, seed))
    if len(candidates) <= n_clusters:
        return candidates
    weights = rows.checkpoint.once("weigh", lambda: _weight_nearest(data, candidates))
    with rows.held(candidates, weights, rows.plan.needs, n_clusters) as held:
        few = survey(held)
        start = rows.checkpoint.once("reduce", lambda: kmeans_plus_plus(few, n_clusters, derive(seed, -1)))
        return lloyd(few, start, _CANDIDATE_ITERATIONS, 1e-4).centers


def _weight_nearest(data: Data, centers: Array) -> Array:
    step = Step(centers, Frame.around(centers, data.reach))
    (tally,) = data.rows.reduce(Assign({data.rows.token(): step}, data.layout.sums))
    return tally.sums.rounded()[:, -1]


def _drawn_by_distance(data: Data, n_rounds: int, size: int, seed: int) -> Array:
    def draw(seeds: Seeds, number: int) -> Draw:
        return Draw(data.n_columns, size, derive(seed, number), seeds)

    start = data.rows.checkpoint.once("first", lambda: macqueen(data, 1, seed))
    return _grow(data, start, n_rounds, draw)


def _grow(data: Data, start: Array, n_rounds: int, pick: Callable[[Seeds, int], Farthest | Draw]) -> Array:
    token = data.rows.token()
    with data.rows.checkpoint.working(Chosen(start)) as state:
        while state.n_rounds < n_rounds:
            picked = data.rows.reduce(pick(Seeds(state.centers, token), state.n_rounds)).rows()
            if not len(picked):  # every distinct row is a centre already
                break
            state.centers, state.n_rounds = np.concatenate([state.centers, picked]), state.n_rounds + 1
    return state.centers


@dataclass(frozen=True)
class Draw:
    """Rows without replacement, in proportion to weight, times the squared distance from any `seeds`.

    Every row waits for an exponential time at that rate, and the first to arrive are drawn.
    """

    n_columns: int
    size: int
    seed: int
    seeds: Seeds | None = None
    name = "seeding"

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.n_columns, distinct=self.seeds is not None)
        ones = ((block, np.ones(len(block.x))) for block in run.blocks())
        for block, rates in ones if self.seeds is None else self.seeds.distances(run):
            if len(block.w):
                rates = np.maximum(rates * block.w, _SLOWEST_RATE * (rates > 0))
            numbers = block.numbers(run.first_row or 0)
            times = arrival_times(np.uint64(self.seed), numbers, rates, -shortlist.floor, self.size == 1)
            shortlist.offer(-times, block.x)
        return shortlist


@dataclass(frozen=True)
class First:
    n_columns: int
    size: int
    name = "seeding"

    def scan(self, run: Run) -> Shortlist:
        shortlist, wanted = Shortlist(self.size, self.n_columns, distinct=False), self.size
        for block in run.blocks():
            shortlist.offer(-block.numbers(run.first_row or 0)[:wanted].astype(float), block.x[:wanted])
            if (wanted := wanted - len(block.x)) <= 0:
                break
        return shortlist


@dataclass(frozen=True)
class RandomPartition:
    layout: Layout
    n_groups: int
    seed: int
    name = "seeding"

    def scan(self, run: Run) -> Moments:
        moments = self.layout.zeros(self.n_groups)
        for block in run.blocks():
            draws = uniforms(np.uint64(self.seed), block.numbers(run.first_row or 0))
            moments.add(
                block.x, block.w, np.minimum(draws * self.n_groups, self.n_groups - 1).astype(np.int32)
            )
        return moments


RANDOM = {
    "forgy": forgy,
    "macqueen": macqueen,
    "random": macqueen,
    "k-means++": kmeans_plus_plus,
    "k-means||": kmeans_parallel,
}
SEEDERS = {"maximin": maximin, "first": first, **RANDOM}
