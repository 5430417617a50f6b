"""Estimators from models."""

from __future__ import annotations

from dkmeans.estimators.divisive import DivisiveClustering
from dkmeans.estimators.kmeans import KMeans
from dkmeans.estimators.minibatch import MiniBatchKMeans
from dkmeans.io.locations.location import Options, PathLike
from dkmeans.model.file import load_model
from dkmeans.model.fitted import Model

Estimator = KMeans | MiniBatchKMeans | DivisiveClustering
_CLASSES = {kind.__name__: kind for kind in (KMeans, MiniBatchKMeans, DivisiveClustering)}


def load(path: PathLike, *, storage_options: Options = None) -> Estimator:
    """The fitted estimator that `save` wrote. The file is JSON or plain arrays, and no code in it can run."""
    return estimator_of(load_model(path, storage_options))


def estimator_of(model: Model) -> Estimator:
    return _CLASSES[model.settings.estimator](**model.settings.arguments())._adopt(model)
