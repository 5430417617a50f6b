"""What a pass costs the scheduler and the client as workers are added, and what that implies for 100."""

from __future__ import annotations

import numpy as np
import psutil

from benchmarks.cluster import N_COLUMNS, N_THREADS, N_WORKERS, K, each_pass, few_rows, forked
from benchmarks.data import as_zarr, mixture
from benchmarks.harness import Bench
from benchmarks.pages import megabytes, table

COUNTS, EFFICIENCY = (2, 8, 32, 64), 0.9
_WORKER_BYTES = 150e6  # that a forked worker takes for itself, at most


def scheduler(bench: Bench) -> str:
    """CPU time is measured, and not wall time, as the workers far outnumber the cores."""
    room = psutil.virtual_memory().available
    counts = [2, 3] if bench.toy else [n for n in COUNTS if n * _WORKER_BYTES < room and bench.wants(str(n))]
    x = mixture(bench.rows(4_000_000), N_COLUMNS, K)
    few, narrow, costs = few_rows(bench.folder, 4 * max(counts)), as_zarr(x, bench.folder), {}
    with forked(bench.folder, counts[0]) as cluster:
        row_seconds = each_pass(cluster, narrow, 2 if bench.toy else 40).worker_cpu
        for n_workers in counts:
            cluster.scale(n_workers)
            costs[n_workers] = each_pass(cluster, few, 3 if bench.toy else 100)
    row_seconds = max(row_seconds - costs[counts[0]].worker_cpu, 1e-3) / len(x)
    slope, base = np.polyfit(counts, [cost.central_cpu for cost in costs.values()], 1)
    overhead = base + slope * N_WORKERS
    n_rows = EFFICIENCY / (1 - EFFICIENCY) * overhead / row_seconds
    passes = [
        [n, f"{cost.n_tasks:.1f}", *(f"{1e3 * cpu:.1f} ms" for cpu in (cost.scheduler_cpu, cost.client_cpu))]
        for n, cost in costs.items()
    ]
    needs = [
        [threads, f"{threads * n_rows / 1e6:,.0f} million", megabytes(threads * n_rows * x[0].nbytes)]
        for threads in (1, N_THREADS)
    ]
    return "\n\n".join(
        [
            table(["Workers", "Tasks in a pass", "The scheduler's CPU", "The client's CPU"], passes),
            f"Those passes have next to no rows. Each further worker adds {1e3 * slope:.2f} ms.",
            f"**A projection, not a measurement:** on {N_WORKERS} workers a pass costs "
            f"{1e3 * overhead:.0f} ms besides its scans. With K={K} and {N_COLUMNS} columns, a thread scans "
            f"a row in {1e9 * row_seconds:.1f} ns. So for {EFFICIENCY:.0%} efficiency each worker needs:",
            table(["Threads of a worker", "Rows", "Their size"], needs),
        ]
    )
