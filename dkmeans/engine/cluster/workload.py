"""Measures a job's work, and asks an adaptive cluster for the threads that it is worth."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dkmeans.engine.cluster.pool import WorkerPool
from dkmeans.engine.executor import Report
from dkmeans.io.cluster.directory import WorkerDirectory
from dkmeans.io.progress import is_compiling

# Seconds below which a pass is not worth shortening: ten times what scheduling it costs.
_SHORTEST_PASS, _FOR_EACH_WORKER = 0.1, 0.013
_INTERVAL = 0.5  # seconds between two demands
_LONGEST_STEP = 1.0  # seconds between two reports; a longer gap was spent waiting for workers


class Workload:
    """The work of one job, in seconds of one thread.

    Nobody knows how many passes are to come, so a job is expected to need as much again as it has had. The
    demand never falls while it lasts, since the rows of a worker that is let go must be read again.
    """

    def __init__(self, directory: WorkerDirectory, pool: WorkerPool, n_runs: int) -> None:
        self._directory, self._pool, self._n_runs = directory, pool, n_runs
        self._finished = self._under_way = self._largest_pass = 0.0
        self._asked, self._has_compiled = time.monotonic(), False

    @property
    def seconds(self) -> float:
        """The work that has been done so far."""
        return self._finished + self._under_way

    @contextmanager
    def following(self, report: Report) -> Iterator[Report]:
        """Yield a `report` that also estimates the pass under way, which may be the only one."""
        latest, self._has_compiled = time.monotonic(), False

        def follow(done: float) -> None:
            nonlocal latest
            step, latest = time.monotonic() - latest, time.monotonic()
            self._has_compiled |= is_compiling()
            if not is_compiling():
                self._under_way += min(step, _LONGEST_STEP) * min(self._threads(), self._n_runs)
                whole = self._under_way / max(done, 0.01) if done else self._under_way
                self._ask(whole, whole - self._under_way)
            report(done)

        try:
            yield follow
        finally:
            self._under_way = 0.0

    def record(self, seconds: float) -> None:
        """Take in the work of a finished pass, as the workers have measured it."""
        if not self._has_compiled:  # which more workers would not shorten
            self._finished, self._under_way = self._finished + seconds, 0.0
            self._largest_pass = max(self._largest_pass, seconds)
            self._ask(0.0, 0.0)

    def _threads(self) -> int:
        return sum(member.plan.threads for member in self._pool.members.values())

    def _ask(self, pass_seconds: float, seconds_left: float) -> None:
        if (n_workers := len(self._pool.members)) and time.monotonic() - self._asked >= _INTERVAL:
            self._asked = time.monotonic()
            work, threads = max(pass_seconds, self._largest_pass), self._threads() / n_workers
            # So many workers make the pass as short as is worth it. And each needs a run.
            root = math.sqrt(_SHORTEST_PASS**2 + 4 * _FOR_EACH_WORKER * work / threads)
            most_workers = min((root - _SHORTEST_PASS) / (2 * _FOR_EACH_WORKER), self._n_runs)
            self._directory.ask_for(max(self.seconds, seconds_left), most_workers * threads)
