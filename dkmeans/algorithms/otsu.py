"""Otsu's threshold on a histogram."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array
from dkmeans.summaries.histogram import Histogram


def last_left_bin(histogram: Histogram) -> int:
    """The lowest t that maximises the variance between the bins up to t and the rest.

    That variance is (mu(L-1) p0(t) - mu(t))^2 / (p0(t) (1 - p0(t))), where p0(t) is the share of the rows in
    the bins up to t, and mu(t) the sum of bin number times share over them. It is compared exactly, so the
    shares stay whole numbers, and p0(L-1) stands for the 1.
    """
    candidates = _nearly_best(histogram.weights)
    if len(candidates) == 1:
        return candidates[0]
    shares = histogram.exact()
    p0, mu = np.cumsum(shares), np.cumsum(shares * np.arange(len(shares)).astype(object))
    return max(
        candidates, key=lambda t: Fraction((mu[-1] * p0[t] - mu[t] * p0[-1]) ** 2, p0[t] * (p0[-1] - p0[t]))
    )


def _nearly_best(weights: Array) -> list[int]:
    """The few t that floats cannot tell from the best. The first and last bins are never empty."""
    shares = weights / weights.max()
    moments = shares * np.arange(len(shares))
    left, right = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
    with np.errstate(invalid="ignore"):
        apart = np.cumsum(moments[::-1])[-2::-1] / right - np.cumsum(moments)[:-1] / left
    # The means are at least one bin apart, so this form of the variance does not cancel.
    variance = left * right * apart * apart
    best = variance.max()
    close = variance >= best * (1 - 1e-5) if best > 1e-280 else True
    return np.flatnonzero(close & (weights[:-1] > 0)).tolist()
