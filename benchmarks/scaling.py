"""How time changes with memory, cores and rows, and what a small fit costs."""

from __future__ import annotations

import subprocess
import sys

from benchmarks import data
from benchmarks.contenders import Result, ours
from benchmarks.harness import Bench, fresh, timed
from benchmarks.pages import against, seconds, table

_DEPENDENCIES = "dask.array, distributed, numba, numpy, pandas, pyarrow.parquet, sklearn.cluster, zarr"


def scaling(bench: Bench) -> str:
    x, k = data.mixture(bench.rows(8_000_000), 16, 32), 32
    path = data.as_zarr(x, bench.folder)
    roomy = fresh(ours, path, k, bench.toy, threads=2)

    def same_fit(**settings: object) -> Result:
        result = fresh(ours, path, k, bench.toy, **settings)
        assert result.facts["fingerprint"] == roomy.facts["fingerprint"]
        return result

    def row(name: str, first: float, second: float, target: float, at_least: bool) -> list[str]:
        return [
            name,
            f"{seconds(first)} / {seconds(second)}",
            against(first / second, target, at_least, "{:.2f}x"),
        ]

    tight = same_fit(threads=2, memory_limit=max(x.nbytes // 5, 10_000_000))
    scans = tight.facts["lloyd_scans"]
    rows = [
        row("`memory_limit` of a fifth of the rows / room for all", tight.seconds, roomy.seconds, 3, False),
        [
            "The same: Lloyd's scans / iterations",
            f"{scans} / {tight.n_iter}",
            against(scans / tight.n_iter, 0.5, False, "{:.2f}"),
        ],
        row("One thread / two", same_fit(threads=1).seconds, roomy.seconds, 1.7, True),
    ]
    if not bench.toy:
        rows.append(
            row(
                "One worker process / two",
                same_fit(workers=1).seconds,
                same_fit(workers=2).seconds,
                1.6,
                True,
            )
        )

    limit = max(x.nbytes // 5, 10_000_000)
    few, many = (
        fresh(
            ours,
            data.as_zarr(x[: len(x) // 2], bench.folder, copies),
            k,
            bench.toy,
            max_iter=5,
            memory_limit=limit,
        )
        for copies in (1, 10)
    )
    per_pass = (result.seconds / result.facts["n_passes"] for result in (many, few))
    rows.append(row("Time per pass under that limit: 40M rows / 4M", *per_pass, 11, False))
    peaks = many.facts["peak"], few.facts["peak"]
    rows.append(
        [
            "The same: peak memory",
            " / ".join(f"{peak / 1e6:.0f} MB" for peak in peaks),
            f"**{peaks[0] / peaks[1]:.2f}x**",
        ]
    )

    small = data.as_parquet(x[:1000], bench.folder)
    shell = (
        _command(bench, "-m", "dkmeans", "fit", small, "-k", "8"),
        _command(bench, "-c", f"import {_DEPENDENCIES}"),
    )
    rows.append(row("`dkmeans fit` on 1,000 rows / importing the dependencies", *shell, 1.5, False))
    rows.append(
        row(
            "A warm fit of Iris / scikit-learn's",
            *(fresh(_iris, name, bench.toy) for name in ("dkmeans", "sklearn.cluster")),
            3,
            False,
        )
    )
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
