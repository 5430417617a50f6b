"""The workers that take part in one fit, as the client sees them."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Collection, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any

from distributed import Future

from dkmeans.engine.cluster import worker_state
from dkmeans.engine.graphs import task_name
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.tasks import Usage
from dkmeans.errors import InputError
from dkmeans.io.cluster.directory import Worker, WorkerDirectory
from dkmeans.io.cluster.results import POLL
from dkmeans.io.progress import waiting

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
        self._numbers = itertools.count()
        self._asking: futures.Future[Any] | None = None
        self._refreshed = self._asked = self._changed = -float("inf")

    def close(self) -> None:
        """End the leases, and have the workers free their caches."""
        addresses = list(self.members)
        for address in addresses:
            self._remove(address)
        if addresses and self._client.status == "running":
            # They would notice by themselves, but too late for the plan of a fit that follows at once.
            futures.wait([self._directory.ask(addresses, worker_state.leave, self.name)], PATIENCE)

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
        with waiting() as waits_for:
            while True:
                found = {at: one for at, one in self.members.items() if one.probe.status == "finished"}
                others, waited = self.members.keys() - found.keys(), time.monotonic() - self._changed
                are_busy = waited > PATIENCE and all(self.members[at].blocked_since for at in others)
                if found and (not others or are_busy or waited > _LONGEST_WAIT):
                    return found
                if waited > PATIENCE / 2:
                    self.poll_progress(others)
                for address, member in self.members.items():
                    if member.probe.status == "error":
                        member.probe.result()
                    elif member.probe.cancelled():  # as when the cluster is restarted
                        member.lease = member.probe = self._lease(member.plan, address)
                waits_for(None if found else self.hindrance(others))
                time.sleep(0.002 if waited < _LONGEST_WAIT else 0.02)
                self.refresh()

    def hindrance(self, addresses: Collection[str]) -> str | None:
        """Return what the job waits for, if none of these workers can start its task."""
        members = [self.members[address] for address in addresses if address in self.members]
        are_blocked = members and all(member.blocked_since for member in members)
        return self._directory.why_none_is_free() if are_blocked else None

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
                self._directory.activities.note(address, found.activity and found.activity.at_rest)

    def poll_progress(self, addresses: Collection[str]) -> None:
        """Ask these workers how far they are. A later call takes in the answers, which may never come."""
        if self._asking is not None and self._asking.done():
            answers = {} if self._asking.exception() else self._asking.result()
            self._asking, self.progress = None, {}
            for address in answers.keys() & self.members.keys() & set(addresses):
                member, (answer, activity) = self.members[address], answers[address]
                self._directory.activities.note(address, activity)
                member.blocked_since = (member.blocked_since or self._asked) if answer is None else None
                self.progress.update(answer or {})
        if self._asking is None and addresses and time.monotonic() - self._asked > 0.02 * len(addresses):
            self._asking = self._directory.ask(list(addresses), worker_state.progress, self.name)
            self._asked = time.monotonic()

    def mark_busy(self, address: str) -> None:
        """Give a worker no scans until a new probe task has run there. It keeps its cache meanwhile."""
        self.members[address].probe = self._submit(address, int)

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
        self._directory.activities.forget(address)
        self._asking = None  # it may wait for this worker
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
