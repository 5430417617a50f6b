"""The kernel that sorts values into the histograms by which a quantile is narrowed down.

A value's *key* is an int64 made of its bits, which rises as the value does.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import to_bits

MAGNITUDE = (1 << 63) - 1
_TILE = 512  # rows of which one column is taken at a time, so that its bins stay in the cache


@kernel
def add_to_bins(
    x: Array, digits: Array, groups: Array, firsts: Array, ranges: Array, bins: Array, gaps: Array
) -> None:
    """Add each finite value to the histogram that covers it, if any does, and each other one to `gaps`.

    Rows of group -1 are left out. `digits` are those of each row's weight.
    The histograms of group g and column j begin at `firsts[g * columns + j]`, and do not overlap.
    Each of `ranges` is a histogram's least and greatest key, and the shift that takes a key to its bin.
    Each of `bins` is the least and the greatest key seen, and then the sums of the digits.
    """
    d, n_digits = x.shape[1], digits.shape[1]
    require(len(digits) == len(x) and bins.shape[2] == 2 + n_digits and len(bins) == len(ranges))
    require(gaps.shape[1] == d and gaps.shape[2] == n_digits)
    require_indices(groups, len(x), -1, len(gaps))
    require_indices(firsts, len(gaps) * d + 1, 0, len(ranges) + 1)
    for h in range(len(ranges)):
        require(0 <= (ranges[h, 1] >> ranges[h, 2]) - (ranges[h, 0] >> ranges[h, 2]) < bins.shape[1])
    for start in range(0, len(x), _TILE):
        for j in range(d):
            if len(gaps) == 1 and firsts[j] == firsts[j + 1]:
                continue
            for i in range(start, min(start + _TILE, len(x))):
                g = groups[i]
                if g < 0:
                    continue
                if not abs(x[i, j]) < np.inf:
                    for at in range(n_digits):
                        gaps[g, j, at] += digits[i, at]
                    continue
                bits = to_bits(x[i, j] + 0.0)
                key = bits ^ ((bits >> 63) & MAGNITUDE)
                for h in range(firsts[g * d + j], firsts[g * d + j + 1]):
                    if np.uint64(key - ranges[h, 0]) <= np.uint64(ranges[h, 1] - ranges[h, 0]):
                        b = (key >> ranges[h, 2]) - (ranges[h, 0] >> ranges[h, 2])
                        bins[h, b, 0] = min(bins[h, b, 0], key)
                        bins[h, b, 1] = max(bins[h, b, 1], key)
                        for at in range(n_digits):
                            bins[h, b, 2 + at] += digits[i, at]
