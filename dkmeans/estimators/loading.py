"""Makes fitted estimators from saved or newly fitted models."""

from __future__ import annotations

from dataclasses import replace

from dkmeans.estimators.divisive import DivisiveClustering
from dkmeans.estimators.kmeans import KMeans
from dkmeans.estimators.minibatch import MiniBatchKMeans
from dkmeans.io.locations.location import Options, PathLike
from dkmeans.model.file import load_model
from dkmeans.model.fitted import Model

Estimator = KMeans | MiniBatchKMeans | DivisiveClustering
_CLASSES = {kind.__name__: kind for kind in (KMeans, MiniBatchKMeans, DivisiveClustering)}


def load(path: PathLike, *, storage_options: Options = None) -> Estimator:
    """Read a model that an estimator's `save` or ``dkmeans fit --model`` wrote.

    The file is JSON or plain arrays, and no code in it can run. Its content tells which, not its name.

    Parameters
    ----------
    path : str or path
        The file's path or URL.
    storage_options : mapping, default=None
        Options for the fsspec file system of a URL, such as credentials.

    Returns
    -------
    KMeans, MiniBatchKMeans or DivisiveClustering
        The fitted estimator, without `labels_`. The arguments that change no result, such as
        `memory_limit`, have their defaults.

    Raises
    ------
    InputError
        If the file is absent, damaged, no model, or in a newer format than this release reads.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> dkmeans.KMeans(2).fit(X).save("model.npz")
    >>> dkmeans.load("model.npz").predict([[9, 3]]).tolist()
    [1]
    """
    return estimator_of(load_model(path, storage_options))


def estimator_of(model: Model) -> Estimator:
    """Return a fitted estimator of the model's kind, with the arguments that ask for its settings."""
    arguments = model.settings.arguments()
    if model.settings.from_model:  # of which only the centres are stored
        start = KMeans(model.settings.n_clusters)
        start.cluster_centers_ = arguments["init"]
        arguments["init"] = start._adopt(replace(start._model, preparation=model.preparation.layout()))
    return _CLASSES[model.settings.estimator](**arguments)._adopt(model)
