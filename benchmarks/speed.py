"""Speed against the peers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks import data, machine
from benchmarks.contenders import Result, available, ours, peer
from benchmarks.harness import Bench, fresh, sse
from benchmarks.pages import against, seconds, table

_LLOYD_PEERS = ("scikit-learn", "Elkan", "intelex", "faiss", "dask-ml")
_ITERATIONS, _DASK_ML_ITERATIONS = 50, 3
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}


def _lloyd_cases(bench: Bench) -> Iterator[tuple[str, np.ndarray, int, float | None]]:
    for n, d, k, target in data.SHAPES[:1] if bench.toy else data.SHAPES:
        yield data.shape_name(n := bench.rows(n, k), d, k), data.mixture(n, d, k), k, target
    if not bench.toy:
        x = data.photographs()
        yield f"Photographs, {data.shape_name(*x.shape, 64)}", x, 64, None
        for path in data.public_sets("uci"):
            if (name := path.stem[3:].title()) in ("Isolet", "Letter"):
                x, classes = data.labelled(path)
                yield f"{name}, {data.shape_name(*x.shape, k := classes.nunique())}", data.min_max(x), k, None


def lloyd(bench: Bench) -> str:
    times, work = [], []
    for name, values, k, target in _lloyd_cases(bench):
        for dtype in ("float32",) if bench.toy else ("float32", "float64"):
            path = data.as_npy(x := values.astype(dtype), bench.folder)
            rows = np.unique(x[np.random.default_rng(0).choice(len(x), 4 * k, replace=False)], axis=0)
            start = np.random.default_rng(0).permutation(rows)[:k]
            settings = {"init": start, "max_iter": _ITERATIONS, "tol": 0}
            mine, peers = fresh(ours, path, k, bench.toy, **settings), _lloyd_peers(bench, path, x, start)
            fastest = min(peers.values(), key=lambda result: result.seconds)
            ratio = fastest.seconds / mine.seconds
            cells = [seconds(peers[one].seconds if one in peers else None) for one in _LLOYD_PEERS]
            times.append(
                [
                    name,
                    dtype,
                    seconds(mine.seconds),
                    *cells,
                    against(ratio, target, True) if target else f"**{ratio:.1f}x**",
                ]
            )

            narrow = None
            if machine.has_avx512() and not bench.toy:
                narrow = fresh(ours, path, k, bench.toy, env=_AVX2, **settings)
                assert narrow.facts["fingerprint"] == mine.facts["fingerprint"]
            evaluated, scans = mine.facts["n_distances"], mine.n_iter + 1
            flops, speed = 2 * x.shape[1] * evaluated / mine.seconds, x.nbytes * scans / mine.seconds
            work.append(
                [
                    name,
                    dtype,
                    f"{sse(x, mine.centers) / sse(x, fastest.centers):.5f}",
                    f"{mine.n_iter} / {fastest.n_iter}",
                    f"{evaluated / (len(x) * k * scans):.0%}",
                    f"{flops / machine.blas_flops('float32', bench.toy):.0%}",
                    f"{speed / machine.memory_speed(bench.toy):.0%}",
                    seconds(narrow and narrow.seconds),
                ]
            )
    details = [
        "SSE / fastest peer's",
        "Iterations, ours / its",
        "Distances evaluated",
        "Of BLAS speed",
        "Of memory speed",
    ]
    return "\n\n".join(
        [
            table(["Data", "Type", "dkmeans", *_LLOYD_PEERS, "Fastest peer / dkmeans"], times),
            table(["Data", "Type", *details, "Compiled for AVX2"], work),
        ]
    )


def _lloyd_peers(bench: Bench, path: str, x: np.ndarray, start: np.ndarray) -> dict[str, Result]:
    results = {}
    for name in filter(available, _LLOYD_PEERS):
        if name != "faiss" or x.dtype == np.float32:
            n_iter = _DASK_ML_ITERATIONS if name == "dask-ml" else _ITERATIONS
            results[name] = fresh(peer, name, path, len(start), bench.toy, start, n_iter)
            results[name].seconds *= _ITERATIONS / n_iter
    return results


def tree(bench: Bench) -> str:
    rows = []
    for n, d, k, _ in data.SHAPES[:1] if bench.toy else data.SHAPES:
        path = data.as_npy(x := data.mixture(bench.rows(n, k), d, k), bench.folder)
        mine, theirs = (
            fresh(ours, path, k, bench.toy, tree=True),
            fresh(peer, "k-means++", path, k, bench.toy),
        )
        passes = mine.facts["n_passes"]
        rows.append(
            [
                data.shape_name(len(x), d, k),
                seconds(mine.seconds),
                seconds(theirs.seconds),
                against(theirs.seconds / mine.seconds, 1, True),
                against(passes, 60, False, "{}") if k == 256 else passes,
                f"{sse(x, mine.centers) / sse(x, theirs.centers):.2f}",
            ]
        )
    return table(["Data", "Tree", "k-means++", "Ratio", "Passes", "Initial SSE / k-means++'s"], rows)


def whole_fit(bench: Bench) -> str:
    x, k = data.mixture(bench.rows(8_000_000), 16, 32), 32
    in_memory = data.as_npy(x, bench.folder)
    stores = {"Zarr": data.as_zarr(x, bench.folder), "Parquet": data.as_parquet(x, bench.folder)}
    peers = {
        f"{name}, array in memory": fresh(peer, name, in_memory, k, bench.toy)
        for name in filter(available, ("scikit-learn", "e-means"))
    }
    if available("dask-ml"):
        peers |= {
            f"dask-ml, {name}": fresh(peer, "dask-ml", path, k, bench.toy) for name, path in stores.items()
        }
    errors = {name: sse(x, result.centers) for name, result in peers.items()}
    rows = [
        [name, seconds(result.seconds), result.n_iter or "-", f"{errors[name]:,.0f}", "", ""]
        for name, result in peers.items()
    ]

    def add(name: str, result: Result, verdict: str) -> None:
        reads = f"{result.facts['n_passes']}; {result.facts['bytes_read'] / 1e6:,.0f} MB"
        rows.append(
            [
                f"dkmeans, {name}",
                seconds(result.seconds),
                result.n_iter,
                f"{sse(x, result.centers):,.0f}",
                reads,
                verdict,
            ]
        )

    for name, path in stores.items():
        mine = fresh(ours, path, k, bench.toy)
        targets = {"scikit-learn, array in memory": 3, f"dask-ml, {name}": 15}
        ratios = (
            f"{against(peers[p].seconds / mine.seconds, t, True)} {p.split(',')[0]}"
            for p, t in targets.items()
            if p in peers
        )
        add(name, mine, "; ".join(ratios))
    mine = fresh(
        ours,
        stores["Zarr"],
        k,
        bench.toy,
        refine=True,
        sample_size=bench.rows(100_000) // (2 if bench.toy else 1),
    )
    ratio = min(result.seconds for result in peers.values()) / mine.seconds
    error = against(sse(x, mine.centers) / min(errors.values()), 1, False, "{:.4f}")
    add(
        "Zarr, `refine=True, sample_size=100_000`",
        mine,
        f"{against(ratio, 3, True)} the fastest peer; SSE {error} of the best peer's",
    )
    return table(["Fit", "Time", "Iterations", "SSE", "Passes; read from the source", "Speed"], rows)
