"""A weighted sample that depends on the rows' values alone.

Distinct rows are drawn by their hash, each with the summed weight of its copies. Chance would do
badly by two kinds of row, so those are taken for certain: much-repeated rows, and the rows
farthest from a first clustering of the sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.algorithms.divisive import grow_tree
from dkmeans.arrays import Array, frozen
from dkmeans.engine.blocks import Block
from dkmeans.engine.runs import Run
from dkmeans.kernels.hashing import find_copies, hash_rows
from dkmeans.passes.farthest import Seeds
from dkmeans.passes.survey import Data, survey
from dkmeans.summaries.shortlist import Entries, Shortlist

_CERTAIN_SHARE = 50  # rows taken for certain number at most 1 in this many, for each of the two kinds


def draw_sample(data: Data, size: int, n_clusters: int) -> tuple[Array, Array]:
    """At most about `size` distinct rows, and the weight that each stands for, up to a common factor."""
    rows, n_certain = data.rows, max(n_clusters, size // _CERTAIN_SHARE)
    # Weights are counted in whole units, so that their sums are exact and stay below 2^62.
    unit_bits = max(data.weight_bits[0], data.weight_bits[1] + data.n_rows.bit_length() - 62)
    hashing = Hashing(data.n_columns, unit_bits, 1 << min(16, max(8, (4 * n_certain).bit_length())))
    shortlist, buckets = rows.reduce(DrawByHash(hashing, size))
    drawn = shortlist.entries()
    if len(drawn.keys) < size:  # these are all the distinct rows
        return drawn.rows, drawn.amounts.astype(float)

    with rows.held(drawn.rows, _weights(drawn.amounts), rows.plan.needs, n_clusters) as held:
        rough = rows.checkpoint.once("rough", lambda: grow_tree(survey(held), n_clusters, "var-part", 2))
    seeds = Seeds(rough.centers(), rows.token())
    heavy, far = (found.entries() for found in rows.reduce(Exceptions(hashing, buckets, seeds, n_certain)))
    # The share of hashes that were drawn, cut to 8 bits so that sums of weights need few limbs.
    mantissa, exponent = math.frexp(-drawn.keys[-1] * 2.0**-53)
    chance = math.ldexp(math.ceil(mantissa * 256), exponent - 8)
    certain = _stand_for(heavy, chance), _stand_for(far, chance), _stand_for(drawn, 1.0)
    x, weights = (np.concatenate(arrays) for arrays in zip(*certain, strict=True))
    once = find_copies(frozen(x)) == np.arange(len(x))
    return x[once], weights[once]


def _weights(amounts: Array) -> Array | None:
    return None if (amounts == 1).all() else amounts.astype(float)


def _stand_for(entries: Entries, factor: float) -> tuple[Array, Array]:
    return entries.rows, entries.amounts * factor


@dataclass(frozen=True)
class Hashing:
    n_columns: int
    unit_bits: int
    n_buckets: int

    def amounts(self, block: Block) -> Array:
        if not len(block.w):
            return np.ones(len(block.x), np.int64)
        return np.ceil(np.ldexp(block.w, -self.unit_bits)).astype(np.int64).clip(1)

    def buckets(self, hashes: Array) -> tuple[Array, Array]:
        """Two independent buckets for each row. A much-repeated row makes both of its own heavy."""
        bits, mask = hashes.view(np.int64), self.n_buckets - 1
        return bits & mask, (bits >> 16) & mask


@dataclass(frozen=True)
class DrawByHash:
    hashing: Hashing
    size: int
    name = "sample"

    def scan(self, run: Run) -> tuple[Shortlist, Array]:
        shortlist = Shortlist(self.size, self.hashing.n_columns, distinct=True)
        buckets = np.zeros((2, self.hashing.n_buckets), np.int64)
        for block in run.blocks():
            hashes, amounts = hash_rows(block.x), self.hashing.amounts(block)
            shortlist.offer(-(hashes >> np.uint64(11)).view(np.int64).astype(float), block.x, amounts)
            for table, at in zip(buckets, self.hashing.buckets(hashes), strict=True):
                np.add.at(table, at, amounts)
        return shortlist, buckets


@dataclass(frozen=True)
class Exceptions:
    """The rows whose buckets are heaviest, and the farthest rows."""

    hashing: Hashing
    buckets: Array
    seeds: Seeds
    size: int
    name = "sample"

    def scan(self, run: Run) -> tuple[Shortlist, Shortlist]:
        heavy, far = (Shortlist(self.size, self.hashing.n_columns, distinct=True) for _ in range(2))
        for block, distances in self.seeds.distances(run):
            amounts, (one, other) = self.hashing.amounts(block), self.hashing.buckets(hash_rows(block.x))
            at_most = np.minimum(self.buckets[0].take(one), self.buckets[1].take(other))
            heavy.offer(at_most.astype(float), block.x, amounts)
            far.offer(distances, block.x, amounts)
        return heavy, far
