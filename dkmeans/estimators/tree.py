"""The divisive tree, as users see it."""

from __future__ import annotations

from typing import Any

from dkmeans.estimators.predictor import Predictor
from dkmeans.estimators.resources import resources_from
from dkmeans.explain.rules import rules_html, rules_text
from dkmeans.model.named_tree import NamedTree
from dkmeans.model.pickles import pack_tree, unpack_tree


class Tree(NamedTree):
    """A divisive tree: the cuts that divide all rows into clusters, one cluster at a time.

    It is the `tree_` of a fitted estimator, and is not made directly. The splits are in the order in which
    they were made, so the first K - 1 give K clusters. The leaves of the tree of a `KMeans` are where its
    fit started, not its final clusters.

    Attributes
    ----------
    n_clusters : int
        The number of leaves.
    centers : ndarray of shape (n_clusters, n_features)
        The leaves' means, in the data's own units.
    counts : ndarray of shape (n_clusters,)
        The number of rows in each leaf. All sizes in a tree leave out rows of weight 0.
    sse : float
        The sum of squared errors (SSE) of the rows about their leaves' means, in scaled units.
    splits : list of Split
        The ``n_clusters - 1`` cuts.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"depth": [0, 2, 10, 12, 46, 50]})
    >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(frame).tree_
    >>> tree
    <dkmeans.Tree: 3 clusters, SSE 12>
    >>> print(tree.cut(2))
    depth <= 20: cluster 0 (4 rows)
    depth > 20: cluster 1 (2 rows)
    """

    __module__ = "dkmeans"

    def predict(self, data: Any) -> Any:
        """Return the leaf that each row reaches by descending the tree.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        array of shape (n_rows,)
            The leaves' cluster numbers as int32, and -1 for a skipped row. It is a NumPy array for data in
            memory, a lazy Dask array for stored data, and an xarray DataArray for a grid.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(X).tree_
        >>> tree.predict([[5], [7], [21]]).tolist()
        [0, 2, 1]
        """
        with resources_from({"progress": False}) as resources:
            return self._predictor().labels(data, resources)

    def rules(self) -> str:
        """Return the tree as indented conditions, in the data's own names and units.

        Returns
        -------
        str
            A line for each side of each cut, as `print` shows the tree. Numbers are rounded, and a cut
            across several columns shows the three that matter most. `splits` has the exact values.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"depth": [0, 2, 10, 12, 46, 50]})
        >>> tree = dkmeans.DivisiveClustering(3, split="var-part").fit(frame).tree_
        >>> print(tree.rules())
        depth <= 20
        |   depth <= 6: cluster 0 (2 rows)
        |   depth > 6: cluster 2 (2 rows)
        depth > 20: cluster 1 (2 rows)
        """
        return rules_text(self)

    def __str__(self) -> str:
        return self.rules()

    def __repr__(self) -> str:
        return f"<dkmeans.Tree: {self.n_clusters} clusters, SSE {self.sse:.6g}>"

    def _repr_html_(self) -> str:
        return rules_html(self, repr(self)[1:-1])

    def _predictor(self) -> Predictor:
        labeller = self._splits.labeller(self._splits.centers())
        assert self._preparation.means is not None
        return Predictor(self._preparation, labeller, len(self._preparation.means), "the tree")

    def __getstate__(self) -> dict[str, Any]:
        return pack_tree(self._splits, self._preparation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        NamedTree.__init__(self, *unpack_tree(state))
