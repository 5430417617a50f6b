"""The clusters' sums between Lloyd's passes, and the means and SSE that follow from them."""

from __future__ import annotations

from functools import partial

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels import finish
from dkmeans.kernels.limbs import ALL_LIMBS
from dkmeans.kernels.rows import normalize
from dkmeans.passes.data import Data
from dkmeans.summaries.moves import Moves, Table
from dkmeans.summaries.totals import Totals

_VALUES_AT_ONCE = 1 << 16  # of the centres that a thread finishes in one go


class Clusters:
    """The rows, each assigned to the nearest of some centres. It changes with every pass."""

    def __init__(self, data: Data, n_clusters: int) -> None:
        self._data, self._table = data, Table.zeros(data.precision.sums, n_clusters)
        self._means = np.empty((n_clusters, data.n_columns))
        self._terms = np.empty((n_clusters, ALL_LIMBS, 1), np.int64)

    @property
    def counts(self) -> Array:
        return self._table.counts.copy()

    @property
    def sse(self) -> float:
        return finish.inertia(self._terms, self._data.squares)

    def weights(self) -> Array:
        sums = self._table.sums
        return Totals(sums.limbs[:, :, -1:].copy(), sums.low[-1:]).rounded()[:, 0]

    def means(self) -> Array:
        """An empty cluster keeps its centre, and with the cosine metric so does one whose sum is zero."""
        return self._means.copy()

    def update(self, moves: Moves, centers: Array, moved: Array) -> None:
        """Only the clusters that gained or lost a row, or whose centre has `moved`, take any time."""
        stale = np.flatnonzero(moves.add_to(self._table) | moved)
        size = max(1, _VALUES_AT_ONCE // centers.shape[1])
        if len(stale) <= size:  # small fits would feel the look for threads
            self._finish(centers, stale)
        else:
            pieces = [stale[at : at + size] for at in range(0, len(stale), size)]
            list(self._data.rows.map(partial(self._finish, centers), pieces))
        self._table.sums.additions = 1  # all are carried

    def _finish(self, centers: Array, some: Array) -> None:
        sums, means = self._table.sums, centers[some]
        limbs = sums.limbs[some] = Totals(sums.limbs[some], sums.low, sums.additions).carried()
        self._terms[some] = finish.center_terms(limbs, sums.low, frozen(means))
        finish.means(limbs, sums.low, means)
        if self._data.cosine:
            stay = normalize(means) | (self._table.counts[some] == 0)
            means[stay] = centers[some[stay]]
        self._means[some] = means
