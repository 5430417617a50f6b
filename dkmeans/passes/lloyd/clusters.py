"""The clusters' sums between Lloyd's passes, and the means and SSE that follow from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels.exact import finish
from dkmeans.kernels.exact.limbs import ALL_LIMBS
from dkmeans.kernels.parallel.team import share
from dkmeans.kernels.rows import normalize
from dkmeans.passes.data import Data
from dkmeans.summaries.moves import Moves, Table
from dkmeans.summaries.sparse_sums import SparseSums, center_terms
from dkmeans.summaries.totals import Totals

_VALUES_AT_ONCE = 1 << 16  # of the centres that a thread finishes in one go


class Clusters(ABC):
    """The rows, each assigned to the nearest of some centres. It changes with every pass."""

    def __init__(self, data: Data, n_clusters: int, unit_means: bool) -> None:
        self._data, self._terms = data, np.empty((n_clusters, ALL_LIMBS, 1), np.int64)
        self._unit_means = unit_means

    @property
    @abstractmethod
    def counts(self) -> Array:
        """The number of rows in each cluster."""

    @property
    def sse(self) -> float:
        return finish.inertia(self._terms, self._data.squares)

    @abstractmethod
    def weights(self) -> Array:
        """Return the summed weight of each cluster's rows."""

    @abstractmethod
    def means(self) -> Array:
        """Return the mean of each cluster's rows.

        An empty cluster keeps its centre, and with `unit_means` so does one whose sum is zero.
        """

    @abstractmethod
    def update(self, moves: Moves, centers: Array, moved: Array) -> None:
        """Take in the rows that changed cluster in a pass with these centres.

        Only the clusters that gained or lost a row, or whose centre has `moved`, take any time.
        """

    def _on_threads(self, step: Callable[[Array], None], stale: Array) -> None:
        clusters, size = np.flatnonzero(stale), max(1, _VALUES_AT_ONCE // self._data.n_columns)
        share(step, [clusters[at : at + size] for at in range(0, len(clusters), size)])


class DenseClusters(Clusters):
    """Clusters of dense rows, whose sums lie in one table."""

    def __init__(self, data: Data, n_clusters: int, unit_means: bool) -> None:
        super().__init__(data, n_clusters, unit_means)
        self._table = Table.zeros(data.precision.sums, n_clusters)
        self._means = np.empty((n_clusters, data.n_columns))

    @property
    def counts(self) -> Array:
        return self._table.counts.copy()

    def weights(self) -> Array:
        sums = self._table.sums
        return Totals(sums.limbs[:, :, -1:].copy(), sums.low[-1:]).rounded()[:, 0]

    def means(self) -> Array:
        def copy(some: Array) -> None:
            means[some] = self._means[some]

        means = np.empty_like(self._means)
        self._on_threads(copy, np.ones(len(means), bool))
        return means

    def update(self, moves: Moves, centers: Array, moved: Array) -> None:
        self._on_threads(partial(self._finish, centers), moves.add_to(self._table) | moved)
        self._table.sums.additions = 1  # all are carried

    def _finish(self, centers: Array, some: Array) -> None:
        sums, means = self._table.sums, centers[some]
        limbs = sums.limbs[some] = Totals(sums.limbs[some], sums.low, sums.additions).carried()
        self._terms[some] = finish.center_terms(limbs, sums.low, frozen(means))
        finish.means(limbs, sums.low, means)
        if self._unit_means:
            stay = normalize(means) | (self._table.counts[some] == 0)
            means[stay] = centers[some[stay]]
        self._means[some] = means


class SparseClusters(Clusters):
    """Clusters of sparse rows. The dense kernels finish each, in the columns that its rows use."""

    def __init__(self, data: Data, n_clusters: int, unit_means: bool) -> None:
        super().__init__(data, n_clusters, unit_means)
        self._entries, self._low = SparseSums.none(data.precision.sums), data.precision.sums.low
        self._means: dict[int, tuple[Array | slice, Array]] = {}  # columns and values

    @property
    def counts(self) -> Array:
        return self._entries.weights(len(self._terms), self._low)[0]

    def weights(self) -> Array:
        return self._entries.weights(len(self._terms), self._low)[1]

    def means(self) -> Array:
        means = np.zeros((len(self._terms), self._data.n_columns))
        for cluster, (columns, values) in self._means.items():
            means[cluster, columns] = values
        return means

    def update(self, moves: Moves, centers: Array, moved: Array) -> None:
        if moves.entries is not None:
            self._entries, moved = self._entries + moves.entries, moved | moves.entries.touched(len(moved))
        self._on_threads(partial(self._finish, centers), moved)

    def _finish(self, centers: Array, some: Array) -> None:
        for cluster in some.tolist():
            columns, sums = self._entries.sums_of(cluster, self._low)
            self._terms[cluster] = center_terms(columns, sums, self._low, centers[cluster])
            finish.means(sums.limbs, sums.low, mean := np.zeros((1, len(columns))))
            stays = not sums.limbs[:, :, -1].any() or (self._unit_means and normalize(mean)[0])
            self._means[cluster] = (slice(None), centers[cluster].copy()) if stays else (columns, mean[0])
