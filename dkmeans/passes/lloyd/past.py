"""What a model remembers of the rows that it has seen, and how that enters Lloyd's iterations."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.rows import normalize
from dkmeans.passes.lloyd.distances import paired_distances


@dataclass(frozen=True)
class Past:
    """For each cluster, its old centre as one more row of the old weight, which never leaves the cluster.

    A cluster with a past keeps its number and its place, even if that weight is 0 and it gets no rows.
    """

    centers: Array
    weights: Array

    def error(self, centers: Array) -> float:
        """Return what the old centres add to the SSE about these."""
        return math.fsum(self.weights * paired_distances(self.centers, centers))

    def moved(self, centers: Array, means: Array, weights: Array, cosine: bool) -> Array:
        """Return the next centres, given the plain means and the weights of their new rows.

        `means` is overwritten.
        """
        has_past, has_rows = self.weights > 0, weights > 0
        both = (has_past & has_rows)[:, None]
        shares = weights / np.where(has_rows, self.weights + weights, 1.0)
        np.subtract(means, self.centers, out=means, where=both)
        np.multiply(means, shares[:, None], out=means, where=both)
        np.add(means, self.centers, out=means, where=both)
        if cosine:
            has_rows &= ~normalize(means)
        np.copyto(means, self.centers, where=(~has_rows & has_past)[:, None])
        np.copyto(means, centers, where=(~has_rows & ~has_past)[:, None])
        return means
