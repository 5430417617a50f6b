"""Speed against the peers, mostly on narrow rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from benchmarks import data
from benchmarks.blas import fresh_peer
from benchmarks.contenders import Result, available, ours
from benchmarks.harness import Bench, fresh, sse
from benchmarks.pages import megabytes, seconds, table

_LLOYD_PEERS = ("scikit-learn", "Elkan", "intelex", "faiss", "dask-ml")
_ITERATIONS, _DASK_ML_ITERATIONS = 50, 3


def lloyd(cases: Callable[[Bench], Iterable[data.Case]], bench: Bench) -> str:
    rows = []
    for name, values, k in cases(bench):
        for dtype in ("float32",) if bench.toy or k > 1000 else ("float32", "float64"):
            if not bench.wants(name.partition(",")[0], dtype):
                continue
            path, start = data.as_npy(x := values.astype(dtype), bench.folder), data.some_rows(x, k)
            mine = fresh(ours, path, k, bench.toy, init=start, max_iter=_ITERATIONS, tol=0)
            peers = _lloyd_peers(bench, path, x, start)
            fastest = min(peers.values(), key=lambda result: result.seconds)
            times = [seconds(peers[one].seconds if one in peers else None) for one in _LLOYD_PEERS]
            speed, error = fastest.seconds / mine.seconds, sse(x, mine.centers) / sse(x, fastest.centers)
            evaluated = mine.facts["n_distances"] / (len(x) * k * (mine.n_iter + 1))
            ratios = f"**{speed:.1f}x**", f"{error:.4f}", f"{evaluated:.0%}"
            rows.append([name, dtype, seconds(mine.seconds), *times, *ratios])
    ratios = "Fastest peer / ours", "Our SSE / its", "Distances that we evaluate"
    return table(["Data", "Type", "dkmeans", *_LLOYD_PEERS, *ratios], rows)


def _lloyd_peers(bench: Bench, path: str, x: np.ndarray, start: np.ndarray) -> dict[str, Result]:
    results = {}
    for name in filter(available, _LLOYD_PEERS):
        if bench.wants(name) and (name != "faiss" or x.dtype == np.float32):
            n_iter = _DASK_ML_ITERATIONS if name == "dask-ml" else _ITERATIONS
            results[name] = fresh_peer(name, path, len(start), bench.toy, start, n_iter)
            results[name].seconds *= _ITERATIONS / n_iter
    return results


def tree(bench: Bench) -> str:
    rows = []
    for n, d, k in data.SHAPES[:1] if bench.toy else data.SHAPES:
        path = data.as_npy(x := data.mixture(bench.rows(n, k), d, k), bench.folder)
        mine = fresh(ours, path, k, bench.toy, estimator="DivisiveClustering")
        theirs = fresh_peer("k-means++", path, k, bench.toy)
        times = seconds(mine.seconds), seconds(theirs.seconds), f"**{theirs.seconds / mine.seconds:.1f}x**"
        error = sse(x, mine.centers) / sse(x, theirs.centers)
        rows.append([data.shape_name(len(x), d, k), *times, mine.facts["n_passes"], f"{error:.2f}"])
    return table(["Data", "Tree", "k-means++", "Ratio", "Passes", "Initial SSE / k-means++'s"], rows)


def whole_fit(bench: Bench) -> str:
    x, k = data.mixture(bench.rows(8_000_000), 16, 32), 32
    in_memory = data.as_npy(x, bench.folder)
    stores = {"Zarr": data.as_zarr(x, bench.folder), "Parquet": data.as_parquet(x, bench.folder)}
    fits = {f"`KMeans`, {name}": fresh(ours, path, k, bench.toy) for name, path in stores.items()}
    sampled = {"refine": True, "sample_size": 1000 if bench.toy else 100_000}
    fits["`KMeans`, Zarr, `refine=True, sample_size=100_000`"] = fresh(
        ours, stores["Zarr"], k, bench.toy, **sampled
    )
    fits["`MiniBatchKMeans`, Zarr"] = fresh(ours, stores["Zarr"], k, bench.toy, estimator="MiniBatchKMeans")
    for name in filter(available, ("scikit-learn", "e-means")):
        fits[f"{name}, array in memory"] = fresh_peer(name, in_memory, k, bench.toy)
    for name, path in stores.items() if available("dask-ml") else ():
        fits[f"dask-ml, {name}"] = fresh_peer("dask-ml", path, k, bench.toy)
    rows, errors = [], [sse(x, result.centers) for result in fits.values()]
    for (name, result), error in zip(fits.items(), errors, strict=True):
        ratios = f"{result.seconds / fits['`KMeans`, Zarr'].seconds:.2f}", f"{error / errors[0]:.4f}"
        facts = result.facts
        reads = f"{facts['n_passes']}; {megabytes(facts['bytes_read'])}" if "n_passes" in facts else ""
        rows.append([name, seconds(result.seconds), *ratios, result.n_iter or "-", reads])
    heading = [
        "Fit",
        "Time",
        "Time / the first",
        "SSE / the first",
        "Iterations",
        "Passes; read from the source",
    ]
    return table(heading, rows)
