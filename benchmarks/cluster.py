"""What a pass costs on real scheduler and worker processes, and what that implies for a large cluster."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from dask.system import CPU_COUNT
from distributed import Client

import dkmeans
from benchmarks.data import as_zarr, mixture, shape_name
from benchmarks.harness import Bench
from benchmarks.pages import seconds, table
from dkmeans.engine.ledger import count_runs
from dkmeans.estimators.training import trained

N_COLUMNS, K = 16, 32
TERABYTE, N_WORKERS, N_THREADS = 10**12, 100, 8  # of the projection


@dataclass(frozen=True)
class Sizes:
    n_rows: int
    n_chunks: int
    n_iterations: int
    worker_counts: tuple[int, ...]


FULL, TOY = Sizes(8_000_000, 100_000, 200, (2, 4, 8)), Sizes(50_000, 200, 20, (2,))


@dataclass(frozen=True)
class Cluster:
    client: Client
    scheduler: psutil.Process
    add_worker: Callable[[], psutil.Process]
    workers: list[psutil.Process]

    def scale(self, n_workers: int) -> None:
        self.workers.extend([self.add_worker() for _ in range(n_workers - len(self.workers))])
        self.client.wait_for_workers(n_workers)

    def counters(self) -> np.ndarray:
        """Seconds; CPU seconds of scheduler and client; those of the workers; bytes sent; tasks run."""
        loopback = sum(
            nic.bytes_sent for name, nic in psutil.net_io_counters(True).items() if name in ("lo", "lo0")
        )
        central = _cpu(self.scheduler) + time.process_time()
        n_tasks = self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return np.array([time.perf_counter(), central, sum(map(_cpu, self.workers)), loopback, n_tasks])


@dataclass(frozen=True)
class Cost:
    """Of one pass."""

    seconds: float
    central_cpu: float
    worker_cpu: float
    n_bytes: float
    n_tasks: float


@dataclass(frozen=True)
class Fit:
    first: Cost
    later: Cost  # the mean
    n_passes: int
    bytes_read: int


def _cpu(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


@contextmanager
def started(folder: Path) -> Iterator[Cluster]:
    """A scheduler without workers. Each worker that is added has one thread."""
    file = str(folder / "scheduler.json")
    shared = ["--scheduler-file", file, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "4GB", "--local-directory", folder]
    with ExitStack() as stack:

        def start(*words: Any) -> psutil.Process:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *shared], stderr=subprocess.DEVNULL
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = start("scheduler", "--port", "0", "--no-dashboard")
        with Client(scheduler_file=file, timeout=120) as client:
            yield Cluster(client, scheduler, lambda: start(*worker), [])


def measured(cluster: Cluster, rows: Any, **settings: Any) -> Fit:
    marks, ends = [cluster.counters()], []

    def listen(event: dkmeans.ProgressEvent) -> None:
        if event.fraction == 1:
            ends.append(event)
            if len(ends) == 1:
                marks.append(cluster.counters())

    with trained(rows, None, vars(dkmeans.KMeans(K, progress=listen, **settings))) as (_, data):
        later = (cluster.counters() - marks[1]) / (len(ends) - 1)
        return Fit(Cost(*(marks[1] - marks[0])), Cost(*later), len(ends), data.rows.bytes_read)


def overhead(cluster: Cluster, n_iterations: int) -> Cost:
    """Lloyd's iterations on so few rows that only the cost of the tasks and their summaries is left."""
    rows = da.from_array(mixture(16_000, N_COLUMNS, K), chunks=(500, -1))
    measured(cluster, rows, init="first", max_iter=2)  # new workers load their kernels
    return measured(cluster, rows, init="first", max_iter=n_iterations, tol=0).later


def tiny_chunks(folder: Path, n_chunks: int) -> str:
    """One row in each chunk. The files are written directly, as Zarr would take a minute."""
    x, path = mixture(n_chunks, N_COLUMNS, K), folder / "tiny.zarr"
    layout = {"chunks": (1, N_COLUMNS), "compressors": None, "zarr_format": 2}
    zarr.create_array(path, shape=x.shape, dtype="<f4", **layout)
    for index, row in enumerate(x):
        (path / f"{index}.0").write_bytes(row.astype("<f4").tobytes())
    return str(path)


def growth(cluster: Cluster, n_iterations: int) -> str:
    rows = da.from_array((np.linspace(0, 1, 10_000) ** 2)[:, None], chunks=(20, 1))  # converges slowly
    early, seen = n_iterations // 10, {}

    def listen(event: dkmeans.ProgressEvent) -> None:
        if event.iteration in (early, n_iterations) and event.fraction == 1:
            time.sleep(0.1)  # until the pass is released
            n_tasks = cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            seen[event.iteration] = f"{n_tasks} tasks in {cluster.scheduler.memory_info().rss / 1e6:.1f} MB"

    dkmeans.KMeans(K, init="first", max_iter=n_iterations, tol=0, progress=listen).fit(rows)
    return (
        f"On 500 tiny chunks the scheduler holds {seen[early]} after iteration {early}, and "
        f"{seen[n_iterations]} after iteration {n_iterations}."
    )


def projection(whole: Fit, n_bytes: int, empty: Cost) -> str:
    """Workers share the work evenly, while the scheduler and the client handle every task in turn."""
    threads = N_WORKERS * N_THREADS
    share, n_tasks = TERABYTE / n_bytes / threads, count_runs(TERABYTE, 2 * threads)
    reading, scanning = whole.first.worker_cpu * share, whole.later.worker_cpu * share
    scheduling = n_tasks * empty.central_cpu / empty.n_tasks
    total = reading + scanning * (whole.n_passes - 1) + scheduling * whole.n_passes
    return (
        f"**A projection, not a measurement:** 1 TB of such rows on {N_WORKERS} workers of {N_THREADS} "
        f"threads and 32 GB.\nThe first pass takes {seconds(reading)} if the store delivers "
        f"{TERABYTE / reading / 1e9:.0f} GB/s, and longer in proportion if not.\nEach later one takes "
        f"{seconds(scanning)} of scanning, and {seconds(scheduling)} of scheduling for {n_tasks:,} tasks. "
        f"{whole.n_passes} passes take {seconds(total)}."
    )


def report(cluster: Cluster, folder: Path, sizes: Sizes) -> str:
    def line(name: str, cost: Cost) -> list[str]:
        times = (f"{1e3 * value:.1f} ms" for value in (cost.seconds, cost.central_cpu))
        return [name, f"{cost.n_tasks:.0f}", *times, f"{cost.n_bytes / 1e3:,.0f} kB"]

    fewest = sizes.worker_counts[0]
    cluster.scale(fewest)
    x = mixture(sizes.n_rows, N_COLUMNS, K)
    measured(cluster, da.from_array(x[:20_000], chunks=(2_500, -1)), max_iter=2)  # loads the kernels
    whole = measured(cluster, as_zarr(x, folder), max_iter=sizes.n_iterations // 2)
    tiny = measured(cluster, tiny_chunks(folder, sizes.n_chunks), init="first", max_iter=20)
    flatness = growth(cluster, sizes.n_iterations)
    lines = []
    for n_workers in sizes.worker_counts:
        cluster.scale(n_workers)
        empty = overhead(cluster, sizes.n_iterations // 4)
        lines.append(line(f"Next to no rows, {n_workers} workers", empty))
    shape = shape_name(sizes.n_rows, N_COLUMNS, K)
    lines.append(line(f"{sizes.n_chunks:,} stored chunks of one row, {fewest} workers", tiny.later))
    lines.append(line(f"{shape} from Zarr, {fewest} workers", whole.later))
    heading = ["Each pass after the first", "Tasks", "Time", "CPU of scheduler and client", "Network"]
    return (
        f"{table(heading, lines)}\n\nWorkers have one thread, and all processes share {CPU_COUNT} cores. The "
        f"fit from Zarr reads its source {whole.bytes_read / x.nbytes:.2f} times in {whole.n_passes} "
        f"passes.\nIts first pass takes {seconds(whole.first.seconds)}, and that over the "
        f"{sizes.n_chunks:,} chunks {seconds(tiny.first.seconds)}.\n{flatness}\n\n"
        f"{projection(whole, x.nbytes, empty)}"
    )


def cluster(bench: Bench) -> str:
    """All traffic on the loopback interface is counted."""
    with started(bench.folder) as processes:
        return report(processes, bench.folder, TOY if bench.toy else FULL)
