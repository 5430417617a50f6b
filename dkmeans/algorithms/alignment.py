"""Numbers one set of centres after another."""

from __future__ import annotations

import numpy as np

from dkmeans.arrays import Array
from dkmeans.passes.lloyd.distances import squared_distances


def aligned(centers: Array, others: Array) -> tuple[Array, Array]:
    """Return the centres' best order, and in that order each one's distance from the other of its number.

    The pairs are one to one, with the least sum of distances. Squared distances would rather shift a whole
    chain of centres than part one distant pair.

    A centre without a partner, or with one whose number is too high, takes the lowest free number. Its
    distance is NaN.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    table = squared_distances(centers, others)
    ours, theirs = linear_sum_assignment(np.sqrt(table, out=table))
    ours, theirs = ours[theirs < len(centers)], theirs[theirs < len(centers)]
    order, distances = np.full(len(centers), -1), np.full(len(centers), np.nan)
    order[theirs], distances[theirs] = ours, table[ours, theirs]
    order[order < 0] = np.setdiff1d(np.arange(len(centers)), ours)
    return order, distances
