"""A fit on a worker: its cache, its threads, and how it gives way to the worker's other work.

The cache lives for as long as Dask keeps the result of the task `lease`, so it is freed when the client lets
go or dies. It is not that result itself, which Dask may pickle to disk at any time.
"""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.system import CPU_COUNT
from distributed import Status, Worker, get_worker

from dkmeans import dask_internals
from dkmeans._floats import default_floats
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.cluster.shuffle import serve_shares
from dkmeans.engine.memory.cache import Cache
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.run_cache import Cancelled
from dkmeans.engine.tasks import Job, Outcome, RunSpec, Usage, join, scan, scan_joined
from dkmeans.errors import ReadError
from dkmeans.io.cluster.activity import Activity, own_activity
from dkmeans.io.heap import return_freed
from dkmeans.io.resources import CROWDED, TARGET, limit_of_worker
from dkmeans.kernels.parallel.team import Team

T = TypeVar("T")
_LOOK = 0.1  # seconds between looks at the lease and the worker's memory
_STATES: dict[tuple[str, str], WorkerState] = {}  # by fit and worker, as workers may share a process


class ScanRequest(NamedTuple):
    """The runs that one task is to scan."""

    specs: Sequence[tuple[RunSpec, bytes | None]]  # each with its pickled parts, unless the worker has them
    worker_runs: Sequence[int] | None  # all the runs of the worker; None if Dask chooses the worker
    chunks: Sequence[Any]  # the keys of the task's further arguments
    persisted: Sequence[Any]  # those of them that Dask keeps anyway
    most_bytes: float  # of the summary; beyond it the task raises TooLarge


class TooLarge(Exception):
    """A summary has outgrown its room."""


@dataclass(frozen=True)
class ReservedMemory:
    """A task's result that makes Dask count a cache's memory. A copy has no cache, so it has no size."""

    n_bytes: int = 0

    def __sizeof__(self) -> int:
        return self.n_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return ReservedMemory, ()


class WorkerState:
    """What a worker keeps for one fit: its cache, its threads, and a thread that watches the lease."""

    def __init__(self, fit: str, plan: MemoryPlan, worker: Worker, key: Any) -> None:
        self.cache, self.key, self._worker, self._name = Cache(plan), key, worker, (fit, worker.address)
        self.doing: dict[Any, Callable[[], float]] = {}  # the progress of each task under way
        self._threads = ThreadPoolExecutor(plan.threads, "dkmeans")
        self._team, self._leading = Team(plan.threads, CPU_COUNT), threading.Lock()
        self._job: tuple[bytes, Job] | None = None
        self._lock, self._ended = threading.Lock(), threading.Event()
        threading.Thread(target=self._watch, name="dkmeans-watch", daemon=True).start()

    @property
    def has_ended(self) -> bool:
        return self._ended.is_set()

    def unless_ended(self, work: Callable[[], T]) -> T | None:
        """Do a task's work, or return None if it is stopped or this state ends under it.

        Dask takes the lease from a worker that retires, whatever runs there.
        """
        try:
            result = work()
        except Exception as error:
            if self.has_ended or isinstance(error, Cancelled):
                return None
            raise
        return None if self.has_ended else result

    def unpacked(self, packed: bytes) -> Job:
        """Unpickle a job once for all the tasks of a pass, so that they share the centres' tables."""
        with self._lock:
            if self._job is None or self._job[0] != packed:
                self._job = None
                self._job = packed, pickle.loads(packed)
            return self._job[1]

    def for_each(
        self, step: Callable[[Any], None], items: Sequence[Any], progress: Callable[[], float], stop: Any
    ) -> None:
        """Run a step for each item, on all threads.

        `stop[0]` is raised if a step fails, or if nobody waits for this task any more.
        """
        key = self._worker.get_current_task()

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
                futures = [self._threads.submit(default_floats()(guarded), item) for item in items]
                while wait(futures, _LOOK).not_done:
                    stop[0] |= (
                        self._ended.is_set() or dask_internals.task_state(self._worker, key) == "cancelled"
                    )
        finally:
            self.doing.pop(key, None)
        if errors := [error for future in futures if (error := future.exception())]:
            raise min(errors, key=lambda error: isinstance(error, Cancelled))

    @contextmanager
    def leading(self) -> Iterator[None]:
        """Within it, the calling thread leads the worker's team."""
        with self._leading, self._team.led():
            yield

    def scan_joined(
        self, job: Job, specs: Sequence[RunSpec], is_wanted: Callable[[], bool]
    ) -> Outcome | None:
        """Scan these runs as one if that can be done."""
        with self.leading(), ExitStack() as locks:
            for kept in filter(None, (self.cache.runs.get(spec.number) for spec in specs)):
                locks.enter_context(kept.lock)
            return scan_joined(job.task, join(self.cache, job.preparation, specs, is_wanted))

    def close(self) -> None:
        """Free the cache, and end the threads."""
        self._ended.set()
        self.cache.close()
        self._threads.shutdown(wait=False)
        self._team.close()
        self._job = None
        if _STATES.get(self._name) is self:
            _STATES.pop(self._name, None)
        return_freed()

    def _watch(self) -> None:
        worker = self._worker
        while not self._ended.wait(_LOOK):
            is_released = dask_internals.task_state(worker, self.key) is None
            if is_released or worker.status in (Status.closed, Status.failed):
                self.close()
            else:
                self._relieve_memory()

    def _relieve_memory(self) -> None:
        """Move rows to the scratch file before Dask would spill other work's data, or pause the worker."""
        worker, cache = self._worker, self.cache
        limit, used = dask_internals.worker_memory_limit(worker), dask_internals.worker_memory(worker)
        if is_crowded := limit and used > CROWDED * limit:
            least = min(cache.plan.cache_bytes, limit // 50)
            cache.most_bytes = min(cache.most_bytes, max(least, cache.n_bytes - int(used - TARGET * limit)))
        in_memory, before = dask_internals.keys_in_memory(worker), cache.n_bytes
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


def describe(worker: Worker) -> tuple[int, int, str]:
    """Return a worker's memory limit, the memory that it uses, and its id."""
    return limit_of_worker(worker), dask_internals.worker_memory(worker), worker.id


def lease(fit: str, plan: MemoryPlan) -> None:
    """The task that sets a fit up on a worker. Its state lives for as long as Dask keeps this result."""
    worker = get_worker()
    serve_shares(worker)
    if (state := _STATES.get((fit, worker.address))) and not state.has_ended:
        state.key = worker.get_current_task()
    else:
        _STATES[fit, worker.address] = WorkerState(fit, plan, worker, worker.get_current_task())


def leave(fit: str, dask_worker: Worker) -> None:
    """Free a fit's state on a worker at once."""
    if state := _STATES.get((fit, dask_worker.address)):
        state.close()


def progress(fit: str, dask_worker: Worker) -> tuple[dict[Any, float] | None, Activity]:
    """Tell how far each of a fit's tasks is, and what else the worker is doing.

    The first is None if other work or a lack of memory keeps them waiting.
    """
    state = _STATES.get((fit, dask_worker.address))
    found = {key: fraction() for key, fraction in list(state.doing.items())} if state else {}
    is_free = dask_internals.has_free_thread(dask_worker) and dask_worker.status == Status.running
    is_ours = any(arguments[:1] == (fit,) for arguments in dask_internals.running_arguments(dask_worker))
    return found if is_ours or is_free else None, own_activity()


def scan_runs(fit: str, packed_job: bytes, packed_request: bytes, *chunks: Any) -> Outcome:
    """The task that scans a worker's runs, and merges their summaries.

    It misses them all if it is stopped, or if the worker has lost its lease.
    """
    request: ScanRequest = pickle.loads(packed_request)
    address = get_worker().address
    state = _STATES.get((fit, address))
    if state and (outcome := state.unless_ended(lambda: _scan_runs(state, packed_job, request, chunks))):
        return outcome
    has_cache = state is not None and not state.has_ended
    missed = tuple(spec.number for spec, _ in request.specs)
    return Outcome(missed=missed, usage={} if has_cache else {address: None})


def _scan_runs(state: WorkerState, packed_job: bytes, request: ScanRequest, chunks: Sequence[Any]) -> Outcome:
    """Merge each summary as soon as it is made, so that a worker holds one for each thread and two more."""
    address, indices = get_worker().address, [spec.number for spec, _ in request.specs]
    cache, job, started = state.cache, state.unpacked(packed_job), time.monotonic()
    by_key = dict(zip(request.chunks, chunks, strict=True))
    for index in () if request.worker_runs is None else cache.runs.keys() - request.worker_runs:
        cache.runs.pop(index, None)
    for kept in filter(None, map(cache.runs.get, indices)):
        kept.done = 0.0
    total, lock, stop = Outcome(), threading.Lock(), np.zeros(1, bool)
    is_only_run = len(request.worker_runs or ()) == 1  # its kernels then share their work among the threads

    def step(item: tuple[RunSpec, bytes | None]) -> None:
        nonlocal total
        spec, parts = item
        if request.worker_runs is None:  # Dask may give this worker more than its share
            spec = spec._replace(share=max(0, min(spec.share, 1 - cache.n_bytes / (cache.capacity or 1))))
        with _reading_at(address), state.leading() if is_only_run else nullcontext():
            outcome = scan(cache, job, spec, _opened(parts), by_key, request.persisted, lambda: not stop[0])
        with lock:
            total += outcome
            if request.most_bytes < np.inf and total.__sizeof__() > request.most_bytes:
                raise TooLarge

    def done() -> float:
        return sum(kept.done for kept in filter(None, map(cache.runs.get, indices))) / len(indices)

    together: Outcome | None = None

    def step_joined(specs: Sequence[RunSpec]) -> None:
        nonlocal together
        together = state.scan_joined(job, specs, lambda: not stop[0])

    are_cached = all(parts is None for _, parts in request.specs)
    # A summary that may outgrow its room is measured after each run.
    if hasattr(job.task, "scan_joined") and len(indices) > 1 and are_cached and request.most_bytes == np.inf:
        state.for_each(step_joined, [[spec for spec, _ in request.specs]], done, stop)
    if together is None:
        state.for_each(step, request.specs, done, stop)
    total = together or total
    worker_of = dict.fromkeys(indices, address) if request.worker_runs is None else {}
    usage = Usage(cache.n_bytes, cache.free_bytes(), own_activity())
    threads = cache.plan.threads if is_only_run else min(cache.plan.threads, len(indices))
    return replace(
        total, worker_of=worker_of, usage={address: usage}, seconds=threads * (time.monotonic() - started)
    )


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


def map_partition(fit: str, partition: Outcome | None, packed: bytes) -> list[Any]:
    """The task that calls a function of a partition for each of some items. None is a failure."""
    function, items = pickle.loads(packed)
    if partition is None or (state := _STATES.get((fit, get_worker().address))) is None:
        return [None]
    results, stop = dict[int, Any](), np.zeros(1, bool)

    def step(at: int) -> None:
        results[at] = function(partition.summary, stop, items[at])

    def all_steps() -> list[Any]:
        state.for_each(step, range(len(items)), lambda: len(results) / len(items), stop)
        return [results[at] for at in range(len(items))]

    return state.unless_ended(all_steps) or [None]
