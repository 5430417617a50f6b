"""What runs on a thread or a worker: scanning one run, and merging summaries."""

from __future__ import annotations

import functools
import gc
import pickle
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Lock, Semaphore
from typing import Any, Protocol, TypeVar

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.runs import Cancelled, Reading, Run, RunCache
from dkmeans.errors import ReadError
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import Part

Summary = TypeVar("Summary", covariant=True)


class Pass(Protocol[Summary]):
    """A map over runs. Summaries are merged in row order: tuples item by item, all else with `+`,
    which must be exact and must leave its operands alone."""

    @property
    def name(self) -> str: ...

    def scan(self, run: Run) -> Summary: ...


@dataclass(frozen=True)
class Job:
    task: Pass[Any]
    preparation: Preparation


@dataclass(frozen=True)
class Order:
    """Which run to scan."""

    index: int
    first_row: int | None
    n_rows: int | None
    likely_rows: float  # `n_rows`, or an estimate
    share: float  # of the process's cache
    neighbours: frozenset[int] | None  # all the runs of this process, if they may change
    reading: Reading | None  # what its first reading found


@dataclass(frozen=True)
class Outcome:
    summary: Any = None
    scanned: float = 0.0  # rows
    readings: dict[int, Reading] = field(default_factory=dict)
    missed: tuple[int, ...] = ()  # runs without a summary: they had neither a cache nor parts, or had changed
    forgetful: tuple[int, ...] = ()  # runs that will need their parts again

    def __sizeof__(self) -> int:
        return _size(self.summary)


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    items = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
    return 64 + sum(map(_size, items))


_CLOSING_SECONDS = 1.0
_SHARED: weakref.WeakSet[Cache] = weakref.WeakSet()


class Cache:
    """What one fit keeps in one process.

    On a cluster it is the result of a task, so Dask frees it when the client lets go or dies.
    """

    def __init__(self, plan: MemoryPlan, worker: str | None = None) -> None:
        self.plan, self.worker = plan, worker
        self.runs: dict[int, RunCache] = {}
        self.scratch = Scratch(plan.read.scratch_dir)
        self.slots = Semaphore(plan.threads)
        self.closed = False
        self._job: tuple[bytes, Job] | None = None
        self._job_lock = Lock()
        self.between_blocks: Callable[[], None] = lambda: None
        if plan.shared and plan.needs.reread:
            _SHARED.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is short of memory, or retires, moves an empty cache."""
        return Cache, (self.plan, self.worker)

    def unpacked(self, packed: bytes) -> Job:
        """The runs of a pass share one job, and with it the centres and the tables made from them."""
        with self._job_lock:
            if self._job is None or self._job[0] != packed:
                self._job = packed, pickle.loads(packed)
            return self._job[1]

    def cache_bytes(self) -> int:
        if not self.plan.shared:
            return self.plan.cache_bytes
        return self.plan.cache_bytes // max(1, sum(cache.worker == self.worker for cache in _SHARED.copy()))

    def close(self) -> None:
        """Free everything. A scan that is slow to notice frees its own run when it does."""
        self.closed, deadline = True, time.monotonic() + _CLOSING_SECONDS
        for index, kept in list(self.runs.items()):
            if kept.lock.acquire(timeout=max(0, deadline - time.monotonic())):
                kept.clear()
                kept.lock.release()
            del self.runs[index]
        self.scratch.close()
        self.between_blocks = lambda: None  # or the two would keep each other alive


@default_floats()
def scan(
    cache: Cache, job: Job | bytes, order: Order, parts: Sequence[Part | None] | bytes | None, *computed: Part
) -> Outcome:
    """`computed` are the chunks of a Dask collection, which stand in for each None in `parts`."""
    job = job if isinstance(job, Job) else cache.unpacked(job)
    if order.neighbours is not None:
        for index in set(cache.runs) - order.neighbours:
            cache.runs.pop(index, None)
    kept = cache.runs.get(order.index) or cache.runs.setdefault(order.index, RunCache())
    allowance = int(cache.cache_bytes() * order.share)
    with kept.lock, cache.slots, one_blas_thread():
        if kept.row_bytes > allowance:  # this worker has taken on more runs, or another fit
            kept.clear()
        if parts is not None:
            chunks = iter(computed)
            kept.parts = [next(chunks) if part is None else part for part in _opened(parts, cache)]
        if kept.blocks is None and kept.parts is None:
            return Outcome(missed=(order.index,))
        where, watch = (order.index, order.first_row, order.n_rows), _watch(cache, kept, order)
        run = Run(*where, job.preparation, allowance, cache.plan, kept, cache.scratch, watch)
        try:
            summary = job.task.scan(run)
        except Exception as error:
            if not isinstance(error, ReadError | Cancelled) and (found := _other_reading(run, kept, order)):
                return Outcome(readings={order.index: found}, missed=(order.index,))
            if cache.worker is not None:
                _collect_garbage_later()
            if cache.worker is None or not isinstance(error, ReadError):
                raise
            raise _unseen(error, cache) from error
        finally:
            if computed:  # those hold their rows
                kept.parts = None
        kept.done = 1.0
        scanned = run.reading.n_rows if run.reading else (order.n_rows or 0) * run.scanned
        forgetful = (order.index,) if kept.blocks is None and kept.parts is None else ()
        return Outcome(summary, scanned, {order.index: run.reading} if run.reading else {}, (), forgetful)


def _other_reading(run: Run, kept: RunCache, order: Order) -> Reading | None:
    """Rows that changed after the survey can fail a scan in ways that hide the cause."""
    if order.reading is None or kept.blocks is not None:
        return None
    for _ in run.raw_blocks():
        pass
    return None if run.reading == order.reading else run.reading


def _opened(parts: Sequence[Part | None] | bytes, cache: Cache) -> Sequence[Part | None]:
    try:
        return pickle.loads(parts) if isinstance(parts, bytes) else parts
    except Exception as error:
        _collect_garbage_later()
        raise _unseen(f"cannot open the data: {type(error).__name__}: {error}", cache) from None


def _unseen(error: object, cache: Cache) -> ReadError:
    return ReadError(
        f"{error}\nThis happened on the worker at {cache.worker}. Every worker must be able to read "
        "the data under the same path or URL as the client."
    )


def _watch(cache: Cache, kept: RunCache, order: Order) -> Callable[[int], None]:
    """What a scan calls before each block: it notes the progress, and stops a task that nobody waits for."""
    task = None
    if cache.worker is not None:
        from distributed import get_worker

        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())

    def between_blocks(n_done: int) -> None:
        if cache.closed or (task is not None and task.state == "cancelled"):
            raise Cancelled
        kept.done = min(1.0, n_done / order.likely_rows)
        cache.between_blocks()

    return between_blocks


def _collect_garbage_later() -> None:
    """Dask leaves a failed task's arguments in a reference cycle. An idle worker would keep the cache."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def collect() -> None:
        if key in worker.state.tasks:
            worker.loop.call_later(0.2, collect)
        else:
            gc.collect()

    worker.loop.add_callback(collect)


@default_floats()
def merge(*outcomes: Outcome) -> Outcome:
    missed = tuple(index for outcome in outcomes for index in outcome.missed)
    return Outcome(
        None if missed else functools.reduce(_add, [outcome.summary for outcome in outcomes]),
        sum(outcome.scanned for outcome in outcomes),
        {index: reading for outcome in outcomes for index, reading in outcome.readings.items()},
        missed,
        tuple(index for outcome in outcomes for index in outcome.forgetful),
    )


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if type(a) is tuple else a + b
