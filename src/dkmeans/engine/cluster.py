"""Passes on a `distributed` cluster.

Each pass is a fresh graph of pure tasks. A scan is pinned to the worker that caches its run, and
the driver moves it when that worker is lost.
"""

from __future__ import annotations

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, TaskRef
from distributed import Future, KilledWorker

from dkmeans.engine.ledger import Ledger, merge_tasks, task_name
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.placement import place
from dkmeans.engine.tasks import Job, Outcome, Store
from dkmeans.engine.workers import Roster, Worker
from dkmeans.errors import ClusterError, DkmeansError

_POLL = 0.25  # seconds between looks at the workers while a pass runs
_MOST_LOSSES = 4  # of one run's worker in one pass
_LARGEST_INLINE_JOB = 1 << 15  # bytes; a larger one is a task of its own, which a worker fetches once


class Cluster:
    def __init__(self, roster: Roster, plan_for: Callable[[Worker], MemoryPlan], ledger: Ledger) -> None:
        self._roster, self._plan_for, self._ledger = roster, plan_for, ledger
        self._client = roster.client
        self._stores: dict[str, Future[Any]] = {}
        self._homes: dict[int, str] = {}
        self._scans: dict[int, Future[Any]] = {}  # of the current pass
        self._root: Future[Any] | None = None

    def execute(self, job: Job, on_progress: Callable[[float], None]) -> Outcome:
        packed = pickle.dumps(job, protocol=5)  # opaque to the scheduler
        losses: Counter[int] = Counter()
        try:
            self._settle(self._roster.workers(), self._homes)
            while True:
                self._submit(job.task.name, packed)
                result = self._wait(on_progress)
                if isinstance(result, Outcome) and not result.missed:
                    return result
                for index in result.missed if isinstance(result, Outcome) else result:
                    self._ledger.primed.discard(index)
                    self._scans.pop(index).release()
                    losses[index] += 1
                    if losses[index] > _MOST_LOSSES:
                        raise _keeps_dying(self._ledger.name)
        finally:
            self._release(self._scans.values())

    def close(self) -> None:
        self._release(self._stores.values())

    def _release(self, futures: Iterable[Future[Any]]) -> None:
        """At once, as a traceback that is kept would otherwise keep the workers' memory too."""
        for future in [*futures, *filter(None, [self._root])]:
            future.release()
        self._scans, self._root = {}, None

    def _settle(self, workers: Mapping[str, Worker], before: Mapping[int, str]) -> list[int]:
        """Give every run a home among these workers. Returns the runs that moved."""
        if workers.keys() == self._stores.keys():
            return []
        for address in self._stores.keys() - workers.keys():
            self._stores.pop(address).release()
        for address in workers.keys() - self._stores.keys():
            plan, key = self._plan_for(workers[address]), task_name("cache")
            self._stores[address] = self._client.submit(Store, plan, address, key=key, workers=[address])
        threads = {address: worker.threads for address, worker in workers.items()}
        self._homes = place(self._ledger.sizes, threads, before)
        moved = [index for index, home in self._homes.items() if before.get(index) != home]
        self._ledger.primed.difference_update(moved)
        return moved

    def _submit(self, step: str, packed: bytes) -> None:
        """Start the scans that are not under way, and a tree that merges all of them."""
        ledger, name = self._ledger, task_name(step)
        rest: dict[Any, Any] = {}
        job: Any = packed
        if len(packed) > _LARGEST_INLINE_JOB:
            job = TaskRef(key := task_name("centers"))
            rest[key] = DataNode(key, packed)
        by_worker: dict[str, list[int]] = {}
        for index, address in self._homes.items():
            by_worker.setdefault(address, []).append(index)
        scans, pins, chunks = {}, {}, []
        for address, indices in by_worker.items():
            total, neighbours = sum(ledger.sizes[index] for index in indices), frozenset(indices)
            for index in neighbours - self._scans.keys():
                order, store = ledger.order(index, total, neighbours), TaskRef(self._stores[address].key)
                scans[name, index], needed = ledger.scan_task((name, index), store, job, order)
                pins[name, index] = [address]
                chunks += needed
        keys = [self._scans[i].key if i in self._scans else (name, i) for i in range(len(ledger))]
        merges, root = merge_tasks(keys, 16 if len(packed) < 1 << 20 else 4)
        layers: dict[str, Any] = {}
        for chunk in chunks:
            layers.update(HighLevelGraph.from_collections(name, {}, [chunk]).layers)
        layers[name] = MaterializedLayer(scans, annotations={"workers": pins.get, "priority": 1})
        layers[f"{name}-rest"] = MaterializedLayer({**rest, **merges})
        needs = {layer: set[str]() for layer in layers}
        needs[name] = layers.keys() - {name}
        wanted = [*scans, root] if merges else [*scans]
        with self._roster.connected():
            futures = self._client.get(HighLevelGraph(layers, needs), wanted, sync=False)
        self._scans.update({key[1]: future for key, future in zip(scans, futures, strict=False)})
        if self._root is not None:
            self._root.release()
        self._root = futures[-1] if merges else None

    def _wait(self, on_progress: Callable[[float], None]) -> Outcome | list[int]:
        """The outcome, or the runs that must start again on another worker."""
        while True:
            try:
                with suppress(TimeoutError):
                    return (self._root or self._scans[0]).result(timeout=_POLL)
                if (self._root or self._scans[0]).status == "error":  # a task's own TimeoutError
                    raise (self._root or self._scans[0]).exception()
            except DkmeansError:
                raise
            except KilledWorker as error:
                raise _keeps_dying(self._ledger.name) from error
            except CancelledError as error:
                self._roster.workers()  # tells if the scheduler is gone
                raise ClusterError(
                    f"the cluster cancelled the work ({error}). If it was restarted, or lost data that was "
                    "scattered to it, try again."
                ) from error
            on_progress(sum(future.done() for future in self._scans.values()) / len(self._ledger))
            workers = self._roster.workers()
            if self._stores.keys() - workers.keys() and (moved := self._settle(workers, self._homes)):
                return moved


def _keeps_dying(name: str) -> ClusterError:
    return ClusterError(
        f"workers keep dying while they work on the same rows of {name}. If their logs say that they ran out "
        "of memory, give them more, or lower memory_limit= (--memory-limit)."
    )
