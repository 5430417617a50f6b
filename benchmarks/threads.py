"""What would keep a fit from using many cores, as far as two cores can show it."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import TYPE_CHECKING
from unittest import mock

import numpy as np

from benchmarks import data
from benchmarks.harness import Bench, T, compiled_first, new_process
from benchmarks.pages import seconds, table
from benchmarks.wide_sets import path_of

if TYPE_CHECKING:
    from benchmarks.serial import Samples

_MANY = 32
_CAPTION = """\
Default fits of an array in memory, each after a whole fit as a warm-up. Every time is the best of {rounds}.

- **Throughput** is that of one fit on two threads, as a share of that of two one-thread fits which start
  together in two processes.
- **CPU time** is the process's with `num_workers={many}` over that with one thread. Threads that outnumber
  the cores sleep where they would otherwise spin, so spinning is left out.
- **Serial or with the GIL** comes from one more fit, whose work is cut for {many} threads while one thread
  takes every task. Its CPU time is sampled. A sample counts if the thread holds the GIL, or is in no step of
  two or more tasks. Their time is given as a share of that fit's CPU time or of the one-thread fit's,
  whichever is less, with the standard error of sampling. It leaves out waiting, tasks of uneven length, locks
  within tasks, waking threads, and contention for memory. It also leaves out the last column: the time in
  steps that have tasks for several threads but not for {many}.

None of these is a speed-up measured on {many} cores."""


@dataclass(frozen=True)
class _Case:
    estimator: str
    name: str
    path: str
    k: int


@dataclass(frozen=True)
class _Run:
    seconds: float
    cpu_seconds: float
    n_threads: int  # the most that were alive at once
    fingerprint: str


@dataclass(frozen=True)
class _Figures:
    one: _Run
    two: _Run
    many: _Run
    pair_seconds: float  # the harmonic mean of two fits that run at once
    samples: Samples

    @property
    def throughput(self) -> float:
        return self.pair_seconds / 2 / self.two.seconds


def threads(bench: Bench) -> str:
    found = {
        f"`{case.estimator}`, {case.name}, K={case.k:,}": _measure(case, bench) for case in _cases(bench)
    }
    times = table(
        ["Wall (and CPU) time", "1 thread", "2 threads", f"{_MANY} threads", "1 thread, two fits at once"],
        ([name, *_times(one)] for name, one in found.items()),
    )
    heading = ["Fit", "Throughput on two threads", f"CPU time, {_MANY} threads / 1", "Most threads alive"]
    heading += ["Serial or with the GIL", "Of which with the GIL", "In steps with few tasks"]
    shares = table(heading, ([name, *_shares(one)] for name, one in found.items()))
    mean = fmean(one.throughput for one in found.values())
    summary = f"The mean throughput is {mean:.0%}. All runs of a fit gave the same fingerprint."
    return "\n\n".join([times, shares, summary, _CAPTION.format(rounds=bench.rounds, many=_MANY)])


def _cases(bench: Bench) -> Iterator[_Case]:
    narrow = data.as_npy(data.mixture(bench.rows(4_000_000), 16, 64), bench.folder)
    fits = [
        ("MiniBatchKMeans", "text256", 256),
        ("MiniBatchKMeans", "fashion", 1024),
        ("MiniBatchKMeans", "4M x 16", 64),
        ("KMeans", "fashion", 1024),
        ("KMeans", "4M x 16", 64),
    ]
    for estimator, name, k in fits[:1] if bench.toy else fits:
        if bench.wants(estimator, name):
            path = narrow if name == "4M x 16" else path_of(name, bench)
            yield _Case(estimator, name, path, bench.clusters(k))


def _measure(case: _Case, bench: Bench) -> _Figures:
    """The settings take turns, so that a slow minute of the machine does not fall on one of them."""
    runs: dict[int, list[_Run]] = {1: [], 2: [], _MANY: []}
    with new_process(bench.toy) as first, new_process(bench.toy) as second:

        def at_once(function: Callable[[_Case, int], T], n_threads: int) -> list[T]:
            started = [process.submit(function, case, n_threads) for process in (first, second)]
            return [one.result() for one in started]

        at_once(_fit, 2)  # loads the rows and the kernels
        pairs = []
        for _ in range(bench.rounds):
            pairs.append(at_once(_timed, 1))
            for n_threads, some in runs.items():
                some.append(first.submit(_timed, case, n_threads).result())
        samples, fingerprint = first.submit(_sampled, case).result()
    assert all(run.fingerprint == fingerprint for some in [*runs.values(), *pairs] for run in some), case
    pair_seconds = min(2 / sum(1 / run.seconds for run in pair) for pair in pairs)
    return _Figures(*map(_best, runs.values()), pair_seconds, samples)


def _best(runs: list[_Run]) -> _Run:
    wall, cpu = min(run.seconds for run in runs), min(run.cpu_seconds for run in runs)
    return _Run(wall, cpu, min(run.n_threads for run in runs), runs[0].fingerprint)


def _times(figures: _Figures) -> list[str]:
    runs = figures.one, figures.two, figures.many
    return [
        *(f"{seconds(run.seconds)} ({seconds(run.cpu_seconds)})" for run in runs),
        seconds(figures.pair_seconds),
    ]


def _shares(figures: _Figures) -> list[str]:
    samples, total = figures.samples, max(figures.samples.total, 1)
    # The share of one sample. What cutting the work adds to the fit must not dilute the serial part.
    each = max(1, samples.cpu_seconds / figures.one.cpu_seconds) / total
    n_serial = samples.with_gil + samples.alone
    error = each * (n_serial * (1 - n_serial / total)) ** 0.5
    return [
        f"**{figures.throughput:.0%}**",
        f"**{figures.many.cpu_seconds / figures.one.cpu_seconds:.2f}x**",
        str(figures.many.n_threads),
        f"**{each * n_serial:.1%}** ± {error:.1%}",
        f"{each * samples.with_gil:.1%}",
        f"{each * samples.among_few:.1%}",
    ]


_load = functools.cache(np.load)


def _fit(case: _Case, n_threads: int) -> str:
    import dask

    import dkmeans

    with dask.config.set(num_workers=n_threads):
        return getattr(dkmeans, case.estimator)(case.k, progress=False).fit(_load(case.path)).fingerprint_


def _timed(case: _Case, n_threads: int) -> _Run:
    start, alive = threading.Thread.start, [1]

    def counted_start(thread: threading.Thread) -> None:
        start(thread)
        alive.append(threading.active_count())

    def run() -> _Run:
        started, cpu = time.perf_counter(), time.process_time()
        fingerprint = _fit(case, n_threads)
        return _Run(time.perf_counter() - started, time.process_time() - cpu, max(alive), fingerprint)

    with mock.patch.object(threading.Thread, "start", counted_start):
        return compiled_first(run)


def _sampled(case: _Case) -> tuple[Samples, str]:
    from benchmarks.serial import sample

    fingerprints: list[str] = []
    return sample(lambda: fingerprints.append(_fit(case, _MANY)), _MANY), fingerprints[0]
