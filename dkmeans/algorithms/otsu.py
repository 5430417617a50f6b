"""Otsu's threshold on a histogram."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.limbs import LIMB_BITS


def last_left_bin(weights: Array, limbs: Array) -> int:
    """The lowest t that maximises the variance between bins up to t and the rest.

    `limbs` (limbs, bins) holds the bins' weights exactly, and `weights` rounded. The first and last bins
    are not empty. Floats find the few t that may be best, and integers decide among those.
    """
    shares = weights / weights.max()
    moments = shares * np.arange(len(shares))
    left, right = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
    with np.errstate(invalid="ignore"):
        apart = np.cumsum(moments[::-1])[-2::-1] / right - np.cumsum(moments)[:-1] / left
    # The means are at least one bin apart, so this form of the criterion does not cancel.
    criterion = left * right * apart * apart
    best = criterion.max()
    close = criterion >= best * (1 - 1e-5) if best > 1e-280 else True
    candidates = np.flatnonzero(close & (weights[:-1] > 0)).tolist()
    return candidates[0] if len(candidates) == 1 else _exactly_best(limbs, candidates)


def _exactly_best(limbs: Array, candidates: list[int]) -> int:
    weights = sum(limb.astype(object) << (LIMB_BITS * at) for at, limb in enumerate(limbs))
    p, mu = np.cumsum(weights), np.cumsum(weights * np.arange(limbs.shape[1]).astype(object))
    return max(
        candidates, key=lambda t: Fraction((mu[-1] * p[t] - mu[t] * p[-1]) ** 2, p[t] * (p[-1] - p[t]))
    )
