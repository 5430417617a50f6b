"""The k-means estimator."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from dkmeans.estimators.centers import CenterClusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.io.progress import Listener
from dkmeans.model.settings import KMEANS
from dkmeans.prepare.request import Prepare


class KMeans(CenterClusterer):
    """Exact k-means that gives the same bits for the same rows, in memory, out of core or on a cluster.

    It seeks the K centres with the least sum of squared errors (SSE): the sum of the rows' squared
    distances from their centres. By default it starts from the leaves of a divisive tree, which needs no
    random numbers. Lloyd's iterations follow: each gives every row to its nearest centre, and moves every
    centre to the mean of its rows.

    Stored data is clustered on the active `distributed.Client` if there is one, else on local threads.
    That changes no result, nor do `memory_limit`, `n_threads`, `scratch_dir`, `checkpoint` and `progress`.
    The order of the rows matters only to "first" and the random initialisers.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters, K, up to 1,000,000.
    init : str, array or frame of shape (n_clusters, n_features), or fitted model, default="auto"
        How the starting centres are chosen.

        - "otsu-pca-part", "otsu-var-part", "pca-part" or "var-part": the leaves of a tree, as in
          `DivisiveClustering`. "auto" is "otsu-pca-part" up to 4,096 columns, and "otsu-var-part" above.
          Principal axes (PCA) are slow on wide sparse rows, so "auto" then warns and names a quick start.
        - "maximin": the mean, and then each time the row that is farthest from all centres.
        - "first": the first K rows.
        - "k-means++", "k-means||", "forgy" or "macqueen" (also called "random"): the random initialisers.
        - The centres themselves, in the data's own units. A frame's columns are matched by name.
        - A fitted model: its centres, matched by name. Clusters keep their numbers, and one that gets no
          rows stays where it is. Unless `tol` is 0, iterations that gain little also end once about an
          eighth of the labels have changed.
    max_iter : int, default=100
        The greatest number of iterations. With 0, the centres are those of the start.
    tol : float, default=1e-6
        Stop after an iteration that lowers the SSE by at most this share of it.
    n_bins : int, default=256
        The number of bins in the histograms from which Otsu's threshold is chosen, from 2 to 65,536.
    n_init : int or "auto", default=1
        The number of runs of a random initialiser, of which the best is kept. Any other start runs once.
        "auto" is 10 for "random", "macqueen" and "forgy", and else 1.
    random_state : int, numpy.random.RandomState, numpy.random.Generator or None, default=0
        The seed of the random initialisers. None draws a seed, which a saved model keeps.
    prepare : Prepare, "auto" or None, default=None
        What is done to the rows before they are clustered: logs, clipping, filling, dates, categories and
        weights of columns. The model keeps it, and applies it to any rows that it is given. "auto" chooses
        it for a table of mixed columns, and `summary` then says how. A later release may choose better.
    scale : {"minmax", "zscore", "robust"} or None, default=None
        Scale each column to the range from 0 to 1, to mean 0 and population standard deviation 1, or to
        median 0 and interquartile range 1. A constant column becomes 0. The model keeps the scaling, and
        applies it to any rows that it is given. Distances and SSEs are then in these scaled units.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows and centres are given unit length, after any scaling. A row of zeros then
        counts as missing.
    missing : {"raise", "skip", "mean"}, default="raise"
        What to do with a row that holds a NaN, a null or an infinity: raise an error, leave the row out
        and label it -1, or fill in the column's mean. It can be changed on a fitted model.
    refine : bool or "thorough", default=False
        Leave poor optima by splitting and merging clusters, which takes several times the passes and never
        raises the SSE. "thorough" then also swaps centres and moves single rows. That is meant for small
        data: it takes longer, and never ends higher. With `balance`, both try instead to put one centre
        beside another, and "thorough" tries more often.
    sample_size : int, default=None
        Start and refine on a sample of about this many rows, at least K, and then finish with exact
        iterations on all rows.
    balance : float, default=None
        A share such as 0.05: every cluster's weight is to lie within this share of the mean, and a warning
        tells if that was not reached. A row then goes to the centre of least squared distance plus
        `offsets_`.
    memory_limit : int or str, default=None
        The memory that each process may use for the work: bytes, or a size such as "4GB". By default it is
        half of what the machine or container allows, and on a Dask worker it follows the worker's limit.
    n_threads : int, default=None
        The number of threads for work in this process. By default it follows Dask's synchronous scheduler
        or ``num_workers``, then ``NUMBA_NUM_THREADS``, which joblib sets, and then the CPUs that the
        process may use. A Dask worker uses its own threads.
    scratch_dir : str, path or False, default=None
        The local folder for rows that do not fit in memory, by default the system's temporary folder.
        With False, such rows are read from their source again for each pass.
    checkpoint : str or path, default=None
        A folder or URL in which the fit saves its state. The same fit resumes from there, and ends with
        the same result.
    progress : "auto", bool or callable, default="auto"
        "auto" shows a bar in a terminal or notebook after a second. True shows it at once, and writes
        plain lines to a log. False shows nothing. A function is called with each `ProgressEvent`.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters_, n_features_in_)
        The centres as float64, in the data's own units. The array is read-only, but another one can be
        assigned.
    labels_ : array of shape (n_rows,)
        Each row's cluster as int32, or -1 if it was skipped. It is a NumPy array for data in memory, a
        lazy Dask array for stored data, and an xarray DataArray for a grid. A saved model has none.
    inertia_ : float
        The SSE about the final centres, in scaled units.
    initial_inertia_ : float
        The SSE about the starting centres.
    names_ : tuple of str
        A name for each cluster, such as "high spend, few visits". It can be assigned.
    n_clusters_ : int
        The number of clusters found: K, unless there are fewer distinct rows.
    counts_ : ndarray of shape (n_clusters_,)
        The number of rows in each cluster.
    weights_ : ndarray of shape (n_clusters_,)
        The summed weight of each cluster's rows.
    n_skipped_ : int
        The number of rows that were labelled -1.
    offsets_ : ndarray of shape (n_clusters_,)
        What is added to each centre's squared distances in choosing a row's cluster. All are 0 without
        `balance`.
    n_iter_ : int
        The number of Lloyd's iterations. After refinement, it is that of their last run.
    converged_ : bool
        Whether `tol` stopped them.
    history_ : ndarray of shape (n_iter_,)
        The SSE of each of them.
    tree_ : Tree or None
        The tree that gave the start. It is None with other initialisers, if a sample was drawn, and after
        `partial_fit` or `align_to`.
    recipe_ : Recipe or None
        What the fit really did: its start, iterations and refinements. It is None in an older model that
        did not record it, and if the centres were assigned without a fit.
    prepare_ : Prepare or None
        A copy of the preparation that the fit used. For "auto" it is the one chosen, which gives the same
        bits in every release.
    n_passes_ : int
        The number of scans of all rows. It is a cost, and depends on the memory.
    fingerprint_ : str
        A digest of the centres, the scaling and any offsets. Equal results have equal fingerprints.
    n_features_in_ : int
        The number of columns that were used.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if the data has names. An embedding has one for each element, such as ``vector[0]``.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> model.labels_.tolist()
    [0, 0, 1, 1]
    >>> model.cluster_centers_.tolist()
    [[0.0, 1.0], [10.0, 1.0]]
    >>> model.inertia_
    4.0
    >>> model.predict([[1, 1], [9, 3]]).tolist()
    [0, 1]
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
        prepare: Prepare | str | None = None,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
        refine: bool | Literal["thorough"] = False,
        sample_size: int | None = None,
        balance: float | None = None,
        memory_limit: int | str | None = None,
        n_threads: int | None = None,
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
        self.prepare = prepare
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.refine = refine
        self.sample_size = sample_size
        self.balance = balance
        self.memory_limit = memory_limit
        self.n_threads = n_threads
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
