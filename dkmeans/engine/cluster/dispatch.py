"""Sends tasks to a cluster, waits for them, and notices when a worker dies, is busy or joins."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Collection, Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Future

from dkmeans.dask_internals import is_lost_connection
from dkmeans.engine.cluster.placement import READ_SPEED, Placement
from dkmeans.engine.cluster.pool import PATIENCE, WorkerPool
from dkmeans.engine.cluster.transfers import Transfers
from dkmeans.engine.executor import Report
from dkmeans.engine.graphs import graph_of, task_name
from dkmeans.errors import ClusterError
from dkmeans.io.cluster.directory import Disconnected, WorkerDirectory
from dkmeans.io.cluster.results import POLL
from dkmeans.io.graphs.scheduling import settle
from dkmeans.io.progress import waiting

T = TypeVar("T")
_LARGEST_INLINE = 1 << 15  # bytes; a larger value is sent to one worker, and not within every task


@dataclass(eq=False)
class SubmittedTask:
    """A task under way."""

    future: Future[Any]
    workers: Collection[str]  # where it may run; empty for anywhere
    runs: Sequence[int]  # those that it scans
    has_moved: bool = False  # its worker has left, and Dask has saved its result


class Resubmit(Exception):
    """The signal that these tasks must be sent again, to other workers.

    `lost_with` has the workers that have gone or failed, if that is the cause.
    """

    def __init__(self, tasks: Collection[SubmittedTask], lost_with: Collection[str] = ()) -> None:
        self.tasks, self.lost_with = tasks, lost_with


class Dispatcher:
    """Submits the graphs of one job, waits for their results, and releases their futures."""

    def __init__(self, directory: WorkerDirectory, pool: WorkerPool, placement: Placement) -> None:
        self._directory, self._client, self._pool, self._placement = (
            directory,
            directory.client,
            pool,
            placement,
        )
        self._transfers = Transfers(directory)
        self._anchors: dict[str, Future[Any]] = {}  # by step
        self._numbers = itertools.count()
        self._scattered: list[Future[Any]] = []  # of the tasks under way
        self._scattered_to: set[str] = set()
        self._spent: list[Future[Any]] = []

    def close(self, futures: Iterable[Future[Any]]) -> None:
        """Release these futures, and all that the job still has."""
        self.finish([*futures, *self._anchors.values()])

    def key_prefix(self, step: str) -> tuple[Any, int]:
        """Return a new start for the keys of a step's tasks.

        The scheduler keeps a record of every group of tasks for good. An anchor, a task that stays,
        holds one group open for all the passes of a step.
        """
        if step not in self._anchors:
            with self._directory.connected():
                self._anchors[step] = self._client.submit(int, key=(task_name(step), "anchor"))
        return self._anchors[step].key[0], next(self._numbers)  # type: ignore[index]

    def scatter(self, values: Sequence[tuple[bytes, str]]) -> list[Any]:
        """Return what tasks take in place of these values. Large ones are sent ahead, each to its worker."""
        if max(len(value) for value, _ in values) <= _LARGEST_INLINE:
            return [value for value, _ in values]
        directory, pool, targets = self._directory, self._pool, {address for _, address in values}
        sending = directory.start(
            self._transfers.send([(self.key_prefix("centers"), *one) for one in values])
        )
        with waiting() as waits_for:
            while not wait([sending], POLL).done:
                pool.refresh()
                is_paused = any(map(directory.is_paused, targets))  # it takes no values then
                if gone := targets - pool.members.keys():
                    raise Resubmit((), gone)
                if is_paused and not all(map(directory.is_paused, pool.ready())):
                    raise Resubmit(())
                waits_for(directory.why_none_is_free() if is_paused else None)
        try:
            scattered = sending.result()
        except (OSError, KeyError, ValueError, CancelledError):  # Dask's ways to say that a worker has gone
            pool.refresh(at_once=True)
            raise Resubmit((), targets) from None
        self._scattered += scattered
        self._scattered_to |= targets
        return [TaskRef(one.key) for one in scattered]

    def submit(
        self, tasks: Mapping[Any, Any], restrictions: dict[Any, list[str]], chunks: list[Any], keys: list[Any]
    ) -> list[Future[Any]]:
        """Submit a graph, and return the futures of `keys`. `restrictions` has the workers of some tasks."""
        if not keys:
            return []
        layers: dict[str, Any] = dict(graph_of(chunks).layers) if chunks else {}
        needs = {layer: set[str]() for layer in layers}
        for some, where in (
            (restrictions.keys(), {"workers": restrictions.get}),
            (tasks.keys() - restrictions.keys(), {}),
        ):
            if some:
                needs[name := task_name("layer")] = set(layers)
                annotations = {"priority": 1, **where}
                layers[name] = MaterializedLayer({key: tasks[key] for key in some}, annotations=annotations)
        with self._directory.connected():
            futures = self._client.get(HighLevelGraph(layers, needs), keys, sync=False)
        self._release()
        return futures

    def release_later(self, futures: Iterable[Future[Any]]) -> None:
        """Release futures just after the next graph is sent, which may share chunks with them."""
        self._spent += futures

    def finish(self, futures: Iterable[Future[Any]], at_once: bool = True) -> None:
        """Release these futures and the scattered values, at once or after the next graph.

        Dask holds back a message that closely follows another, so the next graph had better go first.
        """
        self.release_later([*futures, *self._scattered])
        self._scattered, self._scattered_to = [], set()
        if at_once:
            self._release()
            settle(self._client)

    def _release(self) -> None:
        while self._spent:
            self._spent.pop().release()

    def results(
        self, sent: list[SubmittedTask], wanted: list[Future[Any]], is_large: bool, report: Report
    ) -> list[Any]:
        """Wait for all that was sent, and return the results of `wanted`. Raises `Resubmit`."""
        fetching = self._transfers.fetch(wanted, [*self._pool.members] if is_large else ())
        return self._wait(_all_done(fetching, [one.future for one in sent]), sent, report)

    def _wait(self, coroutine: Coroutine[Any, Any, T], sent: list[SubmittedTask], report: Report) -> T:
        """Run a coroutine to its end, and meanwhile report progress and watch the workers."""
        # Not `result(timeout=)`, which would start a slow transfer afresh at every look.
        pool, task, started = self._pool, self._directory.start(coroutine), time.monotonic()
        try:
            with waiting() as waits_for:
                while not wait([task], POLL).done:
                    report(self._progress([one for one in sent if one.runs] or sent))
                    pool.refresh()
                    awaited = {at for one in sent if not one.future.done() for at in one.workers}
                    if time.monotonic() - started > PATIENCE / 2:
                        pool.poll_progress(awaited)
                    self._check([one for one in sent if one.workers], started)
                    waits_for(pool.hindrance(awaited))
            return task.result()
        except CancelledError as error:
            if is_lost_connection(error):
                raise Disconnected.by(error) from error
            pool.refresh(at_once=True)  # tells if the scheduler is gone
            # The scheduler is asked, since a future does not learn of a loss that came before it was made.
            keys, workers = [one.key for one in self._scattered], self._scattered_to
            if not all(map(self._directory.who_has(keys).get, keys)):
                self.finish((), at_once=False)
                raise Resubmit(sent, workers) from None
            raise ClusterError(
                f"the cluster cancelled the work ({error}). If it was restarted, or lost data that was "
                "scattered to it, try again."
            ) from error
        finally:
            task.cancel()

    def _progress(self, sent: list[SubmittedTask]) -> float:
        known = self._pool.progress
        return sum(one.future.done() or known.get(one.future.key, 0.0) for one in sent) / max(1, len(sent))

    def _check(self, sent: list[SubmittedTask], started: float) -> None:
        """Raise `Resubmit` if a task's worker is gone or kept busy, or new workers should take a share."""
        pool, pending = self._pool, [one for one in sent if not one.future.done()]
        gone = [one for one in sent if pool.members.keys().isdisjoint(one.workers)]
        if lost := [one for one in gone if not (one.runs and one.future.status == "finished")]:
            raise Resubmit(lost, {address for one in lost for address in one.workers})
        if saved := [one for one in gone if not one.has_moved]:
            for one in saved:
                one.has_moved = True
            raise Resubmit(())  # only to fetch the results from where they are now
        ready, awaited = pool.ready(), {at for one in pending if len(one.workers) == 1 for at in one.workers}
        for address in awaited & ready.keys() if ready.keys() - awaited else ():
            # Waiting for as long as a move would take never costs more than twice the better choice.
            member, now = ready[address], time.monotonic()
            since = max(member.blocked_since or now, started)
            moving = self._placement.load(address) / (READ_SPEED * member.plan.threads)
            if now - since > max(PATIENCE, moving):
                pool.mark_busy(address)
                raise Resubmit([one for one in pending if [*one.workers] == [address]])
        scans = [one for one in pending if one.runs]
        if moved := self._placement.rebalance(
            [at for one in scans for at in one.runs], self._progress(scans)
        ):
            raise Resubmit([one for one in scans if not moved.isdisjoint(one.runs)])


async def _all_done(fetching: Coroutine[Any, Any, T], futures: list[Future[Any]]) -> T:
    results = await fetching
    while any(future.status == "pending" for future in futures):  # those whose results stay on the workers
        await asyncio.sleep(0.002)
    return results
