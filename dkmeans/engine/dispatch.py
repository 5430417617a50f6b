"""Sends tasks to a cluster, and waits for them while workers come and go."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass
from typing import Any, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import TaskRef
from distributed import Future

from dkmeans.engine.crew import PATIENCE, POLL, Crew
from dkmeans.engine.homes import Homes
from dkmeans.engine.ledger import graph_of, task_name
from dkmeans.engine.transfers import Transfers
from dkmeans.engine.workers import Disconnected, Roster
from dkmeans.errors import ClusterError
from dkmeans.io.scheduling import settle

T = TypeVar("T")
Report = Callable[[float], None]
_LARGEST_INLINE = 1 << 15  # bytes; a larger value is sent to one worker, and not within every task
_READ_SPEED = 1e8  # bytes a second and thread, as a guess at what moving a run costs


@dataclass(eq=False)
class Sent:
    """A task under way."""

    future: Future[Any]
    workers: Collection[str]  # where it may run; empty for anywhere
    runs: Sequence[int]  # those that it scans


class Stranded(Exception):
    """These tasks must be sent again, to other workers."""

    def __init__(self, tasks: Collection[Sent], is_loss: bool) -> None:
        self.tasks, self.is_loss = tasks, is_loss


class Dispatcher:
    def __init__(self, roster: Roster, crew: Crew, homes: Homes) -> None:
        self._roster, self._client, self._crew, self._homes = roster, roster.client, crew, homes
        self._transfers = Transfers(roster)
        self._anchors: dict[str, Future[Any]] = {}  # by step
        self._numbers = itertools.count()
        self._parcels: list[Future[Any]] = []  # of the tasks under way
        self._spent: list[Future[Any]] = []

    def close(self, futures: Iterable[Future[Any]]) -> None:
        self.finish([*futures, *self._anchors.values()])

    def stem(self, step: str) -> tuple[Any, int]:
        """A new start for the keys of a step's tasks.

        The scheduler keeps a record of every group of tasks for good. An anchor, a task that stays,
        holds one group open for all the passes of a step.
        """
        if step not in self._anchors:
            with self._roster.connected():
                self._anchors[step] = self._client.submit(int, key=(task_name(step), "anchor"))
        return self._anchors[step].key[0], next(self._numbers)  # type: ignore[index]

    def post(self, values: Sequence[tuple[bytes, str]]) -> list[Any]:
        """What tasks take in place of these values. Large ones are sent ahead, each to its worker."""
        if max(len(value) for value, _ in values) <= _LARGEST_INLINE:
            return [value for value, _ in values]
        sending = self._crew.start(self._transfers.send([(self.stem("centers"), *one) for one in values]))
        try:
            while not wait([sending], POLL).done:
                self._crew.look()
                if any(address not in self._crew.members for _, address in values):
                    raise Stranded((), is_loss=True)
            parcels = sending.result()
        except (OSError, ValueError, CancelledError):
            self._crew.look(at_once=True)
            raise Stranded((), is_loss=True) from None
        finally:
            sending.cancel()
        self._parcels += parcels
        return [TaskRef(parcel.key) for parcel in parcels]

    def submit(
        self, tasks: Mapping[Any, Any], pins: dict[Any, list[str]], chunks: list[Any], keys: list[Any]
    ) -> list[Future[Any]]:
        """The futures of `keys`. `pins` has the workers of some tasks."""
        layers: dict[str, Any] = dict(graph_of(chunks).layers) if chunks else {}
        needs = {layer: set[str]() for layer in layers}
        for some, where in ((pins.keys(), {"workers": pins.get}), (tasks.keys() - pins.keys(), {})):
            if some:
                needs[name := task_name("layer")] = set(layers)
                annotations = {"priority": 1, **where}
                layers[name] = MaterializedLayer({key: tasks[key] for key in some}, annotations=annotations)
        with self._roster.connected():
            futures = self._client.get(HighLevelGraph(layers, needs), keys, sync=False)
        self._release()
        return futures

    def put_by(self, futures: Iterable[Future[Any]]) -> None:
        """They are released just after the next graph is sent, which may share chunks with them."""
        self._spent += futures

    def finish(self, futures: Iterable[Future[Any]], at_once: bool = True) -> None:
        """Dask holds back a message that closely follows another, so the next graph had better go first."""
        self.put_by([*futures, *self._parcels])
        self._parcels = []
        if at_once:
            self._release()
            settle(self._client)

    def _release(self) -> None:
        while self._spent:
            self._spent.pop().release()

    def results(
        self, sent: list[Sent], wanted: list[Future[Any]], is_large: bool, report: Report
    ) -> list[Any]:
        """Those of `wanted`, once all that was sent is done. Raises `Stranded`."""
        fetching = self._transfers.fetch(wanted, [*self._crew.members] if is_large else ())
        return self._wait(_all_done(fetching, [one.future for one in sent]), sent, report)

    def _wait(self, coroutine: Coroutine[Any, Any, T], sent: list[Sent], report: Report) -> T:
        # Not `result(timeout=)`, which would start a slow transfer afresh at every look.
        crew, task, started = self._crew, self._crew.start(coroutine), time.monotonic()
        try:
            while not wait([task], POLL).done:
                report(self._progress([one for one in sent if one.runs] or sent))
                crew.look()
                if time.monotonic() - started > PATIENCE / 2:
                    crew.ask({at for one in sent if not one.future.done() for at in one.workers})
                self._check([one for one in sent if one.workers], started)
            return task.result()
        except CancelledError as error:
            if getattr(error, "reason", "") == "scheduler-connection-lost":
                raise Disconnected.by(error) from error
            crew.look(at_once=True)  # tells if the scheduler is gone
            if any(parcel.status != "finished" for parcel in self._parcels):  # lost with its worker
                self.finish((), at_once=False)
                raise Stranded(sent, is_loss=True) from None
            raise ClusterError(
                f"the cluster cancelled the work ({error}). If it was restarted, or lost data that was "
                "scattered to it, try again."
            ) from error
        finally:
            task.cancel()

    def _progress(self, sent: list[Sent]) -> float:
        known = self._crew.progress
        return sum(one.future.done() or known.get(one.future.key, 0.0) for one in sent) / max(1, len(sent))

    def _check(self, sent: list[Sent], started: float) -> None:
        """For tasks whose workers are gone or kept busy, or of which new workers should take a share."""
        crew, waiting = self._crew, [one for one in sent if not one.future.done()]
        if lost := [one for one in sent if crew.members.keys().isdisjoint(one.workers)]:
            raise Stranded(lost, is_loss=True)
        ready, awaited = crew.ready(), {at for one in waiting if len(one.workers) == 1 for at in one.workers}
        for address in awaited & ready.keys() if ready.keys() - awaited else ():
            # Waiting for as long as a move would take never costs more than twice the better choice.
            member, now = ready[address], time.monotonic()
            since = max(member.blocked_since or now, started)
            moving = self._homes.load(address) / (_READ_SPEED * member.plan.threads)
            if now - since > max(PATIENCE, moving):
                crew.set_aside(address)
                raise Stranded([one for one in waiting if [*one.workers] == [address]], is_loss=False)
        scans = [one for one in waiting if one.runs]
        if moved := self._homes.share_anew([at for one in scans for at in one.runs], self._progress(scans)):
            raise Stranded([one for one in scans if not moved.isdisjoint(one.runs)], is_loss=False)


async def _all_done(fetching: Coroutine[Any, Any, T], futures: list[Future[Any]]) -> T:
    results = await fetching
    while any(future.status == "pending" for future in futures):  # those whose results stay on the workers
        await asyncio.sleep(0.002)
    return results
