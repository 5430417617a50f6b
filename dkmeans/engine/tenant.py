"""A fit on a worker: its cache, its threads, and how it gives way to the worker's other work.

The cache lives for as long as Dask keeps the result of the task `lease`, so it is freed when the client lets
go or dies. It is not that result itself, which Dask may pickle to disk at any time.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from distributed import Status, Worker, get_worker

from dkmeans._floats import default_floats
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.cache import Cache
from dkmeans.engine.heap import return_freed
from dkmeans.engine.memory import CROWDED, TARGET, MemoryPlan
from dkmeans.engine.runs import Cancelled
from dkmeans.engine.tasks import Job, Order, Outcome, Usage, merge, scan
from dkmeans.errors import ReadError

_LOOK = 0.1  # seconds between looks at the lease and the worker's memory
_TENANTS: dict[tuple[str, str], _Tenant] = {}  # by fit and worker, as workers may share a process


class Shift(NamedTuple):
    """The runs of one task."""

    orders: Sequence[tuple[Order, bytes | None]]  # each with its pickled parts, unless the worker has them
    neighbours: Sequence[int] | None  # all the runs of the worker; None if Dask chooses the worker
    chunks: Sequence[Any]  # the keys of the task's further arguments
    persisted: Sequence[Any]  # those of them that Dask keeps anyway
    most_bytes: float  # of the summary; beyond it the task raises TooLarge


class TooLarge(Exception):
    """A summary has outgrown its room."""


@dataclass(frozen=True)
class Ballast:
    """Tells Dask of memory that a cache takes. A copy elsewhere has no cache behind it, so weighs nothing."""

    n_bytes: int = 0

    def __sizeof__(self) -> int:
        return self.n_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Ballast, ()


class _Tenant:
    def __init__(self, fit: str, plan: MemoryPlan, worker: Worker, key: Any) -> None:
        self.cache, self.key, self._worker, self._name = Cache(plan), key, worker, (fit, worker.address)
        self.doing: dict[Any, Callable[[], float]] = {}  # the progress of each task under way
        self._pool = ThreadPoolExecutor(plan.threads, "dkmeans")
        self._job: tuple[bytes, Job] | None = None
        self._lock, self._ended = threading.Lock(), threading.Event()
        threading.Thread(target=self._watch, name="dkmeans-watch", daemon=True).start()

    def unpacked(self, packed: bytes) -> Job:
        """The tasks of a pass share one job, and with it the centres and the tables made from them."""
        with self._lock:
            if self._job is None or self._job[0] != packed:
                self._job = None
                self._job = packed, pickle.loads(packed)
            return self._job[1]

    def for_each(
        self, step: Callable[[Any], None], items: Sequence[Any], progress: Callable[[], float], stop: Any
    ) -> None:
        """On all threads. `stop[0]` is raised if a step fails, or if nobody waits for this task any more."""
        task = self._worker.state.tasks.get(key := self._worker.get_current_task())

        def guarded(item: Any) -> None:
            if stop[0]:
                raise Cancelled
            try:
                step(item)
            except BaseException:
                stop[0] = True
                raise

        self.doing[key] = progress
        try:
            with one_blas_thread():
                futures = [self._pool.submit(default_floats()(guarded), item) for item in items]
                while wait(futures, _LOOK).not_done:
                    stop[0] |= self._ended.is_set() or (task is not None and task.state == "cancelled")
        finally:
            self.doing.pop(key, None)
        if errors := [error for future in futures if (error := future.exception())]:
            raise min(errors, key=lambda error: isinstance(error, Cancelled))

    def close(self) -> None:
        self._ended.set()
        self.cache.close()
        self._pool.shutdown(wait=False)
        self._job = None
        if _TENANTS.get(self._name) is self:
            _TENANTS.pop(self._name, None)
        return_freed()

    def _watch(self) -> None:
        worker = self._worker
        while not self._ended.wait(_LOOK):
            if self.key not in worker.state.tasks or worker.status in (Status.closed, Status.failed):
                self.close()
            else:
                self._give_way()

    def _give_way(self) -> None:
        """Rows move to the scratch file before Dask would spill other work's data, or pause the worker."""
        worker, cache = self._worker, self.cache
        limit, used = worker.memory_manager.memory_limit, worker.monitor.get_process_memory()
        if is_crowded := limit and used > CROWDED * limit:
            least = min(cache.plan.cache_bytes, limit // 50)
            cache.most_bytes = min(cache.most_bytes, max(least, cache.n_bytes - int(used - TARGET * limit)))
        in_memory, before = getattr(worker.data, "fast", worker.data), cache.n_bytes
        for kept in list(cache.runs.values()):
            is_alone = any(key not in in_memory for key in kept.lenders)
            if (is_crowded or is_alone) and kept.lock.acquire(blocking=False):  # or its next scan trims it
                try:
                    if is_alone:
                        kept.count_lent()
                    kept.trim(int(cache.capacity * kept.share), cache.plan, cache.scratch)
                finally:
                    kept.lock.release()
        if cache.n_bytes < before:
            return_freed()  # or the worker would seem as full as before


def lease(fit: str, plan: MemoryPlan) -> None:
    worker = get_worker()
    if tenant := _TENANTS.get((fit, worker.address)):
        tenant.key = worker.get_current_task()
    else:
        _TENANTS[fit, worker.address] = _Tenant(fit, plan, worker, worker.get_current_task())


def leave(fit: str, dask_worker: Worker) -> None:
    if tenant := _TENANTS.get((fit, dask_worker.address)):
        tenant.close()


def progress(fit: str, dask_worker: Worker) -> dict[Any, float] | None:
    """Of each task under way. None if other work, or a lack of memory, keeps the fit's tasks waiting."""
    tenant, state = _TENANTS.get((fit, dask_worker.address)), dask_worker.state
    found = {key: fraction() for key, fraction in list(tenant.doing.items())} if tenant else {}
    is_free = state.executing_count < state.nthreads and dask_worker.status == Status.running
    is_ours = any(getattr(task.run_spec, "args", ())[:1] == (fit,) for task in state.executing)
    return found if is_ours or is_free else None


def scan_runs(fit: str, packed_job: bytes, packed_shift: bytes, *chunks: Any) -> Outcome:
    """Each summary is merged as soon as it is made, so a worker holds one for each thread and two more."""
    shift: Shift = pickle.loads(packed_shift)
    address, indices = get_worker().address, [order.number for order, _ in shift.orders]
    if (tenant := _TENANTS.get((fit, address))) is None:
        return Outcome(missed=tuple(indices), usage={address: None})
    cache, job, by_key = (
        tenant.cache,
        tenant.unpacked(packed_job),
        dict(zip(shift.chunks, chunks, strict=True)),
    )
    for index in () if shift.neighbours is None else cache.runs.keys() - shift.neighbours:
        cache.runs.pop(index, None)
    for kept in filter(None, map(cache.runs.get, indices)):
        kept.done = 0.0
    total, lock, stop = Outcome(), threading.Lock(), np.zeros(1, bool)

    def step(item: tuple[Order, bytes | None]) -> None:
        nonlocal total
        order, parts = item
        if shift.neighbours is None:  # Dask may give this worker more than its share
            order = order._replace(share=max(0, min(order.share, 1 - cache.n_bytes / (cache.capacity or 1))))
        with _reading_at(address):
            outcome = scan(cache, job, order, _opened(parts), by_key, shift.persisted, lambda: not stop[0])
        with lock:
            total = merge(total, outcome)
            if shift.most_bytes < np.inf and total.__sizeof__() > shift.most_bytes:
                raise TooLarge

    def done() -> float:
        return sum(kept.done for kept in filter(None, map(cache.runs.get, indices))) / len(indices)

    tenant.for_each(step, shift.orders, done, stop)
    homes = dict.fromkeys(indices, address) if shift.neighbours is None else {}
    return replace(total, homes=homes, usage={address: Usage(cache.n_bytes, cache.free_bytes())})


def _opened(parts: bytes | None) -> Any:
    try:
        return parts and pickle.loads(parts)
    except Exception as error:
        raise ReadError(f"cannot open the data: {type(error).__name__}: {error}") from None


@contextmanager
def _reading_at(address: str) -> Iterator[None]:
    try:
        yield
    except ReadError as error:
        raise ReadError(
            f"{error}\nThis happened on the worker at {address}. Every worker must be able to read "
            "the data under the same path or URL as the client."
        ) from error


def share_of(outcome: Outcome, owner: int | None) -> Outcome:
    """Of a pass that deals rows: what goes to one owner, or for None all but the rows."""
    if owner is None:
        return replace(outcome, summary=None)
    return Outcome(outcome.summary and outcome.summary[owner])


def pick_up(keep: Callable[[Any], Any], *shares: Outcome) -> Outcome:
    return Outcome(keep(merge(*shares).summary or []))


def work_on(fit: str, hand: Outcome, packed: bytes) -> list[Any]:
    """A function of the rows that this worker was dealt, for each of some items. None is a failure."""
    function, items = pickle.loads(packed)
    if (tenant := _TENANTS.get((fit, get_worker().address))) is None:
        return [None]
    results, stop = dict[int, Any](), np.zeros(1, bool)

    def step(at: int) -> None:
        results[at] = function(hand.summary, stop, items[at])

    tenant.for_each(step, range(len(items)), lambda: len(results) / len(items), stop)
    return [results[at] for at in range(len(items))]
