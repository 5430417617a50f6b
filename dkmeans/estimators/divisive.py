"""The divisive tree as an estimator."""

from __future__ import annotations

from typing import Literal

from dkmeans.engine.progress import Listener
from dkmeans.estimators.base import Clusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.model.settings import DIVISIVE_CLUSTERING


class DivisiveClustering(Clusterer):
    """The tree alone: its leaves are the clusters, and `predict` descends it.

    `split` is "otsu-pca-part", "otsu-var-part", "pca-part", "var-part", or "auto" as for `init` of `KMeans`.
    The other arguments and the fitted attributes are those of `KMeans`, less the ones about Lloyd's
    iterations. `tree_.cut(k)` gives any smaller K without reading data.
    """

    __module__ = "dkmeans"
    _estimator = DIVISIVE_CLUSTERING

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        split: str = "auto",
        n_bins: int = 256,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
        memory_limit: int | str | None = None,
        scratch_dir: PathLike | Literal[False] | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | str | Listener = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.split = split
        self.n_bins = n_bins
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.memory_limit = memory_limit
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
