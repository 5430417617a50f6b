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
    """Mean silhouettes by *squared* Euclidean distance, which run higher than the usual Euclidean ones."""

    __module__ = "dkmeans"

    overall: float
    per_cluster: Array  # NaN for a cluster without rows
    metric: str = "sqeuclidean"

    def __float__(self) -> float:
        return self.overall


def silhouette(data: Any, model: Clusterer, *, sample_weight: Any = None) -> Silhouette:
    """The exact squared-Euclidean silhouette, from -1 to 1, in time linear in the rows. Higher is better.

    It equals scikit-learn's `silhouette_score(..., metric="sqeuclidean")` on the scaled rows.
    """
    scores = _scores(data, model, sample_weight)
    return Silhouette(scores.silhouette, scores.cluster_silhouettes)


def calinski_harabasz(data: Any, model: Clusterer, *, sample_weight: Any = None) -> float:
    """The variance between clusters over that within them. Higher is better; NaN if the SSE is zero."""
    return _scores(data, model, sample_weight).calinski_harabasz


def davies_bouldin(data: Any, model: Clusterer, *, sample_weight: Any = None) -> float:
    """How much each cluster overlaps its worst neighbour, on average. Lower is better."""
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
