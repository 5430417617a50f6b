"""Several centres for each row against `predict`, and the first answer of a fresh process."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import data, wide_sets
from benchmarks.harness import ROOT, Bench, timed
from benchmarks.pages import megabytes, seconds, table

_N_NEAREST, _N_CHECKED = 8, 500
_WIDE = [("text256", 256), ("text256", 4096), ("fashion", 100), ("fashion", 1024)]
_SERVICE = """
import json, sys, time
started = time.perf_counter()
import dkmeans, numpy as np
model, rows = dkmeans.load(sys.argv[1]), np.load(sys.argv[2])
times = [time.perf_counter() - started]
for _ in range(20):
    started = time.perf_counter()
    labels = model.predict(rows)
    times.append(time.perf_counter() - started)
has_dask = "dask" in sys.modules or "distributed" in sys.modules
from benchmarks.harness import peak_bytes
print(json.dumps([labels.tolist(), *times[:2], min(times[2:]), has_dask, peak_bytes()]))
"""


def serving(bench: Bench) -> str:
    several, fresh = [], []
    for name, x, model in _models(bench):
        several.append([name, *_several_centers(x, model, bench)])
        if name.startswith("text256") and not (bench.toy and fresh):
            fresh.append([name, *_fresh_process(x, model, bench)])
    heading = ["Data", "`predict`", f"`nearest_centers(data, {_N_NEAREST})`", "Ratio", "Exact"]
    steps = ["Model", "Import and `load`", "First `predict` of 3 rows", "Later ones"]
    return "\n\n".join(
        [table(heading, several), table([*steps, "Kernels compiled", "Dask", "Peak resident memory"], fresh)]
    )


def _models(bench: Bench) -> Iterator[tuple[str, Any, Any]]:
    """Yield a name, rows, and a model that has taken a few iterations on them."""
    from dkmeans import KMeans

    def dense() -> Iterator[data.Case]:
        for name, k in _WIDE[:1] if bench.toy else _WIDE:
            x = np.load(wide_sets.path_of(name, bench))
            yield f"{name}, {data.shape_name(*x.shape, k := bench.clusters(k))}", x, k
        yield from data.real_cases(bench)

    for name, x, k in dense():
        yield name, x, KMeans(k, init=data.some_rows(x, k), max_iter=5).fit(x)
    x = sp.load_npz(wide_sets.sparse_path_of("tfidf", bench))
    for metric in "euclidean", "cosine":
        model = KMeans(k := bench.clusters(100), metric=metric, missing="skip", max_iter=5).fit(x)
        yield f"tfidf, sparse, {metric}, K={k}", x, model


def _several_centers(x: Any, model: Any, bench: Bench) -> list[str]:
    one, labels = timed(lambda: model.predict(x), bench.toy)
    several, (nearest, distances) = timed(lambda: model.nearest_centers(x, _N_NEAREST), bench.toy)
    some = np.flatnonzero(labels >= 0)[:: -(-len(labels) // _N_CHECKED)]
    everything = model.transform(x[some])
    is_exact = (
        np.array_equal(nearest[:, 0], labels)
        and np.array_equal(np.take_along_axis(everything, nearest[some], 1), distances[some])
        and np.allclose(np.sort(everything)[:, :_N_NEAREST], distances[some], rtol=1e-9, atol=0)
    )
    return [seconds(one), seconds(several), f"**{several / one:.2f}x**", "yes" if is_exact else "NO"]


def _fresh_process(x: np.ndarray, model: Any, bench: Bench) -> list[str]:
    model.save(saved := bench.folder / "model.npz")
    np.save(rows := bench.folder / "request.npy", x[:3])
    caches = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(cache := bench.folder / "kernels"))
    command = [sys.executable, "-c", _SERVICE, str(saved), str(rows)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | caches)
    labels, *times, has_dask, peak = json.loads(output)
    assert labels == model.labels_[:3].tolist()
    n_compiled = len(list(cache.rglob("*.nbc")))
    return [
        *map(seconds, times),
        str(n_compiled),
        "imported" if has_dask else "not imported",
        megabytes(peak),
    ]
