"""How good one refined run is, and how well a sweep finds K, on the public sets."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import dkmeans
from benchmarks import data
from benchmarks.harness import Bench, fresh, sse
from benchmarks.pages import against, seconds, table

NO_DATA = "Not run: DKMEANS_DATA is not set."


def restarts(bench: Bench) -> str:
    if not (paths := data.public_sets("uci")[7:8] if bench.toy else data.public_sets("uci")):
        return NO_DATA
    recorded = pd.read_csv(paths[0].with_name("restarts.csv")).set_index("set").best_of_100
    best = recorded[[int(path.name[:2]) for path in paths]].to_numpy()
    peer_time, peer = fresh(_errors, paths, "scikit-learn", 3 if bench.toy else 100)
    rows = [
        [
            "scikit-learn, one run on average",
            f"{(peer.mean(axis=1) / best).mean():.4f}",
            f"{(peer.mean(axis=1) / best).max():.4f}",
            seconds(peer_time / peer.shape[1]),
        ],
        [
            "scikit-learn, best of 100",
            f"{(peer.min(axis=1) / best).mean():.4f}",
            f"{(peer.min(axis=1) / best).max():.4f}",
            seconds(peer_time),
        ],
    ]
    spent, errors = fresh(_errors, paths, "plain", 1)
    rows.append(
        [
            "dkmeans",
            f"{(errors[:, 0] / best).mean():.4f}",
            f"{(errors[:, 0] / best).max():.4f}",
            seconds(spent),
        ]
    )
    spent, errors = fresh(_errors, paths, "refined", 1)
    ratios = errors[:, 0] / best
    share = f"{seconds(spent)}, {against(spent / peer_time, 0.2, False, '{:.0%}')} of the 100 runs"
    rows.append(
        [
            "dkmeans, `refine=True`",
            against(ratios.mean(), 1, False, "{:.4f}"),
            against(ratios.max(), 1.003, False, "{:.4f}"),
            share,
        ]
    )
    return table(
        ["Fit", "SSE / best of 100, mean of the sets", "On the worst set", "Time for all sets"], rows
    )


def _errors(paths: list[Path], name: str, runs: int) -> tuple[float, np.ndarray]:
    from sklearn.cluster import KMeans

    def fit(x: np.ndarray, k: int, seed: int) -> np.ndarray:
        if name == "scikit-learn":
            return KMeans(k, n_init=1, tol=1e-6, random_state=seed).fit(x).cluster_centers_
        return dkmeans.KMeans(k, refine=name == "refined").fit(x).cluster_centers_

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
    for path in data.public_sets("sipu")[: 1 if bench.toy else None]:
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
        rows.append(
            [
                path.stem,
                k,
                missed[0],
                against(missed[1], 0, False, "{}"),
                suggested,
                f"{passes} / {costliest}: {against(passes / costliest, 2, False)}",
            ]
        )
    heading = [
        "Set",
        "True K",
        "Clusters missed",
        "With `refine=True`",
        "Suggested K",
        "Passes: sweep of 2 to 20 / its costliest fit",
    ]
    return table(heading, rows) if rows else NO_DATA


def _centroid_index(found: np.ndarray, truth: np.ndarray) -> int:
    """Fränti's: map each centre to its nearest in the other set, and count those that nothing maps to."""
    distances = cdist(found, truth)
    return max(
        len(truth) - len(set(distances.argmin(axis=1))), len(found) - len(set(distances.argmin(axis=0)))
    )
