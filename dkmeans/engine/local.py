"""Passes on Dask's local scheduler."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from functools import partial
from typing import Any

from dask.callbacks import Callback
from dask.local import get_async, synchronous_executor
from dask.task_spec import Task, TaskRef
from dask.threaded import pack_exception

from dkmeans._floats import default_floats
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.cache import Cache
from dkmeans.engine.ledger import Ledger, graph_of, merge_tasks, task_name
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.tasks import Job, Order, Outcome, scan
from dkmeans.io.scheduling import thread_pool

POLL = 0.1  # seconds between reports of progress


class Local:
    """Progress is reported, and Ctrl-C felt, by the calling thread. It scans too if no other is needed."""

    def __init__(self, plan: MemoryPlan, ledger: Ledger) -> None:
        self._cache, self._ledger, self._threads = Cache(plan), ledger, plan.threads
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

    def execute(self, job: Job, on_progress: Callable[[float], None]) -> Outcome:
        ledger, cache, reported = self._ledger, self._cache, time.monotonic()
        total = sum(ledger.sizes)

        def report() -> None:
            nonlocal reported
            if time.monotonic() - reported >= POLL:
                scanned = (
                    sum(kept.done * ledger.sizes[index] for index, kept in list(cache.runs.items())) / total
                )
                on_progress((scanned + self._n_computed / self._n_chunks) / 2 if self._n_chunks else scanned)
                reported = time.monotonic()

        for kept in cache.runs.values():
            kept.done = 0.0
        if len(ledger) == 1 and not ledger.is_deferred:
            cache.between_blocks = report
            return scan(cache, job, ledger.order(0, total), ledger.parts[0], {})  # type: ignore[arg-type]
        if self._threads == 1:
            cache.between_blocks = report
            return self._compute(job, synchronous_executor.submit, report)
        started, name = reported, job.task.name
        if name == self._quick:  # handing the scheduling over would take a tenth of its time
            outcome = self._compute(job, self._pool.submit, report)
        else:
            computing = self._pool.submit(self._compute, job, self._pool.submit, lambda: None)
            while not wait([computing], POLL).done:
                report()
            outcome = computing.result()
        self._quick = name if time.monotonic() - started < POLL / 10 else None
        return outcome

    @default_floats()
    def _compute(self, job: Job, submit: Callable[..., Future[Any]], report: Callable[[], None]) -> Outcome:
        ledger, total = self._ledger, sum(self._ledger.sizes)
        name, graph, chunks = task_name(job.task.name), {}, []
        for index in range(len(ledger)):
            parts, needed = ledger.supplies(index)
            one = partial(_scan, self._cache, job, ledger.order(index, total), parts, [c.key for c in needed])
            graph[name, index] = Task((name, index), one, *(TaskRef(chunk.key) for chunk in needed))
            chunks += needed
        merges, (root,) = merge_tasks(list(graph), 4, (task_name("merge"),))
        graph.update(merges)
        if chunks:
            graph.update(graph_of(chunks))
        keys, failed = {chunk.key for chunk in chunks}, list[Any]()
        self._n_computed, self._n_chunks = 0, len(keys)

        def run(execute: Callable[..., Any], tasks: Any) -> Any:
            results = execute(tasks)
            failed.extend(key for key, _, has_failed in results if has_failed)
            return results

        def count(key: Any, *_: Any) -> None:
            self._n_computed += key in keys
            report()

        options = {
            "callbacks": [*Callback.active, (None, None, None, count, None)],
            "pack_exception": pack_exception,
        }
        try:
            return get_async(partial(submit, run), self._threads, graph, root, **options)
        except Exception as error:
            if failed and (part := ledger.part_needing(failed[0])):
                error.add_note(f"This happened while Dask computed {part}.")
            raise


def _scan(cache: Cache, job: Job, order: Order, parts: Any, keys: list[Any], *chunks: Any) -> Outcome:
    return scan(cache, job, order, parts, dict(zip(keys, chunks, strict=True)))
