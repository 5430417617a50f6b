"""What fits cost on real scheduler and worker processes, and what that implies for a large cluster."""

from __future__ import annotations

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil
from distributed import Client

import dkmeans
from benchmarks.data import as_zarr, mixture, shape_name
from benchmarks.forks import Forks
from benchmarks.harness import Bench
from benchmarks.pages import comparison, seconds, table
from benchmarks.wide_sets import path_of

N_COLUMNS, K, WIDE_K = 16, 32, 4096
TERABYTE, N_WORKERS, N_THREADS, LINK = 10**12, 100, 8, 1.25e9  # of the projection; the last in bytes a second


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
        """As `Cost`."""
        nics = psutil.net_io_counters(True)
        loopback = sum(nic.bytes_sent for name, nic in nics.items() if name in ("lo", "lo0"))
        cpu = time.process_time(), _cpu(self.scheduler), sum(map(_cpu, self.workers))
        n_tasks = self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return np.array([time.perf_counter(), *cpu, loopback, n_tasks])


class Cost(NamedTuple):
    seconds: float
    client_cpu: float
    scheduler_cpu: float
    worker_cpu: float
    n_bytes: float
    n_tasks: float

    @property
    def central_cpu(self) -> float:
        return self.client_cpu + self.scheduler_cpu


def _cpu(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


@contextmanager
def started(folder: Path, n_workers: int, n_threads: int = 1) -> Iterator[Cluster]:
    (file := folder / "scheduler.json").unlink(missing_ok=True)
    shared = ["--scheduler-file", file, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", f"--nthreads={n_threads}", "--memory-limit=6GB", "--local-directory"]
    with ExitStack() as stack:

        def start(*words: Any) -> psutil.Process:
            command = [sys.executable, "-m", "dask", *words, *shared, "--no-dashboard"]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = start("scheduler", "--port", "0")
        with Client(scheduler_file=str(file), timeout=120) as client:
            (cluster := Cluster(client, scheduler, lambda: start(*worker, folder), [])).scale(n_workers)
            yield cluster


@contextmanager
def forked(folder: Path, n_workers: int) -> Iterator[Cluster]:
    """Like `started`, but cheap: the processes share what they have imported."""
    with closing(Forks(folder)) as forks:
        scheduler = forks.scheduler()
        with forks.client() as client:
            (cluster := Cluster(client, scheduler, lambda: forks.worker()[1], [])).scale(n_workers)
            yield cluster


def measured(cluster: Cluster, model: Any, rows: str, *marks: tuple[str, int | None]) -> list[Cost]:
    """From the end of each of these phases or iterations to that of the next, and last of the whole fit."""
    found, first = {}, cluster.counters()

    def listen(event: dkmeans.ProgressEvent) -> None:
        if event.fraction == 1 and (event.phase, event.iteration) in marks:
            found[event.phase, event.iteration] = cluster.counters()

    model.set_params(progress=listen).fit(rows)
    spans = [*np.diff([found[mark] for mark in marks], axis=0)] if marks else []
    return [Cost(*span) for span in (*spans, cluster.counters() - first)]


def each_pass(cluster: Cluster, rows: str, n_passes: int) -> Cost:
    model = dkmeans.KMeans(K, init="first", max_iter=n_passes + 3, tol=0)
    span, _ = measured(cluster, model, rows, ("lloyd", 2), ("lloyd", n_passes + 2))
    return Cost(*(value / n_passes for value in span))


def few_rows(folder: Path, n_files: int = 64) -> str:
    """So few that only the cost of the tasks is left, in enough files for every worker to get some."""
    x = np.zeros((32_000, N_COLUMNS))
    x[:, 0] = np.linspace(0, 1, len(x)) ** 2  # centres that start at one end creep along it
    (path := folder / "few").mkdir()
    for at, rows in enumerate(np.array_split(x, n_files)):
        np.save(path / f"{at}.npy", rows)
    return str(path)


def flatness(cluster: Cluster, rows: str, n_passes: int) -> list[list[str]]:
    """Dask keeps its last 1,000 messages, so as many passes go first."""
    processes, seen = {"scheduler": cluster.scheduler, "client": psutil.Process()}, []

    def listen(event: dkmeans.ProgressEvent) -> None:
        if event.iteration in (n_passes, 2 * n_passes) and event.fraction == 1:
            seen.append([process.memory_info().rss for process in processes.values()])

    dkmeans.KMeans(6 * K, init="first", max_iter=2 * n_passes, tol=0, progress=listen).fit(rows)
    return [
        sizes(f"The {name}'s memory after {2 * n_passes:,} passes / after {n_passes:,}", late, early)
        for name, early, late in zip(processes, *seen[:2], strict=True)
    ]


def against_threads(
    cluster: Cluster, model: Any, rows: str, name: str, *marks: Any
) -> tuple[Any, list[Cost]]:
    costs = measured(cluster, model, rows, *marks)
    with dask.config.set(scheduler="threads", num_workers=2):
        start, remote = time.perf_counter(), model.fingerprint_
        assert model.set_params(progress=False).fit(rows).fingerprint_ == remote
        return comparison(
            f"{name}: two workers / two threads", costs[-1].seconds, time.perf_counter() - start
        ), costs


def sizes(name: str, n_bytes: float, unit: float) -> list[str]:
    return comparison(name, n_bytes, unit, lambda value: f"{value / 1e6:,.1f} MB")


def projection(
    narrow: Cost, narrow_bytes: int, wide: Cost, wide_work: int, slope: float, k: int, d: int
) -> str:
    """Of one of Lloyd's passes. `wide_work` is rows x `d` x `k`, which the cost `wide` is for."""
    threads, scheduling, lines = N_WORKERS * N_THREADS, N_WORKERS * slope, []
    large, rows = 20_000 * 768, TERABYTE / (4 * 768)
    # A link carries the centres twice in each of log2(workers) stages, then four summaries for each merge.
    stages = 2 * math.ceil(math.log2(N_WORKERS)), 4 * math.ceil(math.log(N_WORKERS, 4))
    for name, values, scanning, client in [
        (f"K={K} x {N_COLUMNS}", K * N_COLUMNS, narrow.worker_cpu * TERABYTE / narrow_bytes, 0.0),
        (
            "K=20,000 x 768",
            large,
            wide.worker_cpu * rows * large / wide_work,
            wide.client_cpu * large / (k * d),
        ),
    ]:
        parts = {
            "scanning": scanning / threads,
            "scheduling": scheduling,
            "the network": values * (8 * stages[0] + 12 * stages[1]) / LINK,
            "the client": client,
        }
        limit = max(parts, key=parts.__getitem__)
        shown = [seconds(part) if part >= 1e-3 else "-" for part in parts.values()]
        lines.append([name, *shown, f"{limit}, {parts[limit] / sum(parts.values()):.0%}"])
    heading = ["A pass over 1 TB", "Scanning", "Scheduling", "Network", "Client's arithmetic", "Limited by"]
    return table(heading, lines)


def cluster(bench: Bench) -> str:
    """All traffic on the loopback interface is counted."""
    folder, toy, lines = bench.folder, bench.toy, []
    x, few = mixture(50_000 if toy else 8_000_000, N_COLUMNS, K), few_rows(folder)
    narrow, narrow_name = as_zarr(x, folder), shape_name(*x.shape, K)
    wide, k, n = path_of("text256", bench), bench.clusters(WIDE_K), 2 if toy else 20
    text, wide_name = np.load(wide, mmap_mode="r"), f"text256, K={k:,}"
    with (forked if toy else started)(folder, 2) as two:
        memory = flatness(two, few, 10 if toy else 1000)
        np.save(small := folder / "small.npy", text[:4000])
        for scheduler in (two.client, "threads"):  # loads the kernels
            with dask.config.set(scheduler=scheduler):
                for model in (dkmeans.KMeans, dkmeans.MiniBatchKMeans)[: 1 if toy else 2]:
                    model(min(k, 260), max_iter=2).fit(small)
                    model(K, max_iter=1).fit(narrow)
        marks = ("survey", None), ("tree", None), ("lloyd", n)
        line, (tree, lloyd, _) = against_threads(two, dkmeans.KMeans(k), wide, wide_name, *marks)
        lines += [line, against_threads(two, dkmeans.KMeans(K), narrow, narrow_name)[0]]
        for rows, clusters, name in [(wide, k, wide_name), (narrow, K, narrow_name)]:
            model = dkmeans.MiniBatchKMeans(clusters, max_iter=1 if toy else 5)
            lines.append(against_threads(two, model, rows, f"{name}, mini-batches")[0])
        scanning, centers = each_pass(two, narrow, 2 * n), 8 * k * text.shape[1]
        lines.append(sizes(f"{wide_name}: network for the tree / the rows", tree.n_bytes, text.nbytes))
        name = f"The same: for each worker in each of Lloyd's first {n} passes / the centres"
        lines.append(sizes(name, lloyd.n_bytes / n / 2, centers))
        by_count = {}
        for n_workers in (2, 3) if toy else (2, 4, 8, 16, 32):
            two.scale(n_workers)
            by_count[n_workers, 1] = each_pass(two, few, 5 if toy else 100)
    slope = np.polyfit(
        *zip(*((count, cost.central_cpu) for (count, _), cost in by_count.items()), strict=True), 1
    )[0]
    if not toy:
        with started(folder, 2, N_THREADS) as threaded:
            by_count[2, N_THREADS] = each_pass(threaded, few, 100)
            model = dkmeans.KMeans(k, init="otsu-var-part", max_iter=n + 1, tol=0)
            span, _ = measured(threaded, model, wide, *marks[1:])
            lines.append(sizes(f"The same with {N_THREADS} threads a worker", span.n_bytes / n / 2, centers))
    passes = [
        [
            f"{count} x {threads}",
            f"{cost.n_tasks:.1f}",
            f"{1e3 * cost.central_cpu:.1f} ms",
            f"{cost.n_bytes / 1e3:,.0f} kB",
        ]
        for (count, threads), cost in by_count.items()
    ]
    each = Cost(*(value / n for value in lloyd))
    return "\n\n".join(
        [
            table(["Comparison", "Measured", "Ratio"], lines + memory),
            table(["Workers x threads", "Tasks in a pass", "CPU of client and scheduler", "Network"], passes),
            f"Those passes have next to no rows. Each further worker adds {1e3 * slope:.2f} ms.",
            f"**A projection, not a measurement,** for {N_WORKERS} workers of {N_THREADS} threads "
            f"that hold their float32 rows in memory, on links of {8 * LINK / 1e9:g} Gbit/s:",
            projection(scanning, x.nbytes, each, text.size * k, slope, k, text.shape[1]),
        ]
    )
