"""Passes on this process's threads: by its team, or through Dask's local scheduler if they read storage."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.dask_internals import run_graph
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.executor import Report
from dkmeans.engine.graphs import graph_of, merge_tasks, task_name
from dkmeans.engine.memory.cache import Cache
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.run_cache import Cancelled
from dkmeans.engine.run_table import RunTable
from dkmeans.engine.tasks import Job, Outcome, RunSpec, join, scan, scan_joined
from dkmeans.engine.threads import map_long_steps, sum_shared
from dkmeans.io.graphs.scheduling import thread_pool
from dkmeans.kernels.parallel.team import POLL
from dkmeans.prepare.preparation import Preparation

T = TypeVar("T")


class LocalExecutor:
    """The `Executor` of a job without a cluster.

    The calling thread reports progress and feels Ctrl-C. It scans too, unless it could get stuck in a read.
    """

    n_partitions = 1

    def __init__(self, plan: MemoryPlan, run_table: RunTable) -> None:
        self._cache, self._run_table, self._threads = Cache(plan), run_table, plan.threads
        self._stack = ExitStack()
        self._stack.enter_context(one_blas_thread())  # once for the whole fit, as tiny passes would feel it
        self._stack.callback(self._cache.close)
        # Threads start when they are first needed. The extra one runs the scheduler.
        self._pool = self._stack.enter_context(thread_pool(plan.threads + 1))
        self._n_computed = self._n_chunks = 0  # of a Dask collection, in the current pass
        self._joined: JoinedRuns | None = None

    def close(self) -> None:
        self._joined = None
        self._stack.close()

    def replan(self, plan: MemoryPlan) -> None:
        """Go on under another plan of the same blocks, and keep the cache."""
        self._cache.replan(plan)
        self._threads, self._pool = plan.threads, self._stack.enter_context(thread_pool(plan.threads + 1))

    def is_resident(self) -> bool:
        return self._cache.is_resident()

    def free_bytes(self) -> int:
        return self._cache.free_bytes() + self._cache.plan.lent_bytes

    def cpu_seconds(self) -> float:
        return time.process_time()

    def joined(self, preparation: Preparation | None) -> JoinedRuns | None:
        """Join the runs once, as the Python for each would otherwise stand between all the passes."""
        runs = self._joined or join(self._cache, preparation, self._specs())
        self._joined = None if self._cache.plan.shared else runs  # other fits may take a shared cache's room
        return runs

    @default_floats()
    def execute(self, job: Job, report: Report) -> Outcome:
        run_table, cache = self._run_table, self._cache
        caller, reported = threading.get_ident(), time.monotonic()

        def poll() -> None:
            nonlocal reported
            if time.monotonic() - reported >= POLL and threading.get_ident() == caller:
                done = (kept.done * run_table.sizes[index] for index, kept in list(cache.runs.items()))
                scanned = sum(done) / sum(run_table.sizes)
                report((scanned + self._n_computed / self._n_chunks) / 2 if self._n_chunks else scanned)
                reported = time.monotonic()

        for kept in cache.runs.values():
            kept.done = 0.0
        cache.between_blocks, self._n_chunks = poll, 0
        may_join = hasattr(job.task, "scan_joined") and len(run_table) > 1  # one run has the team to itself
        if may_join and (outcome := scan_joined(job.task, self.joined(job.preparation))) is not None:
            return outcome
        specs = self._specs()
        is_cached = len(cache.runs) == len(specs) and all(
            one.blocks is not None for one in cache.runs.values()
        )
        if is_cached or (not run_table.is_deferred and (cache.plan.in_memory or len(specs) == 1)):
            return self._on_team(job, specs, poll)
        if self._threads == 1:
            return self._on_dask(job, specs, None)
        computing = self._pool.submit(self._on_dask, job, specs, self._pool.submit)
        while not wait([computing], POLL).done:
            poll()
        return computing.result()

    def shuffle(
        self, job: Job, n_partitions: int, build: Callable[[Any], Any], most_bytes: float, report: Report
    ) -> tuple[Outcome, list[Any]]:
        outcome = self.execute(job, report)
        return outcome, [*map(build, outcome.summary)]

    def map_partitions(
        self,
        partitions: list[Any],
        function: Callable[..., T | None],
        items: Sequence[Sequence[Any]],
        report: Report,
    ) -> list[list[T]]:
        stop, found = np.zeros(1, bool), list[Any]()
        steps = map_long_steps(partial(function, partitions[0], stop), items[0], self._threads, stop)
        with closing(steps) as results:
            for result in results:
                found.append(result)
                report(len(found) / len(items[0]))
        return [found]

    def _specs(self) -> list[RunSpec]:
        total = sum(self._run_table.sizes)
        return [self._run_table.spec(index, total) for index in range(len(self._run_table))]

    def _on_team(self, job: Job, specs: list[RunSpec], poll: Callable[[], None]) -> Outcome:
        """Scan the runs side by side. If one fails, the others end at their next block."""
        has_failed = False

        def scan_run(spec: RunSpec) -> Outcome | None:
            nonlocal has_failed
            parts = None if self._run_table.is_deferred else self._run_table.supplies(spec.number)[0]
            try:
                return scan(self._cache, job, spec, parts, {}, (), lambda: not has_failed)
            except Cancelled:
                if not has_failed:
                    raise
                return None
            except BaseException:
                has_failed = True
                raise

        return sum_shared(scan_run, specs, self._threads, poll)

    @default_floats()
    def _on_dask(self, job: Job, specs: list[RunSpec], submit: Callable[..., Future[Any]] | None) -> Outcome:
        """Run a pass as a graph with one scan for each run, and a tree of merges."""
        from dask.task_spec import Task, TaskRef

        run_table = self._run_table
        name, graph, chunks = task_name(job.task.name), {}, []
        for index, spec in enumerate(specs):
            parts, needed = run_table.supplies(index)
            one = partial(_scan, self._cache, job, spec, parts, [c.key for c in needed])
            graph[name, index] = Task((name, index), one, *(TaskRef(chunk.key) for chunk in needed))
            chunks += needed
        merges, (root,) = merge_tasks(list(graph), 4, (task_name("merge"),))
        graph.update(merges)
        if chunks:
            graph.update(graph_of(chunks))
        keys, failed = {chunk.key for chunk in chunks}, list[Any]()
        self._n_computed, self._n_chunks = 0, len(keys)

        def count(key: Any) -> None:
            self._n_computed += key in keys
            self._cache.between_blocks()

        try:
            return run_graph(submit, self._threads, graph, root, count, failed.append)
        except Exception as error:
            if failed and (part := run_table.part_needing(failed[0])):
                error.add_note(f"This happened while Dask computed {part}.")
            raise


@default_floats()
def _scan(cache: Cache, job: Job, spec: RunSpec, parts: Any, keys: list[Any], *chunks: Any) -> Outcome:
    return scan(cache, job, spec, parts, dict(zip(keys, chunks, strict=True)))
