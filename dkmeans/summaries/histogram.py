"""One node's projections, counted into equal bins."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from dkmeans.arrays import Array
from dkmeans.kernels.tree.cuts import bin_edge, nearly_best


class Histogram(NamedTuple):
    """The weight of a node's rows in equal bins, from their least projection to their greatest."""

    lo: float  # the least projection
    hi: float
    weights: Array  # by bin, rounded
    exact: Callable[[], Array]  # the same as Python integers, up to a common factor

    def nearly_best(self) -> list[int]:
        """Return the few thresholds that floats cannot tell from Otsu's, each as its last bin on the left."""
        return nearly_best(self.weights).tolist()

    def upper_edge(self, last_bin: int) -> float:
        """Return the greatest projection that falls in this bin."""
        return bin_edge(last_bin, self.lo, self.hi, len(self.weights))
