"""The divisive tree as an estimator."""

from __future__ import annotations

from typing import Literal

from dkmeans.estimators.base import Clusterer
from dkmeans.io.locations.location import PathLike
from dkmeans.io.progress import Listener
from dkmeans.model.settings import DIVISIVE_CLUSTERING
from dkmeans.prepare.request import Prepare


class DivisiveClustering(Clusterer):
    """Clustering by a tree of cuts, whose leaves are the clusters.

    All rows begin in one cluster. Until there are K, the cluster with the greatest sum of squared errors
    (SSE), which is the sum of its rows' squared distances from their mean, is projected on an axis and cut
    at a threshold. This is the tree from which `KMeans` starts, without the iterations that follow there.

    `predict` descends the tree, so a row's cluster need not be that of its nearest centre. The same rows
    give the same bits, in any order, in memory, out of core or on the active `distributed.Client`.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters, K, up to 1,000,000.
    split : {"auto", "otsu-pca-part", "otsu-var-part", "pca-part", "var-part"}, default="auto"
        How a cluster is cut. "pca" cuts across its principal axis, and "var" across its column of greatest
        variance. With "otsu" the cut is at Otsu's threshold, which maximises the variance between the two
        sides, and else at the mean. "auto" is "otsu-pca-part" up to 4,096 columns, and "otsu-var-part"
        above.
    n_bins : int, default=256
        The number of bins in the histograms from which Otsu's threshold is chosen, from 2 to 65,536.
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
    tree_ : Tree
        The tree. ``tree_.cut(k)`` gives that of any smaller K without reading data.
    cluster_centers_ : ndarray of shape (n_clusters_, n_features_in_)
        The leaves' centres as float64, in the data's own units. They are read-only, and cannot be assigned.
    labels_ : array of shape (n_rows,)
        Each row's cluster as int32, or -1 if it was skipped. It is a NumPy array for data in memory, a
        lazy Dask array for stored data, and an xarray DataArray for a grid. A saved model has none.
    inertia_ : float
        The SSE of the leaves about their centres, in scaled units.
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
    recipe_ : Recipe or None
        What the fit really did, such as the split that "auto" chose. It is None in an older model that did
        not record it.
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
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"depth": [0, 2, 10, 12, 46, 50]})
    >>> model = dkmeans.DivisiveClustering(3, split="var-part").fit(frame)
    >>> model.labels_.tolist()
    [0, 0, 2, 2, 1, 1]
    >>> print(model.tree_)
    depth <= 20
    |   depth <= 6: cluster 0 (2 rows)
    |   depth > 6: cluster 2 (2 rows)
    depth > 20: cluster 1 (2 rows)
    """

    __module__ = "dkmeans"
    _estimator = DIVISIVE_CLUSTERING

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        split: str = "auto",
        n_bins: int = 256,
        prepare: Prepare | str | None = None,
        scale: str | None = None,
        metric: str = "euclidean",
        missing: str = "raise",
        memory_limit: int | str | None = None,
        n_threads: int | None = None,
        scratch_dir: PathLike | Literal[False] | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | str | Listener = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.split = split
        self.n_bins = n_bins
        self.prepare = prepare
        self.scale = scale
        self.metric = metric
        self.missing = missing
        self.memory_limit = memory_limit
        self.n_threads = n_threads
        self.scratch_dir = scratch_dir
        self.checkpoint = checkpoint
        self.progress = progress
