"""Runs passes on a `distributed` cluster, and scans a worker's runs elsewhere when it dies.

Each pass is a fresh graph of pure tasks: one for each worker, which scans the runs cached there on all its
threads and merges their summaries. A run of a Dask collection is first read by a task of its own, which goes
where its chunks lie or are made.
"""

from __future__ import annotations

import itertools
import math
import pickle
import time
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from dask.task_spec import Task, TaskRef
from distributed import KilledWorker

from dkmeans.dask_internals import first_failure
from dkmeans.engine.cluster import shuffle, worker_state
from dkmeans.engine.cluster.dispatch import Dispatcher, Resubmit, SubmittedTask
from dkmeans.engine.cluster.losses import MOST_DEATHS, Losses
from dkmeans.engine.cluster.placement import Placement
from dkmeans.engine.cluster.pool import WorkerPool
from dkmeans.engine.cluster.workload import Workload
from dkmeans.engine.executor import Report
from dkmeans.engine.graphs import merge_tasks
from dkmeans.engine.memory.plan import MemoryPlan, Needs
from dkmeans.engine.run_table import RunTable
from dkmeans.engine.tasks import Job, Outcome, merge
from dkmeans.io.cluster.directory import Disconnected, Worker, WorkerDirectory
from dkmeans.prepare.preparation import Preparation

T = TypeVar("T")
_SMALL_SUMMARY = 1 << 18  # bytes; more of these are merged at once, and they come by the scheduler


@dataclass
class _Graph:
    """The tasks of a pass that are yet to be submitted."""

    tasks: dict[Any, Any] = field(default_factory=dict)
    restrictions: dict[Any, list[str]] = field(default_factory=dict)  # the workers of some tasks
    runs: dict[Any, list[int]] = field(default_factory=dict)  # of the scans
    chunks: list[Any] = field(default_factory=list)  # of a Dask collection, which the scans need
    fetched: Sequence[Any] = ()  # the keys of the outcomes that the client merges
    left: Sequence[Any] = ()  # and of those that stay on their workers


@dataclass(eq=False)
class Partitions:
    """The rows that a shuffle has left on the workers. Dask frees them when this is dropped."""

    tasks: list[SubmittedTask]


class ClusterExecutor:
    """The `Executor` of a job on a cluster. It scans again whatever is lost with a worker."""

    def __init__(
        self,
        directory: WorkerDirectory,
        plan_for: Callable[[Worker], MemoryPlan],
        run_table: RunTable,
        needs: Needs,
    ) -> None:
        self._directory, self._plan_for, self._run_table, self._needs = directory, plan_for, run_table, needs
        self._losses = Losses(directory, run_table.name)  # in the current pass, mostly by run
        self._lost_partitions = Losses(directory, run_table.name)  # in a row
        self._n_reconnections = 0  # in the current pass
        self._needs_preparation = True
        self._partitions: weakref.WeakSet[Partitions] = weakref.WeakSet()
        self._is_large = needs.largest + needs.table_bytes // 4 >= _SMALL_SUMMARY
        self._begin()

    def _begin(self) -> None:
        self._pool = WorkerPool(self._directory, self._plan_for)
        self._workload = Workload(self._directory, self._pool, len(self._run_table))
        self._placement = Placement(self._run_table, self._pool, self._needs, self._workload)
        self._dispatcher = Dispatcher(self._directory, self._pool, self._placement)
        self._run_table.supplied.clear()

    @contextmanager
    def _ending_if_reconnected(self) -> Iterator[None]:
        """Start afresh if the client loses the scheduler and finds it again, as the caches are gone."""
        try:
            yield
        except Disconnected:
            self._n_reconnections += 1
            if self._n_reconnections > MOST_DEATHS or not self._directory.is_back():
                raise
            self.close()
            self._begin()

    @property
    def n_partitions(self) -> int:
        return len(self._pool.ready())

    def is_resident(self) -> bool:
        return False

    def joined(self, preparation: Preparation) -> None:
        return None

    def cpu_seconds(self) -> float:
        return time.process_time() + self._directory.cpu_seconds()

    def free_bytes(self) -> int:
        return self._pool.free_bytes()

    def close(self) -> None:
        """Free the workers' memory at once, as a traceback that is kept would otherwise hold on to it."""
        self._directory.close()
        self._pool.close()
        self._dispatcher.close(one.future for partitions in self._partitions for one in partitions.tasks)

    def _begin_pass(self) -> None:
        self._losses.clear()
        self._n_reconnections = 0

    def execute(self, job: Job, report: Report) -> Outcome:
        self._begin_pass()
        total = Outcome(missed=tuple(range(len(self._run_table))))
        # Components may take far more than the rows' projections, so they travel only while they are needed.
        sent = (
            job if self._needs_preparation or not self._needs.is_projected else job._replace(preparation=None)
        )
        while total.missed:
            with self._ending_if_reconnected(), self._placement.for_a_pass():
                outcome, _ = self._scan(sent, total.missed, self._add_merges, math.inf, report)
                total = merge(replace(total, missed=()), outcome)
            sent = job
        self._needs_preparation = total.needs_preparation
        return total

    def shuffle(
        self, job: Job, n_partitions: int, build: Callable[[Any], Any], most_bytes: float, report: Report
    ) -> tuple[Outcome, Partitions | None]:
        self._begin_pass()
        everything, ending = range(len(self._run_table)), partial(self._add_shuffle, n_partitions, build)
        with suppress(worker_state.TooLarge):
            while True:
                with self._ending_if_reconnected(), self._placement.for_a_pass():
                    outcome, left = self._scan(job, everything, ending, most_bytes, report)
                    if not outcome.missed:
                        self._partitions.add(partitions := Partitions(left))
                        return outcome, partitions
        return Outcome(), None

    def map_partitions(
        self,
        partitions: Partitions,
        function: Callable[..., T | None],
        items: Sequence[Sequence[Any]],
        report: Report,
    ) -> list[list[T]] | None:
        # A partition whose worker is gone or busy counts as lost.
        own, found = {at: partitions.tasks[at] for at, some in enumerate(items) if some}, None
        with self._ending_if_reconnected():
            self._pool.refresh()
            with suppress(Resubmit):
                with self._explained([]):
                    for one in filter(_has_failed, own.values()):
                        one.future.result()
                if all(one.future.status == "finished" and self._is_ready(one) for one in own.values()):
                    packed = {at: pickle.dumps((function, items[at]), 5) for at in own}
                    found = self._map_partitions(own, packed, report)
        if found is not None and all(result is not None for results in found.values() for result in results):
            self._lost_partitions.clear()
            return [found.get(at, []) for at in range(len(items))]
        self._lost_partitions.count(["leaves"], {at for one in own.values() for at in one.workers})
        return None

    def _map_partitions(
        self, partitions: dict[int, SubmittedTask], packed: dict[int, bytes], report: Report
    ) -> dict[int, Any]:
        dispatcher, sent, graph = self._dispatcher, list[SubmittedTask](), _Graph()
        key_prefix = dispatcher.key_prefix("tree-split")
        try:
            sent_ahead = dispatcher.scatter(
                [(packed[at], min(partition.workers)) for at, partition in partitions.items()]
            )
            for (at, partition), given in zip(partitions.items(), sent_ahead, strict=True):
                graph.restrictions[key := (*key_prefix, at)] = [*partition.workers]
                graph.tasks[key] = Task(
                    key, worker_state.map_partition, self._pool.name, TaskRef(partition.future.key), given
                )
            futures = dispatcher.submit(graph.tasks, graph.restrictions, [], [*graph.tasks])
            sent = [SubmittedTask(future, graph.restrictions[future.key], ()) for future in futures]
            with self._explained(sent):
                return dict(zip(partitions, dispatcher.results(sent, futures, True, report), strict=True))
        finally:
            dispatcher.finish(one.future for one in sent)

    def _is_ready(self, partition: SubmittedTask) -> bool:
        return not self._pool.ready().keys().isdisjoint(partition.workers)

    def _scan(
        self, job: Job, todo: Collection[int], end: Callable[..., None], most_bytes: float, report: Report
    ) -> tuple[Outcome, list[SubmittedTask]]:
        """Scan these runs, and submit again those whose worker is lost or busy.

        `end` adds to the graph what follows the scans, given their keys. Returns the merged outcome, and the
        tasks whose results stay on the workers.
        """
        packed = pickle.dumps(job, protocol=5)  # opaque to the scheduler
        dispatcher, sent = self._dispatcher, dict[Any, SubmittedTask]()
        try:
            while True:
                try:
                    graph = self._scans(job.task.name, packed, todo, most_bytes) if todo else _Graph()
                    end(graph, [*sent, *graph.runs])
                    keys = [key for key in {*graph.runs, *graph.fetched, *graph.left} if key not in sent]
                    for future in dispatcher.submit(graph.tasks, graph.restrictions, graph.chunks, keys):
                        key, todo = future.key, ()
                        sent[key] = SubmittedTask(
                            future, graph.restrictions.get(key, ()), graph.runs.get(key, ())
                        )
                    under_way = [*sent.values()]
                    with self._explained(under_way), self._workload.following(report) as follow:
                        wanted = [sent[key].future for key in graph.fetched]
                        outcome = merge(*dispatcher.results(under_way, wanted, self._is_large, follow))
                    break
                except Resubmit as resubmit:
                    again = [key for key, one in sent.items() if one in resubmit.tasks or not one.runs]
                    runs = [index for key in again for index in sent[key].runs]
                    dispatcher.release_later([sent.pop(key).future for key in again])
                    if resubmit.lost_with:
                        self._losses.count(runs if runs else ["job"], resubmit.lost_with)
                    todo = [*todo, *runs]
        except BaseException:
            dispatcher.finish(one.future for one in sent.values())
            raise
        left = [sent.pop(key) for key in graph.left]
        dispatcher.finish((one.future for one in sent.values()), self._is_large or bool(graph.chunks or left))
        self._pool.record(outcome.usage)
        self._placement.record(outcome)
        self._run_table.check(outcome)
        self._losses.count(outcome.missed)
        self._workload.record(outcome.seconds)
        return outcome, left

    def _scans(self, step: str, packed: bytes, todo: Collection[int], most_bytes: float) -> _Graph:
        """Make the tasks that scan these runs, each restricted to the worker that has their cache."""
        run_table, key_prefix, graph = self._run_table, self._dispatcher.key_prefix(step), _Graph()
        first = min(sorted(self._pool.ready()), key=self._directory.is_paused)
        (job,) = self._dispatcher.scatter([(packed, first)])
        tasks = [
            (workers, some, worker_runs, load)
            for workers, indices, worker_runs, load in self._placement.scan_tasks(todo)
            for some in self._losses.portions(indices)
        ]
        for at, (workers, indices, worker_runs, load) in enumerate(tasks):
            specs, keys = [], []
            for index in indices:
                parts, chunks = run_table.supplies(index)
                # Pickled here, since a part that cannot be unpickled must fail one task only.
                specs.append(
                    (run_table.spec(index, load), parts if parts is None else cloudpickle.dumps(parts))
                )
                keys += [chunk.key for chunk in chunks]
                graph.chunks += chunks
            request = worker_state.ScanRequest(
                specs, worker_runs, keys, [*filter(run_table.is_persisted, keys)], most_bytes
            )
            key, arguments = (
                (*key_prefix, at),
                (self._pool.name, job, pickle.dumps(request), *map(TaskRef, keys)),
            )
            graph.tasks[key] = Task(key, worker_state.scan_runs, *arguments)
            graph.restrictions[key], graph.runs[key] = workers, indices
        return graph

    def _add_merges(self, graph: _Graph, scans: list[Any]) -> None:
        """Add a tree of merges, whose last few results the client fetches."""
        fan_in = 4 if self._is_large else 16
        key_prefix = self._dispatcher.key_prefix("merge") if len(scans) > fan_in else ()
        merges, graph.fetched = merge_tasks(scans, fan_in, key_prefix, fan_in)
        graph.tasks.update(merges)

    def _add_shuffle(
        self, n_partitions: int, build: Callable[[Any], Any], graph: _Graph, scans: list[Any]
    ) -> None:
        """Add the tasks of a shuffle: a receipt for each scan, their merges, and one for each partition."""
        key_prefix, tasks = self._dispatcher.key_prefix("tree-shuffle"), graph.tasks
        receipts = [(*key_prefix, "receipt", at) for at in range(len(scans))]
        for key, scan in zip(receipts, scans, strict=True):
            tasks[key] = Task(key, partial(shuffle.receipt, scan), TaskRef(scan))
        merges, graph.fetched = merge_tasks(receipts, 16, key_prefix)
        tasks.update(merges)
        graph.left = [(*key_prefix, "partition", number) for number in range(n_partitions)]
        addresses = itertools.cycle(sorted(self._pool.ready()))
        for number, key in enumerate(graph.left):
            arguments = self._pool.name, build, number, TaskRef(graph.fetched[0])
            tasks[key], graph.restrictions[key] = (
                Task(key, shuffle.join_partition, *arguments),
                [next(addresses)],
            )

    @contextmanager
    def _explained(self, sent: list[SubmittedTask]) -> Iterator[None]:
        """Add the chunk and the worker to an error that arose in a Dask collection's own tasks."""
        try:
            yield
        except KilledWorker as error:
            raise self._losses.keep_dying() from error
        except Exception as error:
            if self._run_table.is_deferred and (keys := [one.future.key for one in sent if _has_failed(one)]):
                with suppress(Exception):
                    key, workers = self._directory.client.run_on_scheduler(first_failure, keys)
                    if part := self._run_table.part_needing(key):
                        where = " and ".join(workers)
                        error.add_note(f"This happened while the worker at {where} computed {part}.")
            raise


def _has_failed(sent: SubmittedTask) -> bool:
    return sent.future.status == "error"
