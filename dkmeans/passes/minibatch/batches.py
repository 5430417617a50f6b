"""The pass that sorts the rows into mini-batches, and finds out how evenly they would fill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.hashing import add_to_buckets
from dkmeans.passes.data import Data
from dkmeans.passes.minibatch.slots import sorting
from dkmeans.passes.sampling.by_hash import Hashing
from dkmeans.passes.thresholds import Thresholds


@dataclass(frozen=True)
class LeastHashes:
    """The `size` least distinct hashes of some rows, which tell about how many distinct rows there are."""

    hashes: Array
    size: int

    def __add__(self, other: LeastHashes) -> LeastHashes:
        new = other.hashes[other.hashes < self.hashes[-1]] if len(self.hashes) == self.size else other.hashes
        both = np.sort(np.concatenate([self.hashes, new]))
        return LeastHashes(
            both[np.concatenate([[True], both[1:] != both[:-1]])[: len(both)]][: self.size], self.size
        )


@dataclass(frozen=True)
class SortIntoBatches:
    """A pass that sorts each run's rows by batch, and returns the least hashes and the buckets' weights."""

    hashing: Hashing
    thresholds: Thresholds
    name = "minibatch"

    def scan(self, run: Run) -> tuple[LeastHashes, Array]:
        least = LeastHashes(np.empty(0, np.uint64), self.thresholds.n_least_hashes)
        buckets = np.zeros(self.hashing.n_buckets, np.int64)
        for block, hashes in sorting(run, self.thresholds.n_slots):
            least += LeastHashes(hashes, least.size)
            add_to_buckets(hashes, self.hashing.amounts(block), buckets[None])
        return least, buckets


def sort_into_batches(data: Data) -> tuple[int, int]:
    """Prepare the batches, in one pass.

    Returns about how many distinct rows there are, and how many rows of equal weight would spread as evenly
    over batches: fewer, if some are heavy or have many copies.
    """
    least, buckets = data.reduce(
        SortIntoBatches(Hashing.of(data, data.thresholds.n_buckets), data.thresholds)
    )
    hashes, weights = least.hashes, buckets.tolist()
    n_distinct = len(hashes) if len(hashes) < least.size else ((least.size - 1) << 64) // int(hashes[-1])
    total, n = sum(weights), len(weights)
    return n_distinct, (n - 1) * total**2 // max(1, n * sum(weight**2 for weight in weights) - total**2)
