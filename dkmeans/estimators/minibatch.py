"""The mini-batch estimator."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from dkmeans.engine.progress import Listener
from dkmeans.estimators.centers import CenterClusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.model.settings import MINIBATCH


class MiniBatchKMeans(CenterClusterer):
    """k-means by short steps on batches of the rows: sooner than `KMeans` on large data, and with a lower SSE
    on wide rows. It gives the same bits for the same rows too.

    Parameters
    ----------
    init
        "auto" is "sample", a quick start from rows that a hash of their values picks. Any start of `KMeans`
        works too.
    max_iter
        Epochs: passes over all the rows. The size of a batch follows from the data and K.

    The other arguments and the attributes are those of `KMeans`. `labels_`, `counts_` and `inertia_` are
    exact for the returned centres. `history_` has each epoch's SSE while its centres moved, and
    `initial_inertia_` is the first of those.
    """

    __module__ = "dkmeans"
    _estimator = MINIBATCH

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "auto",
        max_iter: int = 5,
        n_bins: int = 256,
        n_init: int | Literal["auto"] = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
        balance: float | None = None,
        memory_limit: int | str | None = None,
        scratch_dir: PathLike | Literal[False] | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | str | Listener = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_iter = max_iter
        self.n_bins = n_bins
        self.n_init = n_init
        self.random_state = random_state
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.balance = balance
        self.memory_limit = memory_limit
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
