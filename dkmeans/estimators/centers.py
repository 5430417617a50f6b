"""What the estimators share that give a row to its nearest centre."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dkmeans._floats import default_floats
from dkmeans.arrays import Array, frozen
from dkmeans.errors import InputError
from dkmeans.estimators.base import Clusterer
from dkmeans.estimators.starts import is_labelled, read_centers, unfitted_model
from dkmeans.model.fitted import Model
from dkmeans.model.settings import given_centers

if TYPE_CHECKING:
    import pandas as pd


class CenterClusterer(Clusterer):
    """An estimator that labels rows by their nearest centres, which can therefore be assigned or updated."""

    init: Any

    @default_floats()
    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, forget: float = 0.0, add: int = 0
    ) -> Self:
        """Take in new rows without the old ones. Clusters keep their numbers.

        It runs up to `max_iter` of Lloyd's iterations on the new rows, in which each old centre counts as
        one more row, of its cluster's weight. The scaling stays as first fitted. An estimator that is not
        fitted is fitted, and if there are too few rows for `n_clusters`, later calls add the others.

        Afterwards `counts_` and `weights_` cover old and new rows, while `labels_` and `inertia_` are
        those of `X`. If the call fails, the estimator is as it was.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (n_rows,) or str, default=None
            A weight for each row, or the name of the column that holds them, which is then no feature.
        forget : float, default=0.0
            The share of the old rows' weight to drop first, from 0 to 1.
        add : int, default=0
            The number of clusters to add, where the new rows fit worst. They get the next numbers.

        Returns
        -------
        self
            The estimator, updated.

        Raises
        ------
        InputError
            If an argument is wrong, `X` lacks the model's columns or has no usable row, or the model is
            balanced.

        Examples
        --------
        >>> import dkmeans
        >>> model = dkmeans.KMeans(2).fit([[0], [2], [10], [12]])
        >>> model.partial_fit([[4]]).cluster_centers_.tolist()
        [[2.0], [11.0]]
        >>> model.partial_fit([[50], [52]], add=1).cluster_centers_.tolist()
        [[2.0], [11.0], [51.0]]
        >>> model.counts_.tolist()
        [3, 2, 2]
        """
        from dkmeans.estimators.updating import updated

        model = self._current_model() if hasattr(self, "_model") else None
        return self._learn(
            X, updated(model, X, sample_weight, self._estimator, dict(vars(self)), forget, add)
        )

    @default_floats()
    def align_to(self, other: Any) -> pd.DataFrame:
        """Renumber the clusters as their best one-to-one match in another model.

        The match is that with the least sum of distances between paired centres. A cluster that is left
        over, or whose partner has a number that this model does not reach, gets the lowest free number.
        Sizes, offsets and `labels_` follow the clusters, and `tree_` is dropped if any number changes.

        Parameters
        ----------
        other : fitted KMeans, MiniBatchKMeans or DivisiveClustering
            The model whose numbers to take. It does not change. Named columns are matched by name.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster: ``cluster`` is its new number, ``was`` its number until now, and
            ``distance`` that from the other model's centre of the new number, in this model's scaled units.
            It is NaN if those two are no pair.

        Examples
        --------
        >>> import dkmeans
        >>> old = dkmeans.KMeans(2, init=[[10], [0]]).fit([[0], [2], [10], [12]])
        >>> new = dkmeans.KMeans(2).fit([[0], [4], [10], [12]])
        >>> new.align_to(old)
           cluster  was  distance
        0        0    1       0.0
        1        1    0       1.0
        >>> new.labels_.tolist()
        [1, 1, 0, 0]
        """
        import pandas as pd

        from dkmeans.estimators.aligning import best_order, renumbered_labels

        check_is_fitted(self)
        order, distances = best_order(self._model, other, vars(self))
        labels, make = self._labels, self._make_labels
        labels = None if labels is None else renumbered_labels(labels, order)
        self._adopt(self._model.renumbered(order))
        self._labels, self._make_labels = labels, make and (lambda: renumbered_labels(make(), order))
        return pd.DataFrame({"cluster": np.arange(len(order)), "was": order, "distance": distances})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator's arguments by name.

        Parameters
        ----------
        deep : bool, default=True
            Ignored. A model that is given as `init` lends only its centres, so its own arguments are none
            of this estimator's.

        Returns
        -------
        dict
            The value of each argument.

        Examples
        --------
        >>> import dkmeans
        >>> dkmeans.KMeans(3).get_params()["n_clusters"]
        3
        """
        return super().get_params(deep=False)

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted twin whose `init` is still fitted, if it is a model."""
        if not isinstance(self.init, Clusterer):
            return super().__sklearn_clone__()
        bare: Self = object.__new__(type(self))
        bare.__dict__ = vars(self) | {"init": "auto"}
        return bare.__sklearn_clone__().set_params(init=copy(self.init))

    @property
    def offsets_(self) -> Array:
        """What is added to each centre's squared distances in choosing a row's cluster.

        The offsets are how `balance` evens out the clusters, for the rows of the fit and for new ones.

        Returns
        -------
        ndarray of shape (n_clusters_,)
            Read-only, and in scaled units. The least that a fit finds is 0, and all are without `balance`.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.offsets_.tolist()
        [0.0, 0.0]
        """
        check_is_fitted(self)
        offsets = self._model.solution.offsets
        return frozen(np.zeros(self.n_clusters_) if offsets is None else offsets.copy())

    def _with_centers(self, centers: Any) -> Model:
        if is_labelled(centers) and hasattr(self, "_model"):
            names = self._model.column_names if hasattr(self, "feature_names_in_") else None
            prepared = self._model.preparation
            centers = read_centers(centers, names, prepared.keys, prepared.field, "cluster_centers_")
        centers = given_centers(centers, "cluster_centers_")
        model = getattr(self, "_model", None) or unfitted_model(self._estimator, vars(self), centers)
        if centers.shape[1] != (d := model.n_columns):
            raise InputError(f"cluster_centers_ needs {d} columns, as in the fit, not {centers.shape[1]}.")
        model = model.with_centers(centers)
        given_centers(model.solution.centers, "cluster_centers_, once scaled,")
        return model

    def _adopt(self, model: Model) -> Self:
        super()._adopt(model)  # first, as an interrupt may well come there
        solution = model.solution
        self.initial_inertia_ = solution.initial_inertia
        self.history_ = np.array(solution.history, np.float64)
        self.n_iter_ = len(solution.history)
        self.converged_ = solution.converged
        return self
