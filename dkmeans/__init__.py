"""Deterministic k-means for data larger than memory, on Dask."""

import importlib
from typing import TYPE_CHECKING, Any

from dkmeans import _old_pickles  # noqa: F401
from dkmeans._version import __version__
from dkmeans.errors import ClusterError, DkmeansError, DkmeansWarning, InputError

if TYPE_CHECKING:
    from dkmeans import plot
    from dkmeans.analysis.compare import Study, compare
    from dkmeans.analysis.scores import Silhouette, calinski_harabasz, davies_bouldin, silhouette
    from dkmeans.analysis.sweep import Sweep, sweep
    from dkmeans.estimators.divisive import DivisiveClustering
    from dkmeans.estimators.kmeans import KMeans
    from dkmeans.estimators.loading import load
    from dkmeans.estimators.minibatch import MiniBatchKMeans
    from dkmeans.estimators.tree import Tree
    from dkmeans.io.dataset import Dataset, open_dataset
    from dkmeans.io.progress import ProgressEvent
    from dkmeans.model.named_tree import Split as Split
    from dkmeans.model.recipe import Recipe as Recipe
    from dkmeans.prepare.request import Prepare

__all__ = [
    "ClusterError",
    "Dataset",
    "DivisiveClustering",
    "DkmeansError",
    "DkmeansWarning",
    "InputError",
    "KMeans",
    "MiniBatchKMeans",
    "Prepare",
    "ProgressEvent",
    "Silhouette",
    "Study",
    "Sweep",
    "Tree",
    "__version__",
    "calinski_harabasz",
    "compare",
    "davies_bouldin",
    "load",
    "open_dataset",
    "plot",
    "silhouette",
    "sweep",
]

# Loaded on first use, so that `dkmeans --help` is quick.
_HOMES = {
    "analysis.compare": ("Study", "compare"),
    "analysis.scores": ("Silhouette", "calinski_harabasz", "davies_bouldin", "silhouette"),
    "analysis.sweep": ("Sweep", "sweep"),
    "io.progress": ("ProgressEvent",),
    "estimators.divisive": ("DivisiveClustering",),
    "estimators.kmeans": ("KMeans",),
    "estimators.loading": ("load",),
    "estimators.minibatch": ("MiniBatchKMeans",),
    "io.dataset": ("Dataset", "open_dataset"),
    "estimators.tree": ("Tree",),
    "model.named_tree": ("Split",),  # pickles name these two
    "model.recipe": ("Recipe",),
    "prepare.request": ("Prepare",),
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("dkmeans.plot")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(importlib.import_module(f"dkmeans.{home}"), name)
            return value
    raise AttributeError(f"module 'dkmeans' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
