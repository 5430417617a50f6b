"""Each row's distance from the nearest of some centres, and the rows for which it is greatest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.blocks import Block
from dkmeans.engine.runs import Run
from dkmeans.kernels.distances import own_distances
from dkmeans.kernels.nearest import Search
from dkmeans.summaries.shortlist import Shortlist


@dataclass(frozen=True)
class Seeds:
    """Centres. Under one token the list only grows, so a run need only measure against the new ones."""

    centers: Array
    token: int

    def distances(self, run: Run) -> Iterator[tuple[Block, Array]]:
        """Each block with its rows' squared distances."""
        known: list[Array]
        n_known, known = run.take(self.token) or (0, [])
        if n_known >= len(self.centers):  # this task is a repeat
            n_known, known = 0, []
        new, n_bytes = self.centers[n_known:], 8 * (run.n_rows or 0)
        search, keeps = Search(new) if len(new) > 1 else None, n_bytes <= run.room
        for at, block in enumerate(run.blocks()):
            labels = np.zeros(len(block.x), np.int32) if search is None else search.labels(block.x)
            distances = own_distances(block.x, new, labels)
            if n_known:
                distances = np.minimum(distances, known[at], out=known[at])
            elif keeps:
                known.append(distances)
            yield block, distances
        if keeps:
            run.keep(self.token, (len(self.centers), known), n_bytes)


@dataclass(frozen=True)
class Farthest:
    """The `size` distinct rows farthest from their nearest centres, if they are beyond `least`."""

    seeds: Seeds
    size: int
    least: float = 0.0
    name = "farthest"

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.seeds.centers.shape[1], distinct=True)
        shortlist.floor = float(np.nextafter(self.least, np.inf))
        for block, distances in self.seeds.distances(run):
            shortlist.offer(distances, block.x)
        return shortlist
