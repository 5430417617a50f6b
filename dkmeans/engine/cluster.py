"""Passes on a `distributed` cluster.

Each pass is a fresh graph of pure tasks. A scan is pinned to the worker that caches its run, and
the client moves it when workers come or go.
"""

from __future__ import annotations

import asyncio
import itertools
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, wait
from contextlib import suppress
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, TaskRef
from distributed import Future, KilledWorker

from dkmeans.engine.ledger import Ledger, merge_tasks, task_name
from dkmeans.engine.memory import MemoryPlan, Needs
from dkmeans.engine.placement import place
from dkmeans.engine.tasks import Cache, Job, Outcome, merge
from dkmeans.engine.workers import Roster, Worker
from dkmeans.errors import ClusterError
from dkmeans.io.scheduling import settle

_POLL = 0.25  # seconds between looks at the workers while a pass runs
_MOST_LOSSES = 4  # of one run's worker in one pass
_LARGEST_INLINE_JOB = 1 << 15  # bytes; a larger one is a task of its own, which a worker fetches once
_SMALL_SUMMARY = 1 << 18  # bytes; the client merges the last few of these, which saves a round trip


class Cluster:
    def __init__(
        self, roster: Roster, plan_for: Callable[[Worker], MemoryPlan], ledger: Ledger, needs: Needs
    ) -> None:
        self._roster, self._plan_for, self._ledger = roster, plan_for, ledger
        self._client = roster.client
        self._caches: dict[str, Future[Any]] = {}
        self._anchors: dict[str, Future[Any]] = {}  # by step
        self._numbers = itertools.count()
        self._threads: dict[str, int] = {}
        self._homes: dict[int, str] = {}
        self._balanced = False
        self._losses: Counter[int] = Counter()  # in the current pass
        self._scans: dict[int, Future[Any]] = {}  # of the current pass
        self._roots: list[Future[Any]] = []  # of its merges
        self._spent: list[Future[Any]] = []
        self._fan_in, self._most_roots = (16, 16) if needs.largest < _SMALL_SUMMARY else (4, 1)

    def execute(self, job: Job, on_progress: Callable[[float], None]) -> Outcome:
        packed = pickle.dumps(job, protocol=5)  # opaque to the scheduler
        self._losses.clear()
        try:
            if self._adopt(self._roster.workers()) or not self._balanced:
                self._move(range(len(self._ledger)))
                self._balanced = True
            while True:
                self._submit(job.task.name, packed)
                if (outcome := self._wait(on_progress)) is None:
                    continue
                if not outcome.missed:
                    if not self._ledger.is_deferred:
                        # Dask holds back a message that closely follows another, such as the next graph.
                        self._spent, self._scans, self._roots = [*self._scans.values(), *self._roots], {}, []
                    return outcome
                self._ledger.check(outcome)
                self._count_losses(outcome.missed)
                self._restart(outcome.missed)
        finally:
            if self._scans or self._roots:
                self._release(self._scans.values())

    def close(self) -> None:
        self._release([*self._caches.values(), *self._anchors.values(), *self._spent])

    def _release(self, futures: Iterable[Future[Any]]) -> None:
        """At once, as a traceback that is kept would otherwise keep the workers' memory too."""
        for future in [*futures, *self._roots]:
            future.release()
        self._scans, self._roots = {}, []
        settle(self._client)

    def _adopt(self, workers: Mapping[str, Worker]) -> bool:
        """Keep a cache on each of these workers. Returns whether any has come or gone."""
        gone, new = self._caches.keys() - workers.keys(), workers.keys() - self._caches.keys()
        for address in gone:
            self._caches.pop(address).release()
        for address in new:
            plan, key = self._plan_for(workers[address]), task_name("cache")
            with self._roster.connected():
                self._caches[address] = self._client.submit(Cache, plan, address, key=key, workers=[address])
        self._threads = {address: worker.threads for address, worker in workers.items()}
        return bool(gone or new)

    def _move(self, indices: Iterable[int]) -> bool:
        """Spread these runs over the workers. Returns whether any has a new home."""
        homes = place({index: self._ledger.sizes[index] for index in indices}, self._threads, self._homes)
        moved = [index for index, home in homes.items() if self._homes.get(index) != home]
        self._homes.update(homes)
        self._restart(moved)
        return bool(moved)

    def _restart(self, indices: Iterable[int]) -> None:
        for index in indices:
            self._ledger.primed.discard(index)
            if index in self._scans:
                self._scans.pop(index).release()

    def _count_losses(self, indices: Iterable[int]) -> None:
        self._losses.update(indices)
        if max(self._losses.values(), default=0) > _MOST_LOSSES:
            raise _keeps_dying(self._ledger.name)

    def _stem(self, step: str) -> tuple[Any, int]:
        """A new start for the keys of a step's tasks.

        The scheduler keeps a record of every group of tasks for good. An anchor, a task that stays,
        holds one group open for all the passes of a step.
        """
        if step not in self._anchors:
            with self._roster.connected():
                self._anchors[step] = self._client.submit(int, key=(task_name(step), "anchor"))
        return self._anchors[step].key[0], next(self._numbers)  # type: ignore[index]

    def _submit(self, step: str, packed: bytes) -> None:
        """Start the scans that are not under way, and a tree that merges all of them."""
        ledger, name, stem = self._ledger, task_name(step), self._stem(step)
        rest: dict[Any, Any] = {}
        job: Any = packed
        if len(packed) > _LARGEST_INLINE_JOB:
            job = TaskRef(key := self._stem("centers"))
            rest[key] = DataNode(key, packed)
        by_worker: dict[str, list[int]] = {}
        for index, address in self._homes.items():
            by_worker.setdefault(address, []).append(index)
        scans, pins, chunks = {}, {}, []
        for address, indices in by_worker.items():
            total, neighbours = sum(ledger.sizes[index] for index in indices), frozenset(indices)
            for index in neighbours - self._scans.keys():
                order, cache = ledger.order(index, total, neighbours), TaskRef(self._caches[address].key)
                scans[*stem, index], needed = ledger.scan_task((*stem, index), cache, job, order)
                pins[*stem, index] = [address]
                chunks += needed
        keys = [self._scans[i].key if i in self._scans else (*stem, i) for i in range(len(ledger))]
        merges, roots = merge_tasks(keys, self._fan_in, self._stem("merge"), self._most_roots)
        layers: dict[str, Any] = {}
        for chunk in chunks:
            layers.update(HighLevelGraph.from_collections(name, {}, [chunk]).layers)
        layers[name] = MaterializedLayer(scans, annotations={"workers": pins.get, "priority": 1})
        layers[f"{name}-rest"] = MaterializedLayer({**rest, **merges})
        needs = {layer: set[str]() for layer in layers}
        needs[name] = layers.keys() - {name}
        wanted = [*scans, *roots] if merges else [*scans]
        with self._roster.connected():
            futures = self._client.get(HighLevelGraph(layers, needs), wanted, sync=False)
        self._scans.update({key[-1]: future for key, future in zip(scans, futures, strict=False)})
        for future in [*self._roots, *self._spent]:
            future.release()
        self._roots, self._spent = futures[len(scans) :], []

    def _wait(self, on_progress: Callable[[float], None]) -> Outcome | None:
        """None if runs have moved, and must be submitted again."""
        loop: Any = self._client.loop
        # Not `result(timeout=)`, which would start a slow transfer afresh at every look.
        fetching = asyncio.run_coroutine_threadsafe(self._fetch(), loop.asyncio_loop)
        try:
            while not wait([fetching], _POLL).done:
                on_progress(sum(future.done() for future in self._scans.values()) / len(self._ledger))
                if self._adopt(self._roster.workers()) and self._share_what_is_left():
                    return None
            return merge(*fetching.result())
        except KilledWorker as error:
            raise _keeps_dying(self._ledger.name) from error
        except CancelledError as error:
            self._roster.workers()  # tells if the scheduler is gone
            raise ClusterError(
                f"the cluster cancelled the work ({error}). If it was restarted, or lost data that was "
                "scattered to it, try again."
            ) from error
        except Exception as error:
            if self._ledger.is_deferred and fetching.done():
                self._blame_chunk(error)
            raise
        finally:
            fetching.cancel()

    def _blame_chunk(self, error: Exception) -> None:
        """If the error arose in a Dask collection's own tasks, say in which chunk and where."""
        with suppress(Exception):
            keys = [future.key for future in self._scans.values()]
            key, workers = self._client.run_on_scheduler(_first_failure, keys)
            if part := self._ledger.part_needing(key):
                error.add_note(f"This happened while the worker at {' and '.join(workers)} computed {part}.")

    async def _fetch(self) -> list[Outcome]:
        futures = self._roots or [self._scans[index] for index in range(len(self._ledger))]
        # A gather that is cancelled logs errors. Left alone, it ends when its futures are released.
        gathering = asyncio.ensure_future(self._client.gather(futures, asynchronous=True))
        gathering.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(gathering)

    def _share_what_is_left(self) -> bool:
        """Scans that are finished stay where they are until the pass ends."""
        lost = {index for index, home in self._homes.items() if home not in self._caches}
        self._count_losses(lost)
        self._balanced = False
        return self._move(index for index, scan in [*self._scans.items()] if index in lost or not scan.done())


def _first_failure(keys: list[Any], dask_scheduler: Any) -> tuple[Any, list[str]]:
    """The task to blame for the failure of these, and where it ran."""
    tasks = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    blamed = next(task.exception_blame for task in tasks if task.exception_blame)
    return blamed.key, sorted(blamed.erred_on or ())


def _keeps_dying(name: str) -> ClusterError:
    return ClusterError(
        f"workers keep dying while they work on the same rows of {name}. If their logs say that they ran out "
        "of memory, give them more, or lower memory_limit= (--memory-limit)."
    )
