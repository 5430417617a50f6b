"""Each function runs in a process of its own, warms up on a few rows, and times one kind of fit."""

from __future__ import annotations

import logging
import shutil
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import installed, peak_bytes, timed

_MODULES = {"intelex": "sklearnex", "faiss": "faiss", "e-means": "faiss", "dask-ml": "dask_ml"}
_MODULES |= {"superkmeans": "superkmeans"}


@dataclass
class Result:
    seconds: float
    centers: np.ndarray
    n_iter: int = 0
    facts: dict[str, Any] = field(default_factory=dict)


def available(peer: str) -> bool:
    return installed(_MODULES.get(peer.partition(",")[0], "sklearn"))


def ours(
    data: Any,
    k: int,
    toy: bool,
    *,
    estimator: str = "KMeans",
    workers: int = 0,
    threads: int | None = None,
    labels: str | None = None,
    **arguments: Any,
) -> Result:
    """An .npy file is loaded first, as for the peers. Any other `data` is read within the timed fit."""
    import dask

    import dkmeans
    from dkmeans.engine.rows import Rows

    facts: dict[str, Any] = {}
    close, events = Rows.__exit__, []

    def record(rows: Rows, *error: object) -> None:
        if rows.plan.needs.reread:
            facts.update(n_distances=rows.n_distances, bytes_read=rows.bytes_read)
        close(rows, *error)

    def fit(data: Any) -> Any:
        events.clear()
        if arguments.get("checkpoint"):
            shutil.rmtree(arguments["checkpoint"], ignore_errors=True)
        kind = getattr(dkmeans, estimator)
        return kind(k, progress=lambda event: events.append((time.perf_counter(), event)), **arguments).fit(
            data
        )

    if isinstance(data, dict):
        data = dkmeans.open_dataset(**data)
    elif data.endswith(".npy"):
        data = np.load(data)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Rows, "__exit__", record))
        stack.enter_context(dask.config.set(num_workers=threads))
        if workers:
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
            client = stack.enter_context(Client(n_workers=workers, threads_per_worker=1, **local))
        source = dkmeans.open_dataset(data)._source(quiet=True)
        warm_up = _ours_warm_up(
            source.dtype, source.n_features, k, bool(arguments.get("sample_size")), estimator
        )
        warm_up()
        if workers:
            client.run(warm_up)

        def work() -> Any:
            model = fit(data)
            if labels:
                model.write_labels(data, labels, overwrite=True)
            return model

        seconds, model = timed(work, toy or labels is not None)
    lloyd = [(at, event.n_passes) for at, event in events if event.phase == "lloyd" and event.fraction == 1]
    facts |= {
        "sse": model.inertia_,
        "n_passes": model.n_passes_,
        "fingerprint": model.fingerprint_,
        "peak": peak_bytes(),
    }
    if lloyd:  # the first assignment is always a scan, and the last one only labels
        facts["lloyd_scans"] = lloyd[min(model.n_iter_, len(lloyd)) - 1][1] - lloyd[0][1] + 1
        facts["pass_seconds"] = (lloyd[-1][0] - lloyd[0][0]) / max(1, len(lloyd) - 1)
    return Result(seconds, model.cluster_centers_, getattr(model, "n_iter_", 0), facts)


def _ours_warm_up(dtype: Any, n_columns: int, k: int, samples: bool, estimator: str) -> Callable[[], None]:
    def warm_up() -> None:
        import dkmeans

        x = (50 * np.random.default_rng(0).random((3000, n_columns))).astype(dtype)
        dkmeans.KMeans(min(k, 300), max_iter=3).fit(x)
        if estimator == "MiniBatchKMeans":
            dkmeans.MiniBatchKMeans(min(k, 300), init="first", max_iter=2).fit(
                np.vstack([x + at for at in range(6)])
            )
            dkmeans.MiniBatchKMeans(min(k, 300), max_iter=0).fit(x)
        dkmeans.KMeans(4, max_iter=2, refine=samples, sample_size=500 if samples else None).fit(x[:, :8])

    return warm_up


def peer(name: str, path: str, k: int, toy: bool, start: np.ndarray | None = None, n_iter: int = 0) -> Result:
    """From `start` for `n_iter` iterations, or else with the peer's defaults."""
    warnings.simplefilter("ignore")
    fit = _PEERS[name]
    few = np.random.default_rng(0).random((2000, 64), np.float32)
    fit(name, few, 4, None if start is None else few[:4], 2)
    x = np.load(path) if path.endswith(".npy") else path
    seconds, (centers, n_iter) = timed(lambda: fit(name, x, k, start, n_iter), toy)
    result = Result(seconds, np.asarray(centers), n_iter)
    if label := _LABELLERS.get(name.partition(",")[0]):  # the others' fits return exact labels
        result.facts["labelling"] = timed(lambda: label(x, result.centers), toy)[0]
        result.seconds += result.facts["labelling"]
    return result


def trial_seconds(names: list[str]) -> list[float]:
    """Each peer's CPU time for a small fit on one thread, which other work on the machine disturbs least."""
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    x = np.random.default_rng(0).random((4096, 256), np.float32)

    def cpu_seconds(name: str) -> float:
        with threadpool_limits(1):
            started = time.thread_time()
            centers, _ = _PEERS[name](name, x, 256, x[:256], 5)
            if label := _LABELLERS.get(name):
                label(x, centers)
            return time.thread_time() - started

    # The first run loads the library, whose threads can be limited only then.
    return [min([cpu_seconds(name) for _ in range(4)][1:]) for name in names]


def _settings(start: np.ndarray | None, n_iter: int) -> dict[str, Any]:
    return (
        {"random_state": 0} if start is None else {"init": start, "n_init": 1, "max_iter": n_iter, "tol": 0}
    )


def _scikit_learn(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    if name == "intelex":
        from sklearnex.cluster import KMeans
    else:
        from sklearn.cluster import KMeans
    model = KMeans(k, algorithm="elkan" if name == "Elkan" else "lloyd", **_settings(start, n_iter)).fit(x)
    return model.cluster_centers_, model.n_iter_


def _plus_plus(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    from sklearn.cluster import kmeans_plusplus

    return kmeans_plusplus(x, k, random_state=0)[0], 0


def _faiss(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    import faiss

    model = faiss.Kmeans(
        x.shape[1], k, niter=n_iter, max_points_per_centroid=len(x), min_points_per_centroid=1
    )
    model.train(x, init_centroids=start)
    return model.centroids, n_iter


def _e_means(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    from faiss.contrib.e_means import NumpyEmeans

    return NumpyEmeans(x.shape[1], k).train(x)[0], 0


def _faiss_labels(x: np.ndarray, centers: np.ndarray) -> Any:
    """What `faiss.Kmeans.assign` does."""
    import faiss

    index = faiss.IndexFlatL2(x.shape[1])
    index.add(centers)
    return index.search(x, 1)


def _super(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    from superkmeans import SuperKMeans

    flat = {"hierarchical": False, "quantizer": "sq8"} if "flat" in name else {}
    return SuperKMeans(k, x.shape[1], **flat).train(x), 0


def _super_labels(x: np.ndarray, centers: np.ndarray) -> Any:
    from superkmeans import SuperKMeans

    return SuperKMeans(*centers.shape).assign(x, centers)


def _dask_ml(name: str, x: Any, k: int, start: Any, n_iter: int) -> tuple[np.ndarray, int]:
    import dask.array as da
    import dask.dataframe as dd
    from dask.system import CPU_COUNT
    from dask_ml.cluster import KMeans

    if not isinstance(x, str):
        rows = da.from_array(x, chunks=(-(-len(x) // (4 * CPU_COUNT)), -1), name=False)
    elif x.endswith(".zarr"):
        rows = da.from_zarr(x)
        rows = rows.rechunk((-(-len(rows) // (4 * CPU_COUNT)), -1))
    else:
        rows = dd.read_parquet(x, split_row_groups=True).to_dask_array(lengths=True)
    model = KMeans(k, **_settings(start, n_iter)).fit(rows.persist())  # or it would read the store each time
    return model.cluster_centers_, model.n_iter_


_PEERS = {
    "scikit-learn": _scikit_learn,
    "Elkan": _scikit_learn,
    "intelex": _scikit_learn,
    "k-means++": _plus_plus,
    "faiss": _faiss,
    "e-means": _e_means,
    "superkmeans": _super,
    "superkmeans, flat with sq8": _super,
    "dask-ml": _dask_ml,
}
_LABELLERS = {"faiss": _faiss_labels, "e-means": _faiss_labels, "superkmeans": _super_labels}
