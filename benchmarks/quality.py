"""How good one refined run is, and how well a sweep finds K, on the public sets."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import dkmeans
from benchmarks import data
from benchmarks.harness import Bench, Unavailable, fresh, sse
from benchmarks.pages import seconds, table


def public_sets(kind: str) -> list[Path]:
    if not (paths := data.public_sets(kind)):
        raise Unavailable("DKMEANS_DATA is not set")
    return paths


def restarts(bench: Bench) -> str:
    paths = public_sets("uci")[slice(7, 8) if bench.toy else slice(None)]
    recorded = pd.read_csv(paths[0].with_name("restarts.csv")).set_index("set").best_of_100
    best = recorded[[int(path.name[:2]) for path in paths]].to_numpy()

    def row(name: str, spent: float, errors: np.ndarray) -> list[str]:
        ratios = errors.ravel() / best
        return [name, f"{ratios.mean():.4f}", f"{ratios.max():.4f}", seconds(spent)]

    spent, errors = fresh(_errors, paths, "scikit-learn", 3 if bench.toy else 100)
    rows = [
        row("scikit-learn, one run on average", spent / errors.shape[1], errors.mean(axis=1)),
        row("scikit-learn, best of 100", spent, errors.min(axis=1)),
        row("dkmeans", *fresh(_errors, paths, "plain", 1)),
        row("dkmeans, `refine=True`", *fresh(_errors, paths, "refined", 1)),
        row('dkmeans, `refine="thorough"`', *fresh(_errors, paths, "thorough", 1)),
    ]
    return table(
        ["Fit", "SSE / best of 100, mean of the sets", "On the worst set", "Time for all sets"], rows
    )


def _errors(paths: list[Path], name: str, runs: int) -> tuple[float, np.ndarray]:
    from sklearn.cluster import KMeans

    def fit(x: np.ndarray, k: int, seed: int) -> np.ndarray:
        if name == "scikit-learn":
            return KMeans(k, n_init=1, tol=1e-6, random_state=seed).fit(x).cluster_centers_
        return (
            dkmeans.KMeans(k, refine={"plain": False, "refined": True}.get(name, name))
            .fit(x)
            .cluster_centers_
        )

    fit(np.random.default_rng(0).random((300, 200)), 40, 0)
    fit(np.random.default_rng(0).random((300, 4)), 4, 0)
    spent, errors = 0.0, np.empty((len(paths), runs))
    for at, path in enumerate(paths):
        x, classes = data.labelled(path)
        x, k, started = data.min_max(x), classes.nunique(), time.perf_counter()
        found = [fit(x, k, seed) for seed in range(runs)]
        spent += time.perf_counter() - started
        errors[at] = [sse(x, centers) for centers in found]
    return spent, errors


def true_clusters(bench: Bench) -> str:
    rows = []
    for path in public_sets("sipu")[: 1 if bench.toy else None]:
        x, classes = data.labelled(path)
        truth = pd.DataFrame(x).groupby(classes).mean().to_numpy()
        k = len(truth)
        missed = [
            _centroid_index(dkmeans.KMeans(k, refine=refine).fit(x).cluster_centers_, truth)
            for refine in (False, True)
        ]
        suggested = dkmeans.sweep(x, range(max(2, k - 20), k + 11)).suggested_k
        costliest = max(dkmeans.KMeans(k).fit(x).n_passes_ for k in range(2, 21))
        passes = dkmeans.sweep(x, range(2, 21)).n_passes
        rows.append([path.stem, k, *missed, suggested, f"{passes} / {costliest}"])
    passes = "Passes: sweep of 2 to 20 / its costliest fit"
    return table(["Set", "True K", "Clusters not found", "With `refine=True`", "Suggested K", passes], rows)


def _centroid_index(found: np.ndarray, truth: np.ndarray) -> int:
    """Fränti's: map each centre to its nearest in the other set, and count those that nothing maps to."""
    distances = cdist(found, truth)
    return max(
        len(truth) - len(set(distances.argmin(axis=1))), len(found) - len(set(distances.argmin(axis=0)))
    )
