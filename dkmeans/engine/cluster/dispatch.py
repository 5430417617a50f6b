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
from dkmeans.engine.cluster.directory import Disconnected, WorkerDirectory
from dkmeans.engine.cluster.placement import Placement
from dkmeans.engine.cluster.pool import PATIENCE, POLL, WorkerPool
from dkmeans.engine.cluster.transfers import Transfers
from dkmeans.engine.executor import Report
from dkmeans.engine.graphs import graph_of, task_name
from dkmeans.errors import ClusterError
from dkmeans.io.graphs.scheduling import settle

T = TypeVar("T")
_LARGEST_INLINE = 1 << 15  # bytes; a larger value is sent to one worker, and not within every task
_READ_SPEED = 1e8  # bytes a second and thread, as a guess at what moving a run costs


@dataclass(eq=False)
class SubmittedTask:
    """A task under way."""

    future: Future[Any]
    workers: Collection[str]  # where it may run; empty for anywhere
    runs: Sequence[int]  # those that it scans


class Resubmit(Exception):
    """The signal that these tasks must be sent again, to other workers. `is_loss` if theirs is gone."""

    def __init__(self, tasks: Collection[SubmittedTask], is_loss: bool) -> None:
        self.tasks, self.is_loss = tasks, is_loss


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
        sending = self._pool.start(
            self._transfers.send([(self.key_prefix("centers"), *one) for one in values])
        )
        try:
            while not wait([sending], POLL).done:
                self._pool.refresh()
                if any(address not in self._pool.members for _, address in values):
                    raise Resubmit((), is_loss=True)
            scattered = sending.result()
        except (OSError, ValueError, CancelledError):
            self._pool.refresh(at_once=True)
            raise Resubmit((), is_loss=True) from None
        finally:
            sending.cancel()
        self._scattered += scattered
        return [TaskRef(one.key) for one in scattered]

    def submit(
        self, tasks: Mapping[Any, Any], restrictions: dict[Any, list[str]], chunks: list[Any], keys: list[Any]
    ) -> list[Future[Any]]:
        """Submit a graph, and return the futures of `keys`. `restrictions` has the workers of some tasks."""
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
        self._scattered = []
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
        pool, task, started = self._pool, self._pool.start(coroutine), time.monotonic()
        try:
            while not wait([task], POLL).done:
                report(self._progress([one for one in sent if one.runs] or sent))
                pool.refresh()
                if time.monotonic() - started > PATIENCE / 2:
                    pool.poll_progress({at for one in sent if not one.future.done() for at in one.workers})
                self._check([one for one in sent if one.workers], started)
            return task.result()
        except CancelledError as error:
            if is_lost_connection(error):
                raise Disconnected.by(error) from error
            pool.refresh(at_once=True)  # tells if the scheduler is gone
            if any(one.status != "finished" for one in self._scattered):  # lost with its worker
                self.finish((), at_once=False)
                raise Resubmit(sent, is_loss=True) from None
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
        pool, waiting = self._pool, [one for one in sent if not one.future.done()]
        if lost := [one for one in sent if pool.members.keys().isdisjoint(one.workers)]:
            raise Resubmit(lost, is_loss=True)
        ready, awaited = pool.ready(), {at for one in waiting if len(one.workers) == 1 for at in one.workers}
        for address in awaited & ready.keys() if ready.keys() - awaited else ():
            # Waiting for as long as a move would take never costs more than twice the better choice.
            member, now = ready[address], time.monotonic()
            since = max(member.blocked_since or now, started)
            moving = self._placement.load(address) / (_READ_SPEED * member.plan.threads)
            if now - since > max(PATIENCE, moving):
                pool.mark_busy(address)
                raise Resubmit([one for one in waiting if [*one.workers] == [address]], is_loss=False)
        scans = [one for one in waiting if one.runs]
        if moved := self._placement.rebalance(
            [at for one in scans for at in one.runs], self._progress(scans)
        ):
            raise Resubmit([one for one in scans if not moved.isdisjoint(one.runs)], is_loss=False)


async def _all_done(fetching: Coroutine[Any, Any, T], futures: list[Future[Any]]) -> T:
    results = await fetching
    while any(future.status == "pending" for future in futures):  # those whose results stay on the workers
        await asyncio.sleep(0.002)
    return results
