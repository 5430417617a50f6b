"""The divisive tree in the data's own names and units."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.model.results import Splits
from dkmeans.prepare.preparation import Preparation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Split:
    """One cut: rows with `row @ axis <= threshold` go left.

    Positions are in the data's own units, and SSEs in scaled units.
    """

    __module__ = "dkmeans"

    cluster: int  # the number of the cluster that is cut, which its left part keeps
    new_cluster: int  # the number of the right part
    column: str | None  # if the cut is along one column
    axis: Array
    threshold: float
    mean: float  # of the projections
    otsu: float  # Otsu's threshold, whether or not it is the one used
    histogram: Array  # the weight of the rows in each bin
    bin_edges: Array
    size: int
    left_size: int
    right_size: int
    sse: float
    left_sse: float
    right_sse: float


class NamedTree:
    def __init__(self, splits: Splits, preparation: Preparation) -> None:
        self._splits, self._preparation = splits, preparation
        self._names = preparation.names(splits.means.shape[1])

    @property
    def n_clusters(self) -> int:
        return self._splits.n_leaves

    @property
    @default_floats()
    def centers(self) -> Array:
        """The leaves' means in the data's own units, (clusters, columns)."""
        return self._preparation.unscaled(self._splits.centers())

    @property
    def counts(self) -> Array:
        return self._splits.counts[self._splits.leaves()]

    @property
    @default_floats()
    def sse(self) -> float:
        """Of the leaves about their means, in scaled units."""
        return math.fsum(self._splits.errors[self._splits.leaves()])

    @property
    @default_floats()
    def splits(self) -> list[Split]:
        clusters, origins = self._splits.clusters(), self._splits.origins()
        return [
            self._split(s, int(clusters[node]), origins[s]) for s, node in enumerate(self._splits.parents)
        ]

    def cut(self, n_clusters: int) -> Self:
        """The tree that a fit with this smaller K would grow. No data is read."""
        if not isinstance(n_clusters, numbers.Integral) or not 1 <= n_clusters <= self.n_clusters:
            raise InputError(
                f"a tree of {self.n_clusters} clusters can be cut to a whole number from 1 to "
                f"{self.n_clusters}, not {n_clusters!r}. For more, fit again with a larger n_clusters."
            )
        return type(self)(self._splits.first(int(n_clusters)), self._preparation)

    def to_frame(self) -> pd.DataFrame:
        """A row for each split, with the fields of `Split`."""
        import pandas as pd

        frame = pd.DataFrame(map(vars, self.splits), columns=list(Split.__annotations__))
        return frame.rename_axis("split")

    def to_linkage(self) -> Array:
        """SciPy's linkage matrix over the clusters. A merge's height is the SSE of the merged cluster."""
        splits, k = self._splits, self.n_clusters
        ids, sizes, linkage = splits.clusters().astype(float), np.ones(2 * k - 1), np.empty((k - 1, 4))
        for row, split in enumerate(reversed(range(k - 1))):
            left, right, node = 2 * split + 1, 2 * split + 2, splits.parents[split]
            ids[node], sizes[node] = k + row, sizes[left] + sizes[right]
            linkage[row] = ids[left], ids[right], splits.errors[node], sizes[node]
        return linkage

    def _split(self, s: int, cluster: int, origin: Array) -> Split:
        splits, preparation = self._splits, self._preparation
        axis, column, node = splits.axes[s].copy(), int(splits.columns[s]), splits.parents[s]
        factor, offset = 1.0, math.fsum(origin * axis)  # BLAS would vary with the CPU
        mean = 0.0 if column < 0 else float(splits.means[node, column])
        if preparation.shift is not None and preparation.divisor is not None and not preparation.cosine:
            if column < 0:
                axis /= preparation.divisor
                offset += math.fsum(preparation.shift * axis)
            else:
                factor, offset = float(preparation.divisor[column]), float(preparation.shift[column])
        places = (float(y) * factor + offset for y in (splits.thresholds[s], mean, splits.otsu[s]))
        edges = (
            np.linspace(splits.extents[s, 0], splits.extents[s, 1], splits.histograms.shape[1] + 1) * factor
            + offset
        )
        family = [node, 2 * s + 1, 2 * s + 2]
        totals = *splits.counts[family].tolist(), *splits.errors[family].tolist()
        name = None if column < 0 else self._names[column]
        return Split(cluster, s + 1, name, axis, *places, splits.histograms[s].copy(), edges, *totals)  # type: ignore[call-arg, arg-type]
