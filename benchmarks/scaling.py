"""How time changes with memory, cores and rows, and what a small fit costs."""

from __future__ import annotations

import subprocess
import sys

from benchmarks import data
from benchmarks.contenders import Result, ours
from benchmarks.harness import Bench, fresh, timed
from benchmarks.pages import comparison, megabytes, table

_DEPENDENCIES = "dask.array, distributed, numba, numpy, pandas, pyarrow.parquet, sklearn.cluster, zarr"


def scaling(bench: Bench) -> str:
    x, k = data.mixture(bench.rows(8_000_000), 16, 32), 32
    path = data.as_zarr(x, bench.folder)
    roomy = fresh(ours, path, k, bench.toy, threads=2)

    def same_fit(**settings: object) -> Result:
        result = fresh(ours, path, k, bench.toy, **settings)
        assert result.facts["fingerprint"] == roomy.facts["fingerprint"]
        return result

    limit = max(x.nbytes // 5, 10_000_000)
    tight = same_fit(threads=2, memory_limit=limit)
    rows = [
        comparison("`memory_limit` of a fifth of the rows / room for all", tight.seconds, roomy.seconds),
        comparison("The same: Lloyd's scans / iterations", tight.facts["lloyd_scans"], tight.n_iter, str),
        comparison("One thread / two", same_fit(threads=1).seconds, roomy.seconds),
    ]
    if not bench.toy:
        rows.append(comparison("One worker process / two", *(same_fit(workers=n).seconds for n in (1, 2))))

    stores = (data.as_zarr(x[: len(x) // 2], bench.folder, copies) for copies in (10, 1))
    fits = [fresh(ours, store, k, bench.toy, max_iter=5, memory_limit=limit) for store in stores]
    per_pass = (fit.seconds / fit.facts["n_passes"] for fit in fits)
    rows.append(comparison("Time per pass under that limit: 40M rows / 4M", *per_pass))
    rows.append(comparison("The same: peak memory", *(fit.facts["peak"] for fit in fits), megabytes))

    shell = _command(bench, "-m", "dkmeans", "fit", data.as_parquet(x[:1000], bench.folder), "-k", "8")
    importing = _command(bench, "-c", f"import {_DEPENDENCIES}")
    rows.append(comparison("`dkmeans fit` on 1,000 rows / importing the dependencies", shell, importing))
    iris = (fresh(_iris, name, bench.toy) for name in ("dkmeans", "sklearn.cluster"))
    rows.append(comparison("A warm fit of Iris / scikit-learn's", *iris))
    return table(["Comparison", "Measured", "Ratio"], rows)


def _command(bench: Bench, *arguments: str) -> float:
    return timed(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), bench.toy
    )[0]


def _iris(module: str, toy: bool) -> float:
    import importlib

    from sklearn.datasets import load_iris

    x, model = load_iris().data, importlib.import_module(module).KMeans(3, random_state=0)
    model.fit(x)
    return timed(lambda: [model.fit(x) for _ in range(100)], toy)[0] / 100
