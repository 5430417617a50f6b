"""Chooses Otsu's split: the threshold on a histogram that best separates its two sides."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from dkmeans.summaries.histogram import Histogram


def last_left_bin(histogram: Histogram) -> int:
    """Return the lowest t that maximises the variance between the bins up to t and the rest.

    That variance is (mu(L-1) p0(t) - mu(t))^2 / (p0(t) (1 - p0(t))), where p0(t) is the share of the rows in
    the bins up to t, and mu(t) the sum of bin number times share over them. It is compared exactly, so the
    shares stay whole numbers, and p0(L-1) stands for the 1.
    """
    candidates = histogram.nearly_best()
    if len(candidates) == 1:
        return candidates[0]
    shares = histogram.exact()
    p0, mu = np.cumsum(shares), np.cumsum(shares * np.arange(len(shares)).astype(object))
    return max(
        candidates, key=lambda t: Fraction((mu[-1] * p0[t] - mu[t] * p0[-1]) ** 2, p0[t] * (p0[-1] - p0[t]))
    )
