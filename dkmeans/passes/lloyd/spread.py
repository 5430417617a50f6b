"""How the SSE is spread over the rows: what those at each squared distance from their centres add to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr
from dkmeans.kernels.search.nearest import Search
from dkmeans.passes.data import Facts
from dkmeans.prepare.blocks import Block
from dkmeans.summaries.totals import FixedPoint, Totals

_N_BINS = 64


@dataclass(frozen=True)
class ErrorBins:
    """Bins of squared distances, one for each power of two. The first and the last are open."""

    top: int  # the last bin holds the distances from 2^(top - 1) on
    by_non_zeros: bool  # the distances are the quick ones of sparse rows, in whichever format

    @staticmethod
    def of(data: Facts) -> ErrorBins:
        """Return the bins that end at the squared diagonal of the rows' box."""
        widths = data.moments.hi[0] - data.moments.lo[0]
        return ErrorBins(math.frexp(math.fsum(widths * widths))[1], data.is_mostly_zeros)

    def zeros(self) -> Totals:
        """Return the bins' sums before any row is added."""
        return FixedPoint.widest(1).zeros(_N_BINS)

    def distances(self, search: Search, block: Block, labels: Array) -> Array:
        """Return the squared distances of a block's rows from the centres that these labels name."""
        x = Csr.of(block.x) if self.by_non_zeros else block.x
        return search.own_distances(x, labels, not self.by_non_zeros)

    def add(self, sums: Totals, search: Search, block: Block, labels: Array) -> None:
        """Add the errors of a block's rows, each to the bin of its squared distance."""
        distances = self.distances(search, block, labels)
        bins = np.frexp(distances)[1]
        bins += _N_BINS - 1 - self.top
        sums.add(distances[:, None], block.w, bins.clip(0, _N_BINS - 1, out=bins))

    def beyond(self, errors: Array, distance: float) -> float:
        """Return the sum of the `errors` by bin, from the bin that holds this squared distance on."""
        return math.fsum(errors[max(0, math.frexp(distance)[1] + _N_BINS - 1 - self.top) :])
