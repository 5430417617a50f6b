"""The workers that take part in one fit, as the client sees them."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Callable, Collection, Coroutine, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, TypeVar

from distributed import Future

from dkmeans.engine import tenant
from dkmeans.engine.ledger import task_name
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.tasks import Usage
from dkmeans.engine.workers import Roster, Worker
from dkmeans.errors import InputError

T = TypeVar("T")
POLL = 0.25  # seconds between looks at the workers
PATIENCE = 1.0  # seconds that a busy worker is waited for, at least
_LONGEST_WAIT = 5.0  # seconds, for a new worker that is not busy but slow to answer
_SCRATCH_SPEED = 0.4  # of scanning rows from a scratch file, against scanning them in memory


@dataclass
class Member:
    plan: MemoryPlan
    lease: Future[Any]
    knock: Future[Any]  # the worker is given rows once it has had a thread free for this task
    usage: Usage
    ballast: list[tuple[Future[Any], int]] = field(default_factory=list)
    blocked_since: float | None = None


class Crew:
    def __init__(self, roster: Roster, plan_for: Callable[[Worker], MemoryPlan]) -> None:
        self.name, self.members = task_name("cache"), dict[str, Member]()
        self.progress: dict[Any, float] = {}  # of the tasks under way, by key
        self._roster, self._plan_for, self._client = roster, plan_for, roster.client
        self._numbers = itertools.count()
        self._asking: futures.Future[Any] | None = None
        self._looked = self._asked = self._changed = -float("inf")

    def close(self) -> None:
        addresses = list(self.members)
        for address in addresses:
            self._dismiss(address)
        if addresses and self._client.status == "running":
            # They would notice by themselves, but too late for the plan of a fit that follows at once.
            futures.wait([self._run(tenant.leave, addresses)], PATIENCE)

    def look(self, at_once: bool = False) -> None:
        """Take on the workers that have come, and forget those that have gone."""
        if not at_once and self.members and time.monotonic() - self._looked < POLL:
            return
        while True:
            workers = dict(self._roster.workers())
            for address in self.members.keys() - workers.keys():
                self._dismiss(address)
            for address in sorted(workers.keys() - self.members.keys()):
                self._take_on(address, workers[address])
            if self.members:
                self._looked = time.monotonic()
                return

    def ready(self) -> dict[str, Member]:
        """Those that have had a thread free. It waits a moment for all, and for the first without limit."""
        while True:
            found = {address: one for address, one in self.members.items() if one.knock.status == "finished"}
            others, waited = self.members.keys() - found.keys(), time.monotonic() - self._changed
            are_busy = waited > PATIENCE and all(self.members[address].blocked_since for address in others)
            if found and (not others or are_busy or waited > _LONGEST_WAIT):
                return found
            if waited > PATIENCE / 2:
                self.ask(others)
            for address, member in self.members.items():
                if member.knock.status == "error":
                    member.knock.result()
                elif member.knock.cancelled():  # as when the cluster is restarted
                    member.lease = member.knock = self._lease(member.plan, address)
            time.sleep(0.002)
            self.look()

    def speeds(self, ready: Mapping[str, Member], n_bytes: float) -> dict[str, float]:
        """How much of the rows each should get: by its threads, and less if that would not fit its memory."""
        threads, found = sum(member.plan.threads for member in ready.values()), {}
        for address, member in ready.items():
            plan = member.plan
            fits = plan.cache_bytes * threads / (n_bytes * plan.threads) if plan.needs.reread else 1
            found[address] = plan.threads * min(1.0, max(_SCRATCH_SPEED, fits))
        return found

    def free_bytes(self) -> int:
        """In the fullest cache."""
        return min(member.usage.free + member.plan.lent_bytes for member in self.ready().values())

    def record(self, usage: Mapping[str, Usage | None]) -> None:
        for address, found in usage.items():
            if address in self.members and found is None:
                self._dismiss(address)
                self._looked = -float("inf")
            elif address in self.members and found is not None:
                self.members[address].usage, self.members[address].blocked_since = found, None
                self._weigh(address, found.held)

    def ask(self, addresses: Collection[str]) -> None:
        """How far these workers are. A later call takes in the answers, as a worker may never give one."""
        if self._asking is not None and self._asking.done():
            answers = {} if self._asking.exception() else self._asking.result()
            self._asking, self.progress = None, {}
            for address in answers.keys() & self.members.keys() & set(addresses):
                member, answer = self.members[address], answers[address]
                member.blocked_since = (member.blocked_since or self._asked) if answer is None else None
                self.progress.update(answer or {})
        if self._asking is None and addresses and time.monotonic() - self._asked > 0.02 * len(addresses):
            self._asking, self._asked = self._run(tenant.progress, list(addresses)), time.monotonic()

    def set_aside(self, address: str) -> None:
        """Until it has a thread free again. It keeps its cache meanwhile."""
        self.members[address].knock = self._submit(address, int)

    def start(self, coroutine: Coroutine[Any, Any, T]) -> futures.Future[T]:
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    def _run(self, function: Callable[..., Any], addresses: list[str]) -> futures.Future[Any]:
        async def run() -> Any:
            return await self._client.run(function, self.name, workers=addresses, on_error="ignore")

        return self.start(run())

    def _take_on(self, address: str, worker: Worker) -> None:
        try:
            plan = self._plan_for(worker)
        except InputError as error:
            self._roster.pass_over(address, error)
            return
        lease, self._changed = self._lease(plan, address), time.monotonic()
        self.members[address] = Member(plan, lease, lease, Usage(0, plan.cache_bytes))

    def _lease(self, plan: MemoryPlan, address: str) -> Future[Any]:
        return self._submit(address, tenant.lease, self.name, plan)

    def _dismiss(self, address: str) -> None:
        member = self.members.pop(address)
        for future in {member.lease, member.knock, *(future for future, _ in member.ballast)}:
            future.release()

    def _weigh(self, address: str, n_bytes: int) -> None:
        """Ballast is added to, not replaced: counted twice for a moment, it could cause a spill."""
        ballast, tolerance = self.members[address].ballast, n_bytes // 16 + (1 << 16)
        while ballast and sum(size for _, size in ballast) > n_bytes + tolerance:
            ballast.pop()[0].release()
        if (lacking := n_bytes - sum(size for _, size in ballast)) > tolerance:
            ballast.append((self._submit(address, tenant.Ballast, lacking), lacking))

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        key = self.name, next(self._numbers)
        with self._roster.connected():
            return self._client.submit(function, *arguments, key=key, workers=[address], priority=2)
