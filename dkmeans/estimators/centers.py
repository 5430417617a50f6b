"""What the estimators share that give a row to its nearest centre."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dkmeans.arrays import Array, frozen
from dkmeans.errors import InputError
from dkmeans.estimators.base import Clusterer
from dkmeans.estimators.starts import unfitted_model
from dkmeans.io.dataset import open_dataset
from dkmeans.model.fitted import Model
from dkmeans.model.settings import Settings, given_centers


class CenterClusterer(Clusterer):
    """An estimator that labels rows by their nearest centres, which can therefore be assigned."""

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
        if hasattr(centers, "columns") and hasattr(self, "feature_names_in_"):
            centers = (
                open_dataset(centers, columns=self._model.column_names).to_dask().compute(scheduler="sync")
            )
        centers = given_centers(centers, "cluster_centers_")
        model = (
            self._model
            if hasattr(self, "_model")
            else unfitted_model(Settings.of(self._estimator, vars(self)), centers)
        )
        if centers.shape[1] != (d := model.solution.centers.shape[1]):
            raise InputError(f"cluster_centers_ needs {d} columns, as in the fit, not {centers.shape[1]}.")
        model = model.with_centers(centers)
        given_centers(model.solution.centers, "cluster_centers_, once scaled,")
        return model

    def _adopt(self, model: Model) -> Self:
        solution = model.solution
        self.initial_inertia_ = solution.initial_inertia
        self.history_ = np.array(solution.history, np.float64)
        self.n_iter_ = len(solution.history)
        self.converged_ = solution.converged
        return super()._adopt(model)
