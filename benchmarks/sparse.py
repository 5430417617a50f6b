"""Sparse rows: word counts of real texts, against scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import Bench, fresh, peak_bytes, timed
from benchmarks.pages import megabytes, seconds, table
from benchmarks.wide_sets import sparse_path_of


def sparse(bench: Bench) -> str:
    tfidf, hashed, k = sparse_path_of("tfidf", bench), sparse_path_of("hashed", bench), bench.clusters(100)
    ours = fresh(_fit, "dkmeans", tfidf, k, memory_limit="2GB")
    cosine = fresh(_fit, "dkmeans", tfidf, k, metric="cosine", missing="skip", memory_limit="2GB")
    widest = fresh(_fit, "dkmeans", hashed, 20, memory_limit="2GB")
    seeds = [fresh(_fit, "sklearn", tfidf, k, random_state=seed) for seed in range(5)]
    fits = {
        f"tfidf, K={k}: `KMeans`": ours,
        "The same: scikit-learn": (*min(seeds)[:3], np.mean(seeds, axis=0)[3]),
        'The same: `KMeans(metric="cosine")`': cosine,
        "hashed, K=20: `KMeans`": widest,
    }
    rows = []
    for at, (name, (time, n_iter, peak, sse)) in enumerate(fits.items()):
        ratios = [f"{time / ours[0]:.2f}", f"{sse / ours[3]:.4f}"] if at < 2 else ["-", "-"]
        rows.append([name, seconds(time), f"{n_iter:.0f}", megabytes(peak), *ratios])
    return table(
        ["Fit", "Time", "Iterations", "Peak resident memory", "Time / the first", "SSE / the first"], rows
    )


def _fit(library: str, path: str, k: int, **settings: Any) -> tuple[float, ...]:
    """The seconds, the iterations, the peak of memory and the SSE."""
    if library == "dkmeans":
        from dkmeans import KMeans
    else:
        from sklearn.cluster import KMeans  # type: ignore[no-redef]

    x = sp.csr_array(sp.load_npz(path))
    KMeans(4, max_iter=2, **settings).fit(x[:3000])
    time, model = timed(lambda: KMeans(k, **settings).fit(x), True)
    return time, model.n_iter_, peak_bytes(), _sse(x.astype(np.float64), model.cluster_centers_)


def _sse(x: Any, centers: np.ndarray) -> float:
    columns = centers.T.astype(np.float64, order="C")
    norms, total = (columns**2).sum(axis=0), (x.data**2).sum()
    return total + sum(
        (norms - 2 * (x[at : at + 16384] @ columns)).min(axis=1).sum() for at in range(0, x.shape[0], 16384)
    )
