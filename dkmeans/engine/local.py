"""Passes on this process's threads, through Dask's local scheduler."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import Task, TaskRef

from dkmeans._floats import default_floats
from dkmeans.dask_internals import run_graph
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.executor import Report
from dkmeans.engine.graphs import graph_of, merge_tasks, task_name
from dkmeans.engine.memory.cache import Cache
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.run_table import RunTable
from dkmeans.engine.tasks import Job, Outcome, RunSpec, scan
from dkmeans.engine.threads import POLL, map_long_steps
from dkmeans.io.graphs.scheduling import thread_pool

T = TypeVar("T")


class LocalExecutor:
    """The `Executor` of a job without a cluster.

    The calling thread reports progress and feels Ctrl-C. It scans too if no other thread is needed.
    """

    n_partitions = 1

    def __init__(self, plan: MemoryPlan, run_table: RunTable) -> None:
        self._cache, self._run_table, self._threads = Cache(plan), run_table, plan.threads
        self._stack = ExitStack()
        self._stack.enter_context(one_blas_thread())  # once for the whole fit, as tiny passes would feel it
        self._stack.callback(self._cache.close)
        # Threads start when they are first needed. The extra one runs the scheduler.
        self._pool = self._stack.enter_context(thread_pool(plan.threads + 1))
        self._quick: str | None = None  # the name of the last pass, if it had no time to report progress
        self._n_computed = self._n_chunks = 0  # of a Dask collection, in the current pass

    def close(self) -> None:
        self._stack.close()

    def is_resident(self) -> bool:
        return self._cache.is_resident()

    def free_bytes(self) -> int:
        return self._cache.free_bytes() + self._cache.plan.lent_bytes

    def cpu_seconds(self) -> float:
        return time.process_time()

    def execute(self, job: Job, report: Report) -> Outcome:
        run_table, cache, reported = self._run_table, self._cache, time.monotonic()
        total = sum(run_table.sizes)

        def poll() -> None:
            nonlocal reported
            if time.monotonic() - reported >= POLL:
                scanned = (
                    sum(kept.done * run_table.sizes[index] for index, kept in list(cache.runs.items()))
                    / total
                )
                report((scanned + self._n_computed / self._n_chunks) / 2 if self._n_chunks else scanned)
                reported = time.monotonic()

        for kept in cache.runs.values():
            kept.done = 0.0
        if len(run_table) == 1 and not run_table.is_deferred:
            cache.between_blocks = poll
            return scan(cache, job, run_table.spec(0, total), run_table.parts[0], {})  # type: ignore[arg-type]
        if self._threads == 1:
            cache.between_blocks = poll
            return self._compute(job, None, poll)
        started, name = reported, job.task.name
        if name == self._quick:  # handing the scheduling over would take a tenth of its time
            outcome = self._compute(job, self._pool.submit, poll)
        else:
            computing = self._pool.submit(self._compute, job, self._pool.submit, lambda: None)
            while not wait([computing], POLL).done:
                poll()
            outcome = computing.result()
        self._quick = name if time.monotonic() - started < POLL / 10 else None
        return outcome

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

    @default_floats()
    def _compute(
        self, job: Job, submit: Callable[..., Future[Any]] | None, poll: Callable[[], None]
    ) -> Outcome:
        """Run a pass as a graph with one scan for each run, and a tree of merges."""
        run_table, total = self._run_table, sum(self._run_table.sizes)
        name, graph, chunks = task_name(job.task.name), {}, []
        for index in range(len(run_table)):
            parts, needed = run_table.supplies(index)
            one = partial(
                _scan, self._cache, job, run_table.spec(index, total), parts, [c.key for c in needed]
            )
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
            poll()

        try:
            return run_graph(submit, self._threads, graph, root, count, failed.append)
        except Exception as error:
            if failed and (part := run_table.part_needing(failed[0])):
                error.add_note(f"This happened while Dask computed {part}.")
            raise


def _scan(cache: Cache, job: Job, spec: RunSpec, parts: Any, keys: list[Any], *chunks: Any) -> Outcome:
    return scan(cache, job, spec, parts, dict(zip(keys, chunks, strict=True)))
