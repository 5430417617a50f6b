"""Small fits that together call every kernel with every type of argument, for `dkmeans compile`.

tests/cli/test_compile.py names any compiled form that other fits need and these lack.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy.sparse import csr_array

from dkmeans.analysis.scores import silhouette
from dkmeans.arrays import Array
from dkmeans.estimators.divisive import DivisiveClustering
from dkmeans.estimators.kmeans import KMeans
from dkmeans.estimators.minibatch import MiniBatchKMeans
from dkmeans.kernels.parallel.team import Team, share
from dkmeans.prepare.request import Prepare


def _rows(n_rows: int, n_columns: int, dtype: Any) -> Array:
    return np.random.default_rng(0).normal(size=(n_rows, n_columns)).astype(dtype)


def _use(model: Any, x: Any, weights: Array | None = None) -> None:
    """Fit a model, apply it, and update it."""
    model.set_params(progress=False).fit(x, sample_weight=weights)
    model.predict(x)
    model.transform(x)
    model.score(x)
    model.nearest_centers(x, 2)
    model.sample_rows(x, 1)
    silhouette(x, model)
    if model.tree_ is not None:
        model.tree_.predict(x)
    if hasattr(model, "partial_fit") and model.balance is None:
        model.partial_fit(x, sample_weight=weights, add=1).align_to(model)


def _trees(dtype: Any) -> None:
    for n_columns in 3, 64:
        x = _rows(400, n_columns, dtype)
        for weights in None, np.linspace(1, 2, len(x)):
            _use(DivisiveClustering(20), x, weights)
    DivisiveClustering(2, progress=False).fit(_rows(40_000, 64, dtype))  # in runs that are joined


def _iterations(dtype: Any) -> None:
    _use(KMeans(260, init="first", max_iter=2), _rows(400, 64, dtype))
    x = _rows(400, 3, dtype)
    _use(KMeans(3, init="k-means++", max_iter=2, scale="zscore"), x)
    _use(KMeans(3, init="k-means||", max_iter=2, metric="cosine", sample_size=300), x)
    _use(KMeans(3, init="first", max_iter=2), da.from_array(x))
    little_memory = KMeans(9, init="first", max_iter=3, memory_limit="2MB", scratch_dir=False, progress=False)
    little_memory.fit(_rows(100_000, 3, dtype))


def _batches(dtype: Any) -> None:
    for shape, n_clusters in [((17_000, 3), 3), ((2200, 130), 260)]:
        MiniBatchKMeans(n_clusters, max_iter=1, progress=False).fit(_rows(*shape, dtype))
    if dtype is np.float64:  # so many centres are scored by groups, which takes one type
        MiniBatchKMeans(8200, init="first", max_iter=1, progress=False).fit(_rows(67_000, 3, dtype))


def _balance_and_refinement(dtype: Any) -> None:
    x = _rows(400, 3, dtype)
    _use(KMeans(3, init="first", max_iter=1, balance=0.1), x)
    with warnings.catch_warnings(action="ignore"):  # limits that these weights miss, for the repair
        KMeans(13, init="first", max_iter=1, balance=0.003, progress=False).fit(
            x, sample_weight=1 + x[:, 0] ** 2
        )
    _use(KMeans(3, init="first", max_iter=2, refine="thorough"), x)


def _sparse_rows() -> None:
    _use(KMeans(9, init="otsu-var-part", metric="cosine"), csr_array(_rows(400, 64, np.float32)))
    x = _rows(4000, 1030, np.float32)
    MiniBatchKMeans(40, max_iter=2, progress=False).fit(csr_array(np.where(x > 1.35, x, 0)))


def _preparation() -> None:
    x = _rows(400, 3, np.float64).round()
    x[0, 0] = np.nan
    _use(KMeans(3, init="first", max_iter=1, prepare=Prepare(fill="median", categories=[2])), x)


def _components() -> None:
    for dtype in np.float32, np.float64:
        x = _rows(100, 2100, dtype)
        for prepare in Prepare(components=2), Prepare(components=2, weights=np.arange(2100)):
            KMeans(2, init="first", max_iter=1, prepare=prepare, progress=False).fit(x)
    sparse = csr_array(np.where(x > 1.5, x, 0))
    KMeans(2, init="first", max_iter=1, prepare=Prepare(components=2), progress=False).fit(sparse)


def _threads() -> None:
    with closing(Team(2, n_cores=1)) as team, team.led():
        share(abs, range(2))


# Neighbours run at the same time, so they should need different kernels.
JOBS: dict[str, Callable[[], None]] = {
    "trees, float64": partial(_trees, np.float64),
    "Lloyd's iterations, float64": partial(_iterations, np.float64),
    "balance and refinement, float64": partial(_balance_and_refinement, np.float64),
    "mini-batches, float64": partial(_batches, np.float64),
    "Lloyd's iterations, float32": partial(_iterations, np.float32),
    "sparse rows": _sparse_rows,
    "trees, float32": partial(_trees, np.float32),
    "mini-batches, float32": partial(_batches, np.float32),
    "balance and refinement, float32": partial(_balance_and_refinement, np.float32),
    "preparation": _preparation,
    "principal components": _components,
    "threads": _threads,
}


def run(name: str) -> None:
    """Run one of `JOBS`, in the same way on any machine."""
    with dask.config.set(num_workers=2), warnings.catch_warnings(action="ignore"):  # no fit converges
        JOBS[name]()
