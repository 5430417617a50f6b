"""Scores of a fitted model on data of any size, in its scaled units.

A weight counts as so many copies of its row. Weights that average below one are first scaled to average one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.estimators.resources import resources_from
from dkmeans.passes.results.scores import Scores, score

if TYPE_CHECKING:
    from dkmeans.estimators.base import Clusterer


@dataclass(frozen=True)
class Silhouette:
    """The result of `silhouette`: mean silhouettes, from -1 to 1, of which higher is better.

    They are by *squared* Euclidean distance, and so run higher than the usual Euclidean ones.

    Attributes
    ----------
    overall : float
        The mean over all rows. ``float(result)`` gives it too.
    per_cluster : ndarray of shape (n_clusters,)
        The mean over each cluster's rows, or NaN for a cluster without rows.
    metric : str
        "sqeuclidean", which is scikit-learn's name for the distance.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> dkmeans.silhouette(X, model).per_cluster.round(3).tolist()
    [0.961, 0.961]
    """

    __module__ = "dkmeans"

    overall: float
    per_cluster: Array
    metric: str = "sqeuclidean"

    def __float__(self) -> float:
        return self.overall


def silhouette(data: Any, model: Clusterer, *, sample_weight: Any = None) -> Silhouette:
    """Measure how much nearer the rows are to their own cluster than to the next. Higher is better.

    This is the exact silhouette by *squared* Euclidean distance, which takes time linear in the rows. It
    equals scikit-learn's ``silhouette_score(..., metric="sqeuclidean")`` on the scaled rows, and runs
    higher than the usual Euclidean one.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        Rows with the columns of the fit. Named columns are matched by name.
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator, which scales and labels the rows.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
        A weight counts as so many copies of its row. Weights that average below 1 are first scaled up to
        that average.

    Returns
    -------
    Silhouette
        The mean over all rows and that of each cluster, from -1 to 1.

    Raises
    ------
    InputError
        If all the rows fall in one cluster.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> round(dkmeans.silhouette(X, model).overall, 3)
    0.961
    """
    scores = _scores(data, model, sample_weight)
    return Silhouette(scores.silhouette, scores.cluster_silhouettes)


def calinski_harabasz(data: Any, model: Clusterer, *, sample_weight: Any = None) -> float:
    """Measure the variance between clusters against that within them. Higher is better.

    It equals scikit-learn's ``calinski_harabasz_score`` on the scaled rows, for data of any size.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        Rows with the columns of the fit. Named columns are matched by name.
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator, which scales and labels the rows.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
        A weight counts as so many copies of its row. Weights that average below 1 are first scaled up to
        that average.

    Returns
    -------
    float
        The Calinski-Harabasz score, or NaN if the sum of squared errors within the clusters is 0.

    Raises
    ------
    InputError
        If all the rows fall in one cluster.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> float(dkmeans.calinski_harabasz(X, model))
    50.0
    """
    return _scores(data, model, sample_weight).calinski_harabasz


def davies_bouldin(data: Any, model: Clusterer, *, sample_weight: Any = None) -> float:
    """Measure how much each cluster overlaps its worst neighbour, on average. Lower is better.

    It equals scikit-learn's ``davies_bouldin_score`` on the scaled rows, for data of any size.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        Rows with the columns of the fit. Named columns are matched by name.
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator, which scales and labels the rows.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
        A weight counts as so many copies of its row. Weights that average below 1 are first scaled up to
        that average.

    Returns
    -------
    float
        The Davies-Bouldin score, which is at least 0.

    Raises
    ------
    InputError
        If all the rows fall in one cluster.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> dkmeans.davies_bouldin(X, model)
    0.2
    """
    return _scores(data, model, sample_weight).davies_bouldin


def _scores(data: Any, model: Clusterer, weights: Any) -> Scores:
    if not hasattr(model, "_predictor"):
        raise InputError(f"the second argument must be a fitted dkmeans model, not {type(model).__name__}.")
    predictor = model._predictor()
    with resources_from(vars(model)) as resources, predictor.surveyed(data, weights, resources) as found:
        (scores,) = score(found, [predictor.labeller])
    if scores.silhouette != scores.silhouette:
        raise InputError("these rows all fall in one cluster, and the score compares clusters. It needs two.")
    return scores
