"""Wide rows and many clusters, on real sets."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import data, picture
from benchmarks.blas import fresh_peer
from benchmarks.contenders import Result, available, ours
from benchmarks.harness import Bench, fresh, sse, timed
from benchmarks.pages import comparison, megabytes, seconds, table
from benchmarks.wide_sets import path_of

_PEERS = ("e-means", "superkmeans", "superkmeans, flat with sq8")
# The one setting that is to reach the SSE of SuperKMeans' default on every set, in less time.
_QUICK: dict[str, Any] = {"max_iter": 1}
_QUICK_NAME = f"MiniBatchKMeans({', '.join(f'{name}={value:_}' for name, value in _QUICK.items())})"
_RIVALS = {"e-means": "MiniBatchKMeans", "superkmeans": _QUICK_NAME}
_OURS: dict[str, dict[str, Any]] = {
    "MiniBatchKMeans": {"estimator": "MiniBatchKMeans"},
    _QUICK_NAME: {"estimator": "MiniBatchKMeans", **_QUICK},
    "KMeans": {},
}


def default_fits(bench: Bench) -> str:
    rows, duels, points = [], [], {}
    for name, k in data.WIDE_FITS[:1] if bench.toy else data.WIDE_FITS:
        if not bench.wants(name):
            continue
        x, k = np.load(path := path_of(name, bench)), bench.clusters(k)
        results = {one: fresh(ours, path, k, bench.toy, **_OURS[one]) for one in filter(bench.wants, _OURS)}
        results |= {
            one: fresh_peer(one, path, k, bench.toy) for one in filter(available, _PEERS) if bench.wants(one)
        }
        errors, title = {one: sse(x, result.centers) for one, result in results.items()}, f"{name}, K={k:,}"
        points[title] = {one: (results[one].seconds, errors[one] / min(errors.values())) for one in results}
        for at, (one, result) in enumerate(results.items()):
            times = seconds(result.seconds), seconds(result.facts.get("labelling"))
            speed, error = (
                result.seconds / results["MiniBatchKMeans"].seconds,
                errors[one] / errors["MiniBatchKMeans"],
            )
            rows.append(
                [
                    title * (not at),
                    f"`{one}`" if one in _OURS else one,
                    *times,
                    f"{speed:.2f}",
                    f"{error:.4f}",
                ]
            )
        for theirs, mine in _RIVALS.items():
            if theirs in results and mine in results:
                speed, error = results[theirs].seconds / results[mine].seconds, errors[mine] / errors[theirs]
                duels.append([title, f"`{mine}`", theirs, f"**{speed:.2f}x**", f"{error:.4f}"])
    if bench.draws:
        picture.draw(points)
    fits = table(["Data", "Fit", "Time", "Of which labelling", "Time / the first", "SSE / the first"], rows)
    return f"{fits}\n\n{table(['Data', 'Ours', 'Peer', 'Its time / ours', 'Our SSE / its'], duels)}"


def many_clusters(bench: Bench, n_rows: int = 400_000, against_all: bool = True) -> str:
    n, k, limit = bench.rows(n_rows), bench.clusters(32_768), "4GB"
    x = data.mixture(n, 256, k)
    path, tenth = data.as_zarr(x, bench.folder), data.as_npy(x[: n // 10], bench.folder)
    del x
    settings = {"estimator": "MiniBatchKMeans", "memory_limit": limit}
    mine = fresh(ours, path, k, bench.toy, labels=str(bench.folder / "labels.zarr"), **settings)
    one_pass = fresh(_predict, tenth, mine.centers, True, "dkmeans") * 10
    rows = [
        comparison(
            "Fitted and labelled / one exact labelling pass, timed on a tenth", mine.seconds, one_pass
        ),
        comparison("Peak resident memory / the limit", mine.facts["peak"], 4e9, megabytes),
    ]
    if against_all:
        error = mine.facts["sse"] / fresh(_scoring_all, path, k, bench.toy, **settings).facts["sse"]
        rows.append(["`inertia_` / that of scoring every centre in every step", "", f"**{error:.4f}**"])
    return table([data.shape_name(n, 256, k), "Measured", "Ratio"], rows)


def _scoring_all(*arguments: Any, **settings: Any) -> Result:
    from dkmeans.algorithms import thresholds

    with mock.patch.object(thresholds, "FOR_PASSES", replace(thresholds.FOR_PASSES, most_scored=1 << 30)):
        return ours(*arguments, **settings)


def large_k(bench: Bench) -> str:
    x, k = np.load(path := path_of("text256", bench)), bench.clusters(4096)
    start, rows = data.some_rows(x, k), []
    mine = fresh(ours, path, k, bench.toy, init=start, max_iter=20, tol=0)
    predict = partial(fresh, _predict, path, mine.centers, bench.toy)
    if available("faiss"):
        theirs = fresh_peer("faiss", path, k, bench.toy, start, 20)
        assert abs(sse(x, theirs.centers) / sse(x, mine.centers) - 1) < 0.01
        rows.append(
            comparison("20 of Lloyd's iterations from one start: faiss / ours", theirs.seconds, mine.seconds)
        )
        rows.append(comparison("faiss's `assign` / `predict`", theirs.facts["labelling"], predict("dkmeans")))
    one_row = (predict(module, n_rows=1) for module in ("dkmeans", "sklearn.cluster"))
    rows.append(comparison("`predict` of one row: ours / scikit-learn's", *one_row))
    stored = partial(fresh, ours, {"source": path}, k, bench.toy)
    roomy, tight = stored(), stored(memory_limit=max(x.nbytes, 10**7))
    assert tight.facts["fingerprint"] == roomy.facts["fingerprint"]
    name = "A default fit from a file: `memory_limit` of the rows' size / room for all"
    rows.append(comparison(name, tight.seconds, roomy.seconds))
    return table([f"text256, K={k:,}", "Measured", "Ratio"], rows)


def _predict(path: str, centers: np.ndarray, toy: bool, module: str, n_rows: int | None = None) -> float:
    import importlib

    x = np.load(path)[:n_rows]
    centers, repeats = centers.astype(x.dtype), 1 if n_rows is None else 100
    model = importlib.import_module(module).KMeans(len(centers), init=centers, max_iter=1).fit(centers)
    model.predict(x[:100])
    return timed(lambda: [model.predict(x) for _ in range(repeats)], toy)[0] / repeats


def growth(bench: Bench) -> str:
    """The first iterations, in which bounds spare the least."""
    x, rows = np.load(path := path_of("text256", bench)), []
    for k in (16, 64) if bench.toy else (4096, 16_384, 65_536):
        settings = {"init": data.some_rows(x, k), "max_iter": 3, "tol": 0, "memory_limit": "4GB"}
        facts = fresh(ours, {"source": path}, k, bench.toy, **settings).facts
        each = facts["pass_seconds"]
        rows.append([f"{k:,}", seconds(each), seconds(1000 * each / k), megabytes(facts["peak"])])
    return table(["K", "An iteration", "For 1,000 clusters", "Peak resident memory"], rows)


def files(bench: Bench) -> str:
    rows, k = [], bench.clusters(2000)
    generated = data.as_npy(data.mixture(bench.rows(100_000), 384, k), bench.folder)
    for name, path in {"100k x 384": generated, "fashion": path_of("fashion", bench)}.items():
        fits = (fresh(ours, path, k, bench.toy, checkpoint=place) for place in (bench.folder / name, None))
        title = f"A default fit of {name}, K={k:,}: with a checkpoint / without"
        rows.append(comparison(title, *(fit.seconds for fit in fits)))
    rows += fresh(_models, path_of("text256", bench), bench.clusters(16_384), bench.folder, bench.toy)
    return table(["Comparison", "Measured", "Ratio"], rows)


def _models(path: str, k: int, folder: Path, toy: bool) -> list[list[str]]:
    import dkmeans

    model, ours, theirs = (
        dkmeans.KMeans(k, max_iter=0).fit(np.load(path)),
        folder / "ours.npz",
        folder / "np.npz",
    )

    def arrays(file: Path) -> dict[str, np.ndarray]:
        with np.load(file) as archive:
            return dict(archive)

    saving, same = timed(lambda: model.save(ours), toy)[0], arrays(ours)
    plain = timed(lambda: np.savez(theirs, **same), toy)[0]
    os.sync()
    loading = (timed(load, toy)[0] for load in (lambda: dkmeans.load(ours), lambda: arrays(theirs)))
    return [
        comparison(f"text256, K={k:,}, with its tree: `save` as .npz / `numpy.savez`", saving, plain),
        comparison("The same: `load` / `numpy.load`", *loading),
        comparison(
            "The same: the file / the centres", ours.stat().st_size, model.cluster_centers_.nbytes, megabytes
        ),
    ]
