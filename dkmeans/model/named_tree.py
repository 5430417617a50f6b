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
from dkmeans.model.columns import Columns
from dkmeans.model.results import Splits
from dkmeans.prepare.preparation import Preparation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Split:
    """One cut of a `Tree`: of a cluster's rows, those with ``row @ axis <= threshold`` go left.

    A row's position is ``row @ axis``. Positions are in the data's own units, but with the cosine metric
    they are those of the scaled rows of unit length. Sums of squared errors (SSE) are in scaled units.

    Attributes
    ----------
    cluster : int
        The number of the cluster that is cut, which its left part keeps.
    new_cluster : int
        The number of the right part.
    column : str or None
        The column's name, if the cut is along one column. Unnamed columns are "x0", "x1" and so on.
    axis : ndarray of shape (n_features,)
        The direction on which the rows are projected.
    threshold : float
        The position of the cut.
    mean : float
        The rows' mean position.
    otsu : float
        Otsu's threshold, whether or not it is the one used.
    histogram : ndarray of shape (n_bins,)
        The weight of the rows in each bin of positions.
    bin_edges : ndarray of shape (n_bins + 1,)
        The bounds of the bins, from the least position to the greatest.
    size : int
        The number of rows in the cluster, without those of weight 0.
    left_size : int
        The number of those that go left.
    right_size : int
        The number of those that go right.
    sse : float
        The SSE of the cluster about its mean.
    left_sse : float
        The SSE of the left part about its own mean.
    right_sse : float
        The SSE of the right part about its own mean.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"depth": [0, 2, 10, 12, 46, 50]})
    >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(frame).tree_
    >>> split = tree.splits[0]
    >>> split.column, split.threshold, split.left_size, split.right_size
    ('depth', 20.0, 4, 2)
    """

    __module__ = "dkmeans"

    cluster: int
    new_cluster: int
    column: str | None
    axis: Array
    threshold: float
    mean: float
    otsu: float
    histogram: Array
    bin_edges: Array
    size: int
    left_size: int
    right_size: int
    sse: float
    left_sse: float
    right_sse: float


class NamedTree:
    """A tree's splits in the data's own names and units: the part of `Tree` that reads no data."""

    def __init__(self, splits: Splits, preparation: Preparation) -> None:
        self._splits, self._preparation = splits, preparation
        self._columns = Columns(preparation.of_axes(), splits.means.shape[1])
        self._names = preparation.of_axes().axis_names(splits.means.shape[1])

    @property
    def n_clusters(self) -> int:
        """The number of leaves.

        Returns
        -------
        int
            One more than the number of splits.
        """
        return self._splits.n_leaves

    @property
    @default_floats()
    def centers(self) -> Array:
        """The leaves' means, in the data's own units.

        Returns
        -------
        ndarray of shape (n_clusters, n_features)
            float64, with cluster k in row k.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> tree.centers.tolist()
        [[1.0], [48.0], [11.0]]
        """
        return self._preparation.unscaled(self._splits.centers())

    @property
    def counts(self) -> Array:
        """The number of rows in each leaf.

        Returns
        -------
        ndarray of shape (n_clusters,)
            The sizes by cluster number, without rows of weight 0.
        """
        return self._splits.counts[self._splits.leaves()]

    @property
    @default_floats()
    def sse(self) -> float:
        """The sum of squared errors (SSE) of the rows about their leaves' means.

        Returns
        -------
        float
            The SSE in scaled units.
        """
        return math.fsum(self._splits.errors[self._splits.leaves()])

    @property
    @default_floats()
    def splits(self) -> list[Split]:
        """The cuts, in the order in which they were made.

        Returns
        -------
        list of Split
            ``n_clusters - 1`` of them. The one at index i makes cluster i + 1.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> [split.threshold for split in tree.splits]
        [20.0, 6.0]
        """
        clusters, origins = self._splits.clusters(), self._splits.origins()
        return [
            self._split(s, int(clusters[node]), origins[s]) for s, node in enumerate(self._splits.parents)
        ]

    def cut(self, n_clusters: int) -> Self:
        """Return the tree that a fit with fewer clusters would grow. No data is read.

        Parameters
        ----------
        n_clusters : int
            The number of leaves, from 1 to that of this tree.

        Returns
        -------
        Tree
            A new tree with the first ``n_clusters - 1`` splits.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> tree.cut(2).centers.tolist()
        [[6.0], [48.0]]
        """
        if not isinstance(n_clusters, numbers.Integral) or not 1 <= n_clusters <= self.n_clusters:
            raise InputError(
                f"a tree of {self.n_clusters} clusters can be cut to a whole number from 1 to "
                f"{self.n_clusters}, not {n_clusters!r}. For more, fit again with a larger n_clusters."
            )
        return type(self)(self._splits.first(int(n_clusters)), self._preparation)

    def to_frame(self) -> pd.DataFrame:
        """Return the splits as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each split, and a column for each attribute of `Split`.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> tree.to_frame()[["cluster", "new_cluster", "threshold", "size"]].reset_index()
           split  cluster  new_cluster  threshold  size
        0      0        0            1       20.0     6
        1      1        0            2        6.0     4
        """
        import pandas as pd

        frame = pd.DataFrame(map(vars, self.splits), columns=list(Split.__annotations__))
        return frame.rename_axis("split")

    def to_linkage(self) -> Array:
        """Return the tree as a linkage matrix for `scipy.cluster.hierarchy`.

        Returns
        -------
        ndarray of shape (n_clusters - 1, 4)
            A merge for each split, the last split first. SciPy's observations are the clusters, not the
            rows. A merge's height is the sum of squared errors (SSE) of the merged cluster.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> tree.to_linkage().tolist()
        [[0.0, 2.0, 104.0, 2.0], [3.0, 1.0, 2464.0, 3.0]]
        """
        splits, k = self._splits, self.n_clusters
        ids, sizes, linkage = splits.clusters().astype(float), np.ones(2 * k - 1), np.empty((k - 1, 4))
        for row, split in enumerate(reversed(range(k - 1))):
            left, right, node = 2 * split + 1, 2 * split + 2, splits.parents[split]
            ids[node], sizes[node] = k + row, sizes[left] + sizes[right]
            linkage[row] = ids[left], ids[right], splits.errors[node], sizes[node]
        return linkage

    def _split(self, s: int, cluster: int, origin: Array) -> Split:
        """Return split `s`, with its axis and positions taken back to the data's own units."""
        splits, preparation = self._splits, self._preparation.of_axes()
        axis, column, node = splits.axes[s].copy(), int(splits.columns[s]), splits.parents[s]
        factor, offset = 1.0, math.fsum(origin * axis)  # BLAS would vary with the CPU
        mean = 0.0 if column < 0 else float(splits.means[node, column])
        if (scaling := preparation.axes()) and not preparation.cosine:
            shift, divisor = scaling
            if column < 0:
                axis /= divisor
                offset += math.fsum(shift * axis)
            else:
                factor, offset = float(divisor[column]), float(shift[column])
        places = (float(y) * factor + offset for y in (splits.thresholds[s], mean, splits.otsu[s]))
        edges = (
            np.linspace(splits.extents[s, 0], splits.extents[s, 1], splits.histograms.shape[1] + 1) * factor
            + offset
        )
        family = [node, 2 * s + 1, 2 * s + 2]
        totals = *splits.counts[family].tolist(), *splits.errors[family].tolist()
        name = None if column < 0 else self._names[column]
        return Split(cluster, s + 1, name, axis, *places, splits.histograms[s].copy(), edges, *totals)  # type: ignore[call-arg, arg-type]
