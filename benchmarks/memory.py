"""Peak resident memory of a whole fit with its labels, against the limit."""

from __future__ import annotations

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from dask.system import CPU_COUNT

from benchmarks import data
from benchmarks.contenders import ours
from benchmarks.harness import Bench, fresh
from benchmarks.pages import megabytes, seconds, table

_HEADING = ["Data", "Limit", "Time", "Iterations", "Passes", "Read from the source", "Peak resident memory"]


def memory(bench: Bench) -> str:
    path = data.as_zarr(x := data.mixture(bench.rows(8_000_000), 16, 32), bench.folder, copies=4)
    rows = [_fit(bench, "2 GB Zarr, 32M x 16, K=32", path, 32, max(4 * x.nbytes // 8, 10**7))]
    x = data.mixture(bench.rows(326_000), 768, 32)
    column = pa.FixedSizeListArray.from_arrays(x.ravel(), 768)
    pq.write_table(
        pa.table({"embedding": column}), file := bench.folder / "embeddings.parquet", row_group_size=len(x)
    )
    rows.append(_fit(bench, "768-float embeddings in one 1 GB row group, K=32", str(file), 32, 500_000_000))
    cube = {"source": _cube(bench), "feature_dim": 0}
    rows.append(_fit(bench, "2 GB cube in 100 chunks of one time step, K=8", cube, 8, 500_000_000))
    return table(_HEADING, rows)


def beyond_memory(bench: Bench) -> str:
    """Values are rounded to eighths, so that the store compresses. The scratch file takes its full size."""
    n, path = bench.rows(262_144), str(bench.folder / "huge.zarr")
    n_chunks = 8 if bench.toy else int(max(30e9, 1.2 * psutil.virtual_memory().total) // (64 * n)) + 1
    store = zarr.create_array(path, shape=(n_chunks * n, 16), dtype="float32", chunks=(n, 16))

    def write(chunk: int) -> None:
        store[chunk * n : (chunk + 1) * n] = np.round(8 * data.mixture(n, 16, 32, draw=chunk)) / 8

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(write, range(n_chunks)))
    name = f"{store.nbytes / 1e9:.0f} GB Zarr, {data.shape_name(*store.shape, 32)}"
    settings = {"refine": True, "sample_size": bench.rows(100_000)}
    return table(_HEADING, [_fit(bench, name, path, 32, 2_000_000_000, **settings)])


def _fit(bench: Bench, name: str, source: Any, k: int, limit: int, **arguments: Any) -> list[object]:
    labels = bench.folder / "labels.zarr"
    result = fresh(ours, source, k, bench.toy, memory_limit=limit, labels=str(labels), **arguments)
    shutil.rmtree(labels)
    facts = result.facts
    sizes = f"{facts['bytes_read'] / 1e9:.1f} GB", f"**{megabytes(facts['peak'])}**"
    return [name, megabytes(limit), seconds(result.seconds), result.n_iter, facts["n_passes"], *sizes]


def _cube(bench: Bench) -> str:
    """Time x y x x, where each cell follows one of 24 seasonal curves, with noise."""
    rng, shape = np.random.default_rng(0), (50, 40) if bench.toy else (2500, 2000)
    path, kinds = Path(bench.folder, "cube.zarr"), rng.integers(24, size=shape)
    cube = zarr.create_array(path, shape=(100, *shape), dtype="float32", chunks=(1, *shape))
    phases, heights = rng.uniform(0, 6, 24), rng.uniform(0.2, 1, 24)
    for step in range(100):
        cube[step] = (heights * np.sin(step / 8 + phases)).astype(np.float32)[kinds] + rng.standard_normal(
            shape, np.float32
        )
    return str(path)
