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
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.minibatch import ROWS_PER_CENTER
from dkmeans.algorithms.seeding import doubling
from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.hashed import DrawByHash, Exceptions, Hashing, is_first_copy
from dkmeans.passes.survey import held

_CERTAIN_SHARE = 50  # rows taken for certain number at most 1 in this many, for each of the two kinds


def draw_sample(data: Data, size: int, n_clusters: int) -> tuple[Array, Array]:
    """At most about `size` distinct rows, and the weight that each stands for, up to a common factor."""
    n_certain = max(n_clusters, size // _CERTAIN_SHARE)
    hashing = Hashing.of(data, 1 << min(16, max(8, (4 * n_certain).bit_length())))
    shortlist, buckets = data.reduce(DrawByHash(hashing, size))
    drawn = shortlist.ranked()
    if len(drawn.keys) < size:  # these are all the distinct rows
        return drawn.rows, drawn.amounts.astype(float)

    weights = None if (drawn.amounts == 1).all() else drawn.amounts.astype(float)
    with held(data, drawn.rows, weights, n_clusters) as few:
        rough = data.once("rough", lambda: grow_tree(few, n_clusters, "var-part", 2)).centers()
    heavy, far = (found.ranked() for found in data.reduce(Exceptions(hashing, buckets, rough, n_certain)))
    # The share of hashes that were drawn, cut to 8 bits so that sums of weights need few limbs.
    mantissa, exponent = math.frexp(-drawn.keys[-1] * 2.0**-53)
    chance = math.ldexp(math.ceil(mantissa * 256), exponent - 8)
    x = np.concatenate([heavy.rows, far.rows, drawn.rows])
    weights = np.concatenate([heavy.amounts * chance, far.amounts * chance, drawn.amounts * 1.0])
    once = is_first_copy(x)
    return x[once], weights[once]


@dataclass(frozen=True)
class SampleStart:
    """The start of mini-batches, which need no good one, and should get a quick one."""

    n_clusters: int
    size: int
    tree: str
    is_cheap: bool  # k-means of the sample costs little beside an epoch
    fewest_rows: int  # distinct ones; with fewer, mini-batches gain nothing on Lloyd's iterations

    @staticmethod
    def of(k: int, n_columns: int) -> SampleStart:
        tree = "otsu-pca-part" if n_columns <= 1024 else "otsu-var-part"
        if n_columns < 32 or k * n_columns < 1 << 15:
            size = max(ROWS_PER_CENTER * k, min(1 << 14, (1 << 20) // n_columns))
            return SampleStart(k, size, tree, True, size)
        return SampleStart(k, 2 * k + 256, tree, False, ROWS_PER_CENTER * k)

    def suits(self, n_distinct: int, n_even: int) -> bool:
        """Whether batches do. A row's copies share one, and many would undo a start that is good already."""
        is_lumpy = self.is_cheap and n_even < min(64 * self.n_clusters, n_distinct // 4)
        return n_distinct >= self.fewest_rows and not is_lumpy

    def centers(self, data: Data, n_distinct: int, n_bins: int) -> Array:
        k = self.n_clusters
        if not self.is_cheap and n_distinct < self.fewest_rows:
            return grow_tree(data, k, self.tree, n_bins).centers()
        with held(data, *draw_sample(data, self.size, min(k, 16)), k, data.cosine) as sample:
            if not self.is_cheap:
                return doubling(sample, k)
            start = data.once("tree", lambda: grow_tree(sample, k, self.tree, n_bins)).centers()
            return lloyd(sample, [start], 30, 1e-5)[0].centers
