"""Passes on Dask's local scheduler."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask
import dask.system

from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.ledger import Ledger, merge_tasks, task_name
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.tasks import Cache, Job, Outcome, scan


def local_threads() -> int:
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


class Local:
    def __init__(self, plan: MemoryPlan, ledger: Ledger) -> None:
        self._cache = Cache(plan)
        self._ledger = ledger
        one_blas_thread.__enter__()  # once for the whole fit, as tiny passes would feel it

    def execute(self, job: Job, on_progress: Callable[[float], None]) -> Outcome:
        ledger, cache = self._ledger, self._cache
        total = sum(ledger.sizes)
        if len(ledger) == 1 and not ledger.is_deferred:
            return scan(cache, job, ledger.order(0, total), ledger.parts[0])  # type: ignore[arg-type]

        from dask.callbacks import Callback
        from dask.local import get_sync
        from dask.threaded import get

        name, graph, chunks = task_name(job.task.name), {}, []
        for index in range(len(ledger)):
            graph[name, index], needed = ledger.scan_task(
                (name, index), cache, job, ledger.order(index, total)
            )
            chunks += needed
        merges, (root,) = merge_tasks(list(graph), 4, (task_name("merge"),))
        graph.update(merges)
        if chunks:
            from dask.highlevelgraph import HighLevelGraph

            graph.update(HighLevelGraph.from_collections(name, {}, chunks))
        done: list[Any] = []

        def count(key: Any, *_: Any) -> None:
            if isinstance(key, tuple) and key[0] == name:
                done.append(key)
                on_progress(len(done) / len(ledger))

        callbacks = [*Callback.active, (None, None, None, count, None)]
        if cache.plan.threads == 1:
            return get_sync(graph, root, callbacks=callbacks)
        return get(graph, root, num_workers=cache.plan.threads, callbacks=callbacks)

    def close(self) -> None:
        try:
            self._cache.close()
        finally:
            one_blas_thread.__exit__()
