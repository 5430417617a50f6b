"""Rows picked by a hash of their values, and so the same in any order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import find_copies, hash_rows
from dkmeans.kernels.hashing import add_to_buckets, lightest_buckets
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import nearest_distances
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.shortlist import Shortlist


def is_first_copy(x: Matrix) -> Array:
    """Return a mask of the rows that equal no earlier one."""
    return find_copies(x) == np.arange(len(x))


@dataclass(frozen=True)
class DistinctRows:
    """A pass that finds up to `size` distinct rows: those with the greatest hashes."""

    n_columns: int
    size: int
    name = "distinct"

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.n_columns, distinct=True)
        for block in run.blocks():
            shortlist.offer(hash_rows(block.x).astype(float), block.x)
        return shortlist


@dataclass(frozen=True)
class Hashing:
    """How weights are counted: in whole units of 2^unit_bits, into buckets by their rows' hashes."""

    n_columns: int
    unit_bits: int
    n_buckets: int

    @staticmethod
    def of(data: Data, n_buckets: int = 1) -> Hashing:
        """Choose units whose sums are exact and stay below 2^62."""
        unit_bits = max(data.weight_bits[0], data.weight_bits[1] + data.n_rows.bit_length() - 62)
        return Hashing(data.n_columns, unit_bits, n_buckets)

    def amounts(self, block: Block) -> Array:
        """Return each row's weight as a whole number of units, at least one."""
        if not len(block.w):
            return np.ones(len(block.x), np.int64)
        return np.ceil(np.ldexp(block.w, -self.unit_bits)).astype(np.int64).clip(1)


@dataclass(frozen=True)
class DrawByHash:
    """A pass that finds the distinct rows with the lowest hashes, and the weight in every bucket."""

    hashing: Hashing
    size: int
    share: float = 1.0  # of all hashes, the lowest: rows with others are passed over
    name = "sample"

    def scan(self, run: Run) -> tuple[Shortlist, Array]:
        shortlist = Shortlist(self.size, self.hashing.n_columns, distinct=True)
        shortlist.floor = -self.share * 2.0**53
        buckets = np.zeros((2, self.hashing.n_buckets), np.int64)
        for block in run.blocks():
            hashes, amounts = hash_rows(block.x), self.hashing.amounts(block)
            shortlist.offer(-(hashes >> np.uint64(11)).view(np.int64).astype(float), block.x, amounts)
            add_to_buckets(hashes, amounts, buckets)
        return shortlist, buckets


@dataclass(frozen=True)
class Exceptions:
    """A pass that finds the rows that a sample takes for certain: the heaviest and the farthest.

    A row counts as heavy as the lighter of its two buckets, since a much-repeated row makes both heavy.
    """

    hashing: Hashing
    buckets: Array
    centers: Array
    size: int
    name = "sample"

    def scan(self, run: Run) -> tuple[Shortlist, Shortlist]:
        heavy, far = (Shortlist(self.size, self.hashing.n_columns, distinct=True) for _ in range(2))
        for block, distances in nearest_distances(run, self.centers, leading=self.size):
            amounts = self.hashing.amounts(block)
            heavy.offer(lightest_buckets(hash_rows(block.x), frozen(self.buckets)), block.x, amounts)
            far.offer(distances, block.x, amounts)
        return heavy, far
