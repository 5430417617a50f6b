"""Sparse rows: word counts of real texts, against scikit-learn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.blas import fastest_blas
from benchmarks.harness import Bench, fresh, peak_bytes, timed
from benchmarks.pages import megabytes, seconds, table
from benchmarks.wide_sets import sparse_path_of

_QUICK_INIT = "k-means++"  # the start that we suggest where the default one is slow
_MOST_TERMS = 4096


def sparse(bench: Bench) -> str:
    tfidf, hashed, k = sparse_path_of("tfidf", bench), sparse_path_of("hashed", bench), bench.clusters(100)
    ours = fresh(_fit, "dkmeans", tfidf, k, memory_limit="2GB")
    cosine = fresh(_fit, "dkmeans", tfidf, k, metric="cosine", missing="skip", memory_limit="2GB")
    widest = fresh(_fit, "dkmeans", hashed, 20, memory_limit="2GB")
    with fastest_blas("scikit-learn"):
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


def small_vocabulary(bench: Bench) -> str:
    """Up to 4,096 columns, the default start is another one than for wider rows."""
    rows, k, path = [], 20, str(bench.folder / "rows.npz")
    for name, x in _few_terms(bench):
        sp.save_npz(path, x, compressed=False)
        with fastest_blas("scikit-learn"):
            seeds = fresh(_seeded_fits, "sklearn", path, k)
        its_time, its_sse = min(seeds)[0], np.mean(seeds, axis=0)[3]
        quick = fresh(_seeded_fits, "dkmeans", path, k, init=_QUICK_INIT)
        fits = {
            "scikit-learn, five seeds": seeds,
            "`KMeans`": [fresh(_fit, "dkmeans", path, k)],
            f'`KMeans(init="{_QUICK_INIT}")`, five seeds': quick,
        }
        for at, (title, runs) in enumerate(fits.items()):
            time, (_, n_iter, _, sse) = min(runs)[0], np.mean(runs, axis=0)
            ratios = f"**{time / its_time:.1f}x**", f"{sse / its_sse:.4f}"
            shape = f"{name}, {x.shape[0]:,} x {x.shape[1]:,}, K={k}"
            rows.append([shape * (not at), title, seconds(time), f"{n_iter:.0f}", *ratios])
    fits = table(["Data", "Fit", "Time", "Iterations", "Time / the first", "SSE / the first"], rows)
    return f"{fits}\n\nOf five seeds, the time is the quickest's, and the iterations and the SSE are means."


def _few_terms(bench: Bench) -> Iterator[tuple[str, Any]]:
    """Every 50th real text, and longer generated ones, in which a tenth of the words are a topic's."""
    from sklearn.feature_extraction.text import TfidfTransformer
    from sklearn.preprocessing import normalize

    x = sp.csr_array(sp.load_npz(sparse_path_of("tfidf", bench)))
    commonest = np.argsort(-np.bincount(x.indices), kind="stable")[: 200 if bench.toy else _MOST_TERMS]
    yield "tfidf's commonest terms", normalize(x[:: 1 if bench.toy else 50][:, np.sort(commonest)])
    if bench.toy:
        return
    rng, n_rows, n_terms, n_words = np.random.default_rng(0), 5000, 4000, 80
    zipf = 1 / np.arange(1, n_terms + 1)
    ranks = rng.choice(n_terms, (n_rows, n_words), p=zipf / zipf.sum())
    topics = np.array([rng.permutation(n_terms) for _ in range(20)])
    terms = np.where(rng.random(ranks.shape) < 0.1, topics[rng.integers(20, size=(n_rows, 1)), ranks], ranks)
    places = np.repeat(np.arange(n_rows), n_words), terms.ravel()
    counts = sp.csr_matrix((np.ones(terms.size), places), (n_rows, n_terms))
    yield "Generated texts of 80 words", TfidfTransformer().fit_transform(counts)


def _seeded_fits(library: str, path: str, k: int, **settings: Any) -> list[tuple[float, ...]]:
    return [_fit(library, path, k, random_state=seed, **settings) for seed in range(5)]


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
