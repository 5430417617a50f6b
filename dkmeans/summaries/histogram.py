"""One node's projections, counted into equal bins."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from dkmeans.arrays import Array
from dkmeans.kernels.cuts import bin_edge


class Histogram(NamedTuple):
    lo: float  # the least projection
    hi: float
    weights: Array  # by bin, rounded
    exact: Callable[[], Array]  # the same as Python integers, up to a common factor

    def upper_edge(self, last_bin: int) -> float:
        """The greatest projection that falls in this bin."""
        return bin_edge(last_bin, self.lo, self.hi, len(self.weights))
