"""A weighted sample that depends on the rows' values alone.

Distinct rows are drawn by their hash, each with the summed weight of its copies. Chance would do
badly by two kinds of row, so those are taken for certain: much-repeated rows, and the rows
farthest from a first clustering of the sample.
"""

from __future__ import annotations

import math

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.divisive import grow_tree
from dkmeans.arrays import Array
from dkmeans.csr import Matrix
from dkmeans.passes.data import Data
from dkmeans.passes.sampling.by_hash import DrawByHash, Exceptions, Hashing, is_first_copy
from dkmeans.passes.survey import held


def draw_sample(data: Data, size: int, n_clusters: int, n_distinct: int = 0) -> tuple[Matrix, Array]:
    """Draw at most about `size` distinct rows, with the weight that each stands for, up to a factor.

    An estimate of the number of distinct rows spares each run a sample of its own, and changes no result. One
    that is too high costs a pass. Only rows in memory make that cheap, so only theirs is guessed.
    """
    n_certain = max(n_clusters, size // thresholds.CERTAIN_SHARE)
    fewest, most = thresholds.BUCKET_BITS
    hashing = Hashing.of(data, 1 << min(most, max(fewest, (4 * n_certain).bit_length())))
    if not n_distinct and data.has_cheap_passes:
        n_distinct = data.n_rows // 4
    likely = (1.25 * size + 64) / n_distinct if n_distinct else 1.0
    for share in sorted({min(likely, 1.0), 1.0}):
        shortlist, buckets = data.reduce(DrawByHash(hashing, size, share))
        if len((drawn := shortlist.ranked()).keys) == size:
            break
    else:  # these are all the distinct rows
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
