"""Estimators from models."""

from __future__ import annotations

from copy import deepcopy

from dkmeans.estimators.divisive import DivisiveClustering
from dkmeans.estimators.kmeans import KMeans
from dkmeans.io.location import Options, PathLike
from dkmeans.model.file import load_model
from dkmeans.model.fitted import KMEANS, Model


def load(path: PathLike, *, storage_options: Options = None) -> KMeans | DivisiveClustering:
    """The fitted estimator that `save` wrote. The file is JSON or plain arrays, and no code in it can run."""
    return estimator_of(load_model(path, storage_options))


def estimator_of(model: Model) -> KMeans | DivisiveClustering:
    settings = {**deepcopy(model.settings), **dict.fromkeys(model.automatic, "auto")}
    kind = KMeans if model.estimator == KMEANS else DivisiveClustering
    return kind(**settings)._adopt(model)
