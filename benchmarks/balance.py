"""Clusters of even size, against faiss on large sets and against k-means-constrained on small ones."""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks import data
from benchmarks.blas import fastest_blas
from benchmarks.contenders import available
from benchmarks.harness import ROOT, Bench, Unavailable, fresh, installed, timed
from benchmarks.pages import seconds, table
from benchmarks.wide_sets import path_of

_SHARE = 0.02
_CONSTRAINED = """
import json, sys
import numpy as np
from benchmarks.harness import timed
from k_means_constrained import KMeansConstrained
x, k, low, high = json.load(sys.stdin)
x = np.array(x)
took, model = timed(lambda: KMeansConstrained(k, size_min=low, size_max=high, random_state=0).fit(x))
print(json.dumps([took, model.cluster_centers_.tolist(), model.labels_.tolist()]))
"""

Found = tuple[float, np.ndarray, np.ndarray]  # seconds, centres and labels


def large(bench: Bench) -> str:
    rows, k = [], bench.clusters(256)
    for name in ["text256"] if bench.toy else ["text256", "fashion"]:
        x = np.load(path := path_of(name, bench))
        fits = {f"`MiniBatchKMeans(balance={_SHARE})`": fresh(_batches, path, k, bench.toy)}
        if available("faiss"):
            with fastest_blas("e-means"):
                fits["`NumpyEmeansBalanced`"] = fresh(_faiss, path, k, bench.toy)
        first = next(iter(fits.values()))
        for title, one in fits.items():
            sizes, error = np.bincount(one[2], minlength=k), _sse(x, one) / _sse(x, first)
            figures = (
                f"{one[0] / first[0]:.2f}",
                f"{error:.4f}",
                f"{np.abs(sizes / sizes.mean() - 1).max():.1%}",
            )
            rows.append([f"{name}, K={k}" * (one is first), title, seconds(one[0]), *figures])
    return table(["Data", "Fit", "Time", "Time / the first", "SSE / the first", "Largest deviation"], rows)


def small(bench: Bench) -> str:
    """CONSTRAINED_PYTHON may name the Python of another environment that has k-means-constrained."""
    import dkmeans

    python = os.environ.get("CONSTRAINED_PYTHON") or (installed("k_means_constrained") and sys.executable)
    if not python or not (paths := data.public_sets("uci")):
        raise Unavailable("it needs k-means-constrained and DKMEANS_DATA")
    rows = []
    for path in paths[2:3] if bench.toy else paths:
        x, classes = data.labelled(path)
        if len(x) > 2500:
            continue
        x, k = data.min_max(x), int(classes.nunique())
        mean = len(x) / k
        share = max(_SHARE, (math.ceil(mean) - mean) / mean, (mean - math.floor(mean)) / mean) + 1e-12
        limits = math.ceil(mean - share * mean), math.floor(mean + share * mean)
        model = dkmeans.KMeans(k, balance=share).fit(x)  # loads the kernels
        took, _ = timed(partial(model.fit, x), bench.toy)
        assert limits[0] <= np.bincount(model.labels_).min() <= np.bincount(model.labels_).max() <= limits[1]
        task = json.dumps([x.tolist(), k, *limits])
        its_time, *its = json.loads(
            subprocess.check_output([python, "-c", _CONSTRAINED], input=task, text=True, cwd=ROOT)
        )
        error = _sse(x, (took, model.cluster_centers_, model.labels_)) / _sse(
            x, (its_time, *map(np.array, its))
        )
        title = f"{path.stem[3:]}, {len(x):,} x {x.shape[1]}, K={k}"
        rows.append([title, f"{limits[0]} to {limits[1]}", f"{error:.4f}", seconds(took), seconds(its_time)])
    return table(["Data", "Rows in a cluster", "Our SSE / its", "Our time", "Its time"], rows)


def _batches(path: str, k: int, toy: bool) -> Found:
    import dkmeans

    x, model = np.load(path), dkmeans.MiniBatchKMeans(k, balance=_SHARE)
    dkmeans.MiniBatchKMeans(k, balance=0.5, max_iter=1).fit(x[: 16 * k])
    return timed(lambda: model.fit(x), toy)[0], model.cluster_centers_, model.labels_


def _faiss(path: str, k: int, toy: bool) -> Found:
    from faiss.contrib.e_means import NumpyEmeansBalanced

    def fit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = NumpyEmeansBalanced(x.shape[1], k)
        model.train(x)
        return model.centroids, model.assign(x, biased=True)[1].ravel()

    x = np.load(path)
    fit(x[: 16 * k])
    took, found = timed(lambda: fit(x), toy)
    return took, *found


def _sse(x: np.ndarray, found: Found) -> float:
    """About the centres that the labels name, which need not be the nearest."""
    _, centers, labels = found
    blocks = (slice(at, at + 16384) for at in range(0, len(x), 16384))
    return sum(((x[some].astype(np.float64) - centers[labels[some]]) ** 2).sum() for some in blocks)
