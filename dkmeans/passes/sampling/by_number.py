"""Rows picked by their number. A random draw is a function of the seed and the row's number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.hashing import arrival_times, uniforms
from dkmeans.passes.lloyd.distances import nearest_distances
from dkmeans.summaries.moments import Precision
from dkmeans.summaries.shortlist import Shortlist
from dkmeans.summaries.sparse_moments import AnyMoments, no_moments

_SLOWEST_RATE = 2.0**-1000  # a row of any weight above zero arrives in a finite time


@dataclass(frozen=True)
class Draw:
    """A pass that draws rows without replacement.

    A row's rate is its weight, times its squared distance from the nearest of any `centers`.

    Every row waits for an exponential time at that rate, and the first to arrive are drawn.
    """

    n_columns: int
    size: int
    seed: int
    centers: Array | None = None
    growing: int | None = None  # as `nearest_distances` takes it
    name = "seeding"

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.n_columns, distinct=self.centers is not None)
        ones = ((block, np.ones(len(block.x))) for block in run.blocks())
        for block, rates in (
            ones if self.centers is None else nearest_distances(run, self.centers, self.growing)
        ):
            if len(block.w):
                rates = np.maximum(rates * block.w, _SLOWEST_RATE * (rates > 0))
            numbers = block.numbers(run.first_row or 0)
            times = arrival_times(np.uint64(self.seed), numbers, rates, -shortlist.floor, self.size == 1)
            shortlist.offer(-times, block.x)
        return shortlist


@dataclass(frozen=True)
class First:
    """A pass that returns the first `size` rows."""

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
    """A pass that puts each row in a random group, and sums the groups' moments."""

    precision: Precision
    n_groups: int
    seed: int
    name = "seeding"

    def scan(self, run: Run) -> AnyMoments:
        moments = no_moments(self.precision, self.n_groups, run.is_sparse)
        for block in run.blocks():
            draws = uniforms(np.uint64(self.seed), block.numbers(run.first_row or 0))
            moments.add(
                block.x, block.w, np.minimum(draws * self.n_groups, self.n_groups - 1).astype(np.int32)
            )
        return moments
