"""Draws rows that are far from their centres, by their values alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import uniforms
from dkmeans.kernels.search.nearest import Search
from dkmeans.passes.lloyd.assignment import labelled
from dkmeans.passes.lloyd.spread import ErrorBins
from dkmeans.summaries.shortlist import Shortlist


@dataclass(frozen=True)
class DrawFarRows:
    """A pass that draws `size` distinct rows, each the likelier the farther it is from its centre.

    The very farthest rows would not do, as they may all be of one group.
    """

    centers: Array
    bins: ErrorBins
    size: int
    least: float  # no row at a lesser squared distance is drawn
    name = "farthest"

    def scan(self, run: Run) -> Shortlist:
        drawn, search = Shortlist(self.size, self.centers.shape[1], distinct=True), self._search
        for block, labels in labelled(run, search):
            distances = self.bins.distances(search, block, labels)
            if (is_far := distances >= self.least).any():
                luck = uniforms(np.uint64(0), hash_rows(block.x).view(np.int64))
                # In the order of distance / luck, which could overflow.
                keys = -luck * (self.least / distances.clip(self.least))
                drawn.offer(np.where(is_far, keys, -np.inf), block.x)
        return drawn

    @cached_property
    def _search(self) -> Search:
        return Search(self.centers)
