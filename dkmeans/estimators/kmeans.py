"""The k-means estimator."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from dkmeans.engine.progress import Listener
from dkmeans.estimators.centers import CenterClusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.model.settings import KMEANS


class KMeans(CenterClusterer):
    """Exact k-means that gives the same bits for the same rows, in memory, out of core or on a cluster.

    Stored data is clustered on the active `distributed.Client` if there is one, else on local threads.

    Parameters
    ----------
    n_clusters
        K.
    init
        "otsu-pca-part", "otsu-var-part", "pca-part", "var-part", "maximin", "first", the random
        "k-means++", "k-means||", "forgy" and "macqueen" (or "random"), or a (K, columns) array in the
        data's own units. "auto" is "otsu-pca-part" up to 4,096 columns, and "otsu-var-part" above.
    max_iter, tol
        Stop after the iteration that lowers the SSE by at most `tol` times the SSE, or after `max_iter`.
    n_bins
        Bins of the histograms for Otsu's threshold.
    n_init, random_state
        For the random initialisers: the best of `n_init` runs is kept. "auto" is 10 for "random",
        "macqueen" and "forgy", and else 1.
    scale
        None, "minmax" or "zscore". The scaling is learnt in `fit` and kept in the model.
    metric
        "euclidean", or "cosine" for rows and centres of unit length.
    missing
        "raise"; "skip" to label incomplete rows -1; "mean" to fill in the column's mean.
    refine
        Leave poor optima by splitting and merging clusters. It never raises the SSE. "thorough" then also
        swaps centres and moves single rows, which takes longer and never ends higher.
    sample_size
        Initialise and refine on about this many rows, then finish with exact iterations on all.
    balance
        A share such as 0.05: every cluster's weight lies within this share of the mean. Rows then go to the
        centre of least squared distance plus `offsets_`.
    memory_limit
        Bytes, or a size such as "4GB", for each process. By default a share of what is available.
    scratch_dir
        Where decoded rows spill; False never spills.
    checkpoint
        A folder or URL. The same fit resumes from it.
    progress
        "auto", True, False, or a function that gets each `ProgressEvent`.

    Attributes
    ----------
    cluster_centers_ : (clusters, columns) float64, in the data's own units; read-only, but assignable
    labels_ : each row's cluster
    inertia_, initial_inertia_ : the SSE about the final and the starting centres, in scaled units
    n_clusters_ : K, unless there are fewer distinct rows
    counts_, weights_ : each cluster's rows and their summed weight
    offsets_ : what is added to each centre's squared distances; zeros without `balance`
    n_skipped_ : rows labelled -1
    n_iter_, converged_, history_ : Lloyd's iterations, whether `tol` stopped them, and the SSE of each
    tree_ : the `Tree` that gave the start; None with other initialisers, or with a sample
    n_passes_ : scans of all rows
    fingerprint_ : equal for equal results
    n_features_in_, feature_names_in_ : as in scikit-learn
    """

    __module__ = "dkmeans"
    _estimator = KMEANS

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "auto",
        max_iter: int = 100,
        tol: float = 1e-6,
        n_bins: int = 256,
        n_init: int | Literal["auto"] = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
        refine: bool | Literal["thorough"] = False,
        sample_size: int | None = None,
        balance: float | None = None,
        memory_limit: int | str | None = None,
        scratch_dir: PathLike | Literal[False] | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | str | Listener = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.n_bins = n_bins
        self.n_init = n_init
        self.random_state = random_state
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.refine = refine
        self.sample_size = sample_size
        self.balance = balance
        self.memory_limit = memory_limit
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
