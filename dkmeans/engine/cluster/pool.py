"""The workers that take part in one fit, as the client sees them."""

from __future__ import annotations

import asyncio
import itertools
import os
import socket
import time
from collections.abc import Callable, Collection, Coroutine, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Future

from dkmeans import dask_internals
from dkmeans.engine.cluster import worker_state
from dkmeans.engine.cluster.directory import Worker, WorkerDirectory
from dkmeans.engine.graphs import task_name
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.tasks import Activity, Usage
from dkmeans.errors import InputError
from dkmeans.io.locations.waiting import traffic
from dkmeans.io.progress import compiling_workers

T = TypeVar("T")
POLL = 0.25  # seconds between looks at the workers
PATIENCE = 1.0  # seconds that a busy worker is waited for, at least
_LONGEST_WAIT = 5.0  # seconds, for a new worker that is not busy but slow to answer
_SCRATCH_SPEED = 0.4  # of scanning rows from a scratch file, against scanning them in memory


@dataclass
class PoolWorker:
    """What the client remembers of one worker."""

    plan: MemoryPlan
    lease: Future[Any]  # the worker keeps the fit's cache for as long as Dask keeps this
    probe: Future[Any]  # the worker is given rows once it has had a thread free for this task
    usage: Usage
    reserved: list[tuple[Future[Any], int]] = field(default_factory=list)  # `ReservedMemory` and its bytes
    blocked_since: float | None = None


class WorkerPool:
    """Gives each worker a memory plan and a lease, and knows which are ready for a scan."""

    def __init__(self, directory: WorkerDirectory, plan_for: Callable[[Worker], MemoryPlan]) -> None:
        self.name, self.members = task_name("cache"), dict[str, PoolWorker]()
        self.progress: dict[Any, float] = {}  # of the tasks under way, by key
        self._directory, self._plan_for, self._client = directory, plan_for, directory.client
        self._numbers, self._fetched = itertools.count(), dict[tuple[str, int], int]()
        self._asking: futures.Future[Any] | None = None
        self._refreshed = self._asked = self._changed = -float("inf")

    def close(self) -> None:
        """End the leases, and have the workers free their caches."""
        addresses = list(self.members)
        for address in addresses:
            self._remove(address)
        if addresses and self._client.status == "running":
            # They would notice by themselves, but too late for the plan of a fit that follows at once.
            futures.wait([self._run(worker_state.leave, addresses)], PATIENCE)

    def refresh(self, at_once: bool = False) -> None:
        """Add the workers that have come, and remove those that have gone."""
        if not at_once and self.members and time.monotonic() - self._refreshed < POLL:
            return
        while True:
            workers = dict(self._directory.workers())
            for address in self.members.keys() - workers.keys():
                self._remove(address)
            for address in sorted(workers.keys() - self.members.keys()):
                self._add(address, workers[address])
            if self.members:
                self._refreshed = time.monotonic()
                return

    def ready(self) -> dict[str, PoolWorker]:
        """Return the workers whose probe task has run. Waits a moment for all, and for one without limit."""
        while True:
            found = {address: one for address, one in self.members.items() if one.probe.status == "finished"}
            others, waited = self.members.keys() - found.keys(), time.monotonic() - self._changed
            are_busy = waited > PATIENCE and all(self.members[address].blocked_since for address in others)
            if found and (not others or are_busy or waited > _LONGEST_WAIT):
                return found
            if waited > PATIENCE / 2:
                self.poll_progress(others)
            for address, member in self.members.items():
                if member.probe.status == "error":
                    member.probe.result()
                elif member.probe.cancelled():  # as when the cluster is restarted
                    member.lease = member.probe = self._lease(member.plan, address)
            time.sleep(0.002)
            self.refresh()

    def speeds(self, ready: Mapping[str, PoolWorker], n_bytes: float) -> dict[str, float]:
        """Return each worker's due share of the rows: by its threads, and less if that would not fit."""
        threads, found = sum(member.plan.threads for member in ready.values()), {}
        for address, member in ready.items():
            plan = member.plan
            fits = plan.cache_bytes * threads / (n_bytes * plan.threads) if plan.needs.reread else 1
            found[address] = plan.threads * min(1.0, max(_SCRATCH_SPEED, fits))
        return found

    def free_bytes(self) -> int:
        """Return the room that is left in the fullest cache."""
        return min(member.usage.free + member.plan.lent_bytes for member in self.ready().values())

    def record(self, usage: Mapping[str, Usage | None]) -> None:
        """Take in what a pass has told of the workers' caches."""
        for address, found in usage.items():
            if address in self.members and found is None:
                self._remove(address)
                self._refreshed = -float("inf")
            elif address in self.members and found is not None:
                self.members[address].usage, self.members[address].blocked_since = found, None
                self._reserve(address, found.held)
                self._note(address, found.activity and Activity(*found.activity[:2]))  # it waits no more

    def _note(self, address: str, activity: Activity | None) -> None:
        """Add a worker's activity to that of this process, for progress."""
        if activity and activity.process != (socket.gethostname(), os.getpid()):
            before = self._fetched.get(activity.process, 0)
            self._fetched[activity.process] = max(before, activity.n_bytes)
            traffic.n_bytes += max(0, activity.n_bytes - before)
            traffic.note(activity.fault, address)
            (compiling_workers.add if activity.is_compiling else compiling_workers.discard)(address)

    def poll_progress(self, addresses: Collection[str]) -> None:
        """Ask these workers how far they are. A later call takes in the answers, which may never come."""
        if self._asking is not None and self._asking.done():
            answers = {} if self._asking.exception() else self._asking.result()
            self._asking, self.progress = None, {}
            for address in answers.keys() & self.members.keys() & set(addresses):
                member, (answer, activity) = self.members[address], answers[address]
                self._note(address, activity)
                member.blocked_since = (member.blocked_since or self._asked) if answer is None else None
                self.progress.update(answer or {})
        if self._asking is None and addresses and time.monotonic() - self._asked > 0.02 * len(addresses):
            self._asking, self._asked = self._run(worker_state.progress, list(addresses)), time.monotonic()

    def mark_busy(self, address: str) -> None:
        """Give a worker no scans until a new probe task has run there. It keeps its cache meanwhile."""
        self.members[address].probe = self._submit(address, int)

    def start(self, coroutine: Coroutine[Any, Any, T]) -> futures.Future[T]:
        """Run a coroutine on the client's event loop."""
        return asyncio.run_coroutine_threadsafe(coroutine, dask_internals.event_loop(self._client))

    def _run(self, function: Callable[..., Any], addresses: list[str]) -> futures.Future[Any]:
        async def run() -> Any:
            return await self._client.run(function, self.name, workers=addresses, on_error="ignore")

        return self.start(run())

    def _add(self, address: str, worker: Worker) -> None:
        try:
            plan = self._plan_for(worker)
        except InputError as error:
            self._directory.exclude(address, error)
            return
        lease, self._changed = self._lease(plan, address), time.monotonic()
        self.members[address] = PoolWorker(plan, lease, lease, Usage(0, plan.cache_bytes))

    def _lease(self, plan: MemoryPlan, address: str) -> Future[Any]:
        return self._submit(address, worker_state.lease, self.name, plan)

    def _remove(self, address: str) -> None:
        member = self.members.pop(address)
        traffic.note(None, address)
        compiling_workers.discard(address)
        for future in {member.lease, member.probe, *(future for future, _ in member.reserved)}:
            future.release()

    def _reserve(self, address: str, n_bytes: int) -> None:
        """Tell Dask how much memory a worker's cache takes.

        A reservation is added to, not replaced: counted twice for a moment, it could cause a spill.
        """
        reserved, tolerance = self.members[address].reserved, n_bytes // 16 + (1 << 16)
        while reserved and sum(size for _, size in reserved) > n_bytes + tolerance:
            reserved.pop()[0].release()
        if (lacking := n_bytes - sum(size for _, size in reserved)) > tolerance:
            reserved.append((self._submit(address, worker_state.ReservedMemory, lacking), lacking))

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        key = self.name, next(self._numbers)
        with self._directory.connected():
            return self._client.submit(function, *arguments, key=key, workers=[address], priority=2)
