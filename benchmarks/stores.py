"""Fits of data on a real S3 server, behind a proxy that delays and counts the requests."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import zarr

from benchmarks import data, seaweed
from benchmarks.harness import Bench, Unavailable, installed, new_process, peak_bytes
from benchmarks.pages import megabytes, seconds, table
from benchmarks.proxy import Proxy

_LATENCY, _K, _WIDTH = 0.05, 8, 20
_CAPTION = """\
`KMeans({k})` on SeaweedFS, behind a proxy that adds {latency:.0f} ms to each request. The server, the proxy
and the fit share the cores. A fit's time includes opening. It is compared with
`dask.dataframe.read_parquet` or `read_csv`, or with Zarr's own reading, and then the same fit in memory. Each
time is the best of {rounds}, after a warm-up. Bytes are over the stored size. The workers have one thread and
1 GB each. Memory is the peak resident size over that before the fit. All fits of the same rows gave the same
fingerprint."""


@dataclass(frozen=True)
class _Store:
    proxy: Proxy
    options: dict[str, Any]  # through the proxy
    fs: Any  # around it

    def put(self, path: Path) -> tuple[str, int]:
        """Upload a file or folder. Return its URL and its size."""
        url = f"s3://{seaweed.BUCKET}/data/{path.name}"
        self.fs.put(str(path), url, recursive=True)
        return url, sum(each.stat().st_size for each in [path, *path.rglob("*")] if each.is_file())

    def measure(self, process: Executor, function: Callable[..., Any], url: str, *arguments: Any) -> _Run:
        self.proxy.log.clear()
        found = process.submit(_timed, function, url, self.options, *arguments).result()
        return _Run(*found, len(self.proxy.log), self.proxy.n_bytes)


@dataclass(frozen=True)
class _Run:
    seconds: float
    fingerprint: str
    growth: int  # of the resident memory
    n_requests: int
    n_bytes: int


def stores(bench: Bench) -> str:
    with _served(bench) as store:
        tables = [_within_memory(bench, store), _beyond_memory(bench, store)]
    return "\n\n".join([*tables, _CAPTION.format(k=_K, latency=1000 * _LATENCY, rounds=bench.rounds)])


@contextmanager
def _served(bench: Bench) -> Iterator[_Store]:
    if not seaweed.program() or not installed("s3fs"):
        raise Unavailable(seaweed.NOT_INSTALLED if installed("s3fs") else "it needs s3fs")
    import s3fs

    with seaweed.seaweed() as server, Proxy(server.url, _LATENCY) as proxy:
        if not bench.toy and not server.is_idle():
            raise Unavailable("SeaweedFS takes up the cores even without requests")
        yield _Store(proxy, server.options(through=proxy.url), s3fs.S3FileSystem(**server.options()))


def _within_memory(bench: Bench, store: _Store) -> str:
    rows, ratios = [], []
    with new_process(bench.toy) as ours, new_process(bench.toy) as theirs, new_process() as client:
        for name, path in _written(bench):
            url, size = store.put(path)
            turns = [
                (store.measure(ours, _by_url, url), store.measure(theirs, _loaded, url))
                for _ in range(1 + (1 if bench.toy else bench.rounds))
            ]
            fit, loaded = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns[1:], strict=True))
            on_workers = fit if bench.toy else store.measure(client, _on_workers, url)
            assert fit.fingerprint == loaded.fingerprint == on_workers.fingerprint, name
            ratios.append(fit.seconds / loaded.seconds)
            costs = [f"{run.n_bytes / size:.2f}x in {run.n_requests:,}" for run in (fit, on_workers, loaded)]
            times = seconds(fit.seconds), seconds(loaded.seconds), f"**{ratios[-1]:.2f}**"
            rows.append([f"{name}, {megabytes(size)}", *times, *costs])
    heading = ["Data", "Fit by URL", "Load, then fit", "Ratio", "Bytes and requests"]
    heading += ["On two workers", "Of loading"]
    return f"{table(heading, rows)}\n\nThe mean ratio is {fmean(ratios):.2f}."


def _written(bench: Bench) -> Iterator[tuple[str, Path]]:
    """Write the same rows in each format."""
    n, folder, n_files = bench.rows(600_000), bench.folder, 3 if bench.toy else 200
    rows = _table(x := _rows(n))
    pq.write_table(rows, folder / "one.parquet")
    yield f"One Parquet file, {n:,} x {_WIDTH}", folder / "one.parquet"
    if bench.toy:
        return
    (folder / "many").mkdir()
    for at in range(n_files):
        pq.write_table(rows.slice(at * n // n_files, n // n_files), folder / "many" / f"part-{at:03}.parquet")
    yield f"{n_files} Parquet files", folder / "many"
    pyarrow.csv.write_csv(rows, folder / "one.csv")
    yield "One CSV file", folder / "one.csv"
    zarr.create_array(folder / "chunks.zarr", data=x, chunks=(n // 120, _WIDTH))
    yield "Zarr, 120 chunks", folder / "chunks.zarr"
    zarr.create_array(folder / "shards.zarr", data=x, chunks=(n // 300, _WIDTH), shards=(n // 6, _WIDTH))
    yield "Zarr, 6 shards of 50 chunks", folder / "shards.zarr"


def _beyond_memory(bench: Bench, store: _Store) -> str:
    x = _rows(bench.rows(12_500_000))
    limit, shard = max(x.nbytes // 10, 10**7), len(x) // 2000 * 100
    paths = {
        "One Parquet file": bench.folder / "large.parquet",
        "Zarr, 20 shards": bench.folder / "large.zarr",
    }
    pq.write_table(_table(x), paths["One Parquet file"])
    zarr.create_array(paths["Zarr, 20 shards"], data=x, chunks=(shard // 100, _WIDTH), shards=(shard, _WIDTH))
    rows, small = [], dict(_written(Bench(bench.folder, toy=True)))
    for name, path in paths.items():
        url, size = store.put(path)
        with new_process(bench.toy) as process:
            store.measure(process, _by_url, store.put(*small.values())[0])
            run = store.measure(process, _by_url, url, limit)
        facts = (
            seconds(run.seconds),
            f"{run.n_bytes / size:.2f}x in {run.n_requests:,}",
            megabytes(run.growth),
        )
        rows.append([f"{name}, {megabytes(x.nbytes)} of rows", megabytes(limit), *facts])
        if bench.toy:
            break
    return table(["Data", "Limit", "Time", "Bytes and requests", "Memory"], rows)


def _rows(n: int) -> np.ndarray:
    """Rows whose values have all their digits, so that they hardly compress."""
    return data.mixture(n, _WIDTH, _K) * np.float64(np.pi)


def _table(x: np.ndarray) -> pa.Table:
    return pa.table({f"c{at}": column for at, column in enumerate(x.T)})


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, str, int]:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    model = function(*arguments)
    return time.perf_counter() - started, model.fingerprint_, peak_bytes() - before


def _by_url(url: str, options: dict[str, Any], limit: int | None = None) -> Any:
    import dkmeans

    rows = dkmeans.open_dataset(url, storage_options=options)
    return dkmeans.KMeans(_K, memory_limit=limit, progress=False).fit(rows)


def _loaded(url: str, options: dict[str, Any]) -> Any:
    import dask.dataframe as dd

    import dkmeans

    options = {**options, "use_listings_cache": False}
    if url.endswith(".zarr"):
        rows: np.ndarray | pd.DataFrame = zarr.open_array(url, mode="r", storage_options=options)[:]
    elif url.endswith(".csv"):  # pandas' default parser is off in the last digit
        rows = dd.read_csv(url, storage_options=options, engine="pyarrow").compute()
    else:
        rows = dd.read_parquet(url, storage_options=options).compute()
    return dkmeans.KMeans(_K, progress=False).fit(rows)


def _on_workers(url: str, options: dict[str, Any]) -> Any:
    from distributed import Client

    with Client(
        n_workers=2, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1", dashboard_address=None
    ):
        return _by_url(url, options)
