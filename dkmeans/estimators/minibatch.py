"""The mini-batch estimator."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from dkmeans.estimators.centers import CenterClusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.io.progress import Listener
from dkmeans.model.settings import MINIBATCH
from dkmeans.prepare.request import Prepare


class MiniBatchKMeans(CenterClusterer):
    """K-means by short steps on batches of the rows, for large data with wide rows or many clusters.

    On such data, embeddings for example, it ends sooner than `KMeans`, and usually with a lower sum of
    squared errors (SSE): the sum of the rows' squared distances from their centres. It is not quicker on
    narrow rows. For those, use ``KMeans(refine=True, sample_size=100_000)``.

    Batches gain nothing on small data, so there it runs up to `max_iter` of Lloyd's iterations instead, as
    `KMeans` does. The same goes for data with too many copies of a few rows, or with too few values that
    are not zero. `recipe_` then tells so, and why.

    A hash of a row's values picks its batch, and the size of a batch follows from the data and K. So this
    too gives the same bits for the same rows, in memory, out of core or on the active `distributed.Client`.
    The order of the rows matters only to "first" and the random initialisers.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters, K, up to 1,000,000.
    init : str, array or frame of shape (n_clusters, n_features), or fitted model, default="auto"
        How the starting centres are chosen.

        - "sample", which "auto" means: a quick start from rows that a hash of their values picks.
        - "otsu-pca-part", "otsu-var-part", "pca-part" or "var-part": the leaves of a tree, as in
          `DivisiveClustering`.
        - "maximin": the mean, and then each time the row that is farthest from all centres.
        - "first": the first K rows.
        - "k-means++", "k-means||", "forgy" or "macqueen" (also called "random"): the random initialisers.
        - The centres themselves, in the data's own units. A frame's columns are matched by name.
        - A fitted model: its centres, matched by name. Clusters keep their numbers, and one that gets no
          rows stays where it is. Lloyd's iterations then run in place of epochs.
    max_iter : int, default=5
        The number of epochs, each of which goes through all rows, or the sample, once. Where Lloyd's
        iterations run instead, it is the greatest number of those.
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
    sample_size : int, default=None
        Start and run all epochs on one sample of about this many rows, at least K, which a hash of their
        values picks. Only the last, exact pass and the final rounds of `balance` then use the other rows,
        so labels, sizes and `inertia_` are still those of all rows. It is meant for data with many
        hundreds of rows for each cluster.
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
        The SSE about the final centres, in scaled units. Like the labels and sizes, it is exact.
    initial_inertia_ : float
        The first SSE of `history_`.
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
        The number of epochs, or of Lloyd's iterations where those ran instead.
    converged_ : bool
        False, unless Lloyd's iterations ran instead and converged.
    history_ : ndarray of shape (n_iter_,)
        The SSE of each epoch, taken while its centres moved, or of each iteration. That of a sample is
        scaled to the weight of all rows.
    tree_ : Tree or None
        The tree that gave the start, if `init` names one and no sample was drawn. `partial_fit` and
        `align_to` drop it.
    recipe_ : Recipe or None
        What the fit really did. Its `method` is "minibatch" or "lloyd", and its `fallback` says why no
        batches ran. It is None in an older model that did not record it, and if the centres were assigned
        without a fit.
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
    >>> model = dkmeans.MiniBatchKMeans(2).fit(X)
    >>> model.cluster_centers_.tolist()
    [[0.0, 1.0], [10.0, 1.0]]

    Four rows are too few for batches:

    >>> model.recipe_.method, model.recipe_.fallback
    ('lloyd', 'too few distinct rows')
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
        prepare: Prepare | str | None = None,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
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
        self.n_bins = n_bins
        self.n_init = n_init
        self.random_state = random_state
        self.prepare = prepare
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.sample_size = sample_size
        self.balance = balance
        self.memory_limit = memory_limit
        self.n_threads = n_threads
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
