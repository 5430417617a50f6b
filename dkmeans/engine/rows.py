"""The engine as passes see it: rows that a pass can be run over."""

from __future__ import annotations

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.arrays import Array, Matrix
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.checkpoint import Checkpoint
from dkmeans.engine.ledger import Ledger, chunks_of
from dkmeans.engine.local import POLL, Local
from dkmeans.engine.memory import (
    MemoryPlan,
    Needs,
    check_limit,
    default_limit,
    least_limit,
    plan_memory,
    worker_share,
)
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.progress import Listener, ProgressEvent
from dkmeans.engine.tasks import Job, Outcome, Pass
from dkmeans.engine.workers import Roster, Worker, own_worker
from dkmeans.errors import InputError
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.scheduling import active_client, local_threads, thread_pool
from dkmeans.io.source import ScratchDir, Source

if TYPE_CHECKING:
    from dkmeans.engine.cluster import Cluster

T = TypeVar("T")
_RUNS_PER_THREAD = 2
_SMALL_WORK = 1 << 20  # values; below it, handing a pass to threads costs more than it saves


@dataclass(frozen=True)
class Resources:
    """The settings that never change a result."""

    memory_limit: int | None = None
    scratch_dir: ScratchDir = None
    listener: Listener | None = None


@dataclass(frozen=True)
class Venue:
    """Where the rows of a source will be scanned."""

    source: Source
    n_runs: int
    roster: Roster | None  # None for this process

    @staticmethod
    def of(dataset: Dataset, n_clusters: int, **selection: Any) -> Venue:
        """`selection` goes to the data set: the features, weights and columns to keep."""
        client = None if dataset._reader.in_memory else active_client()
        roster = None if client is None else Roster(client)
        if roster is not None:
            n_runs = _RUNS_PER_THREAD * max(2, sum(worker.threads for worker in roster.workers().values()))
        else:
            work = (dataset.n_rows or math.inf) * (dataset.n_features + 4) * (1 + n_clusters / 32)
            n_runs = int(max(1, min(work / _SMALL_WORK, _RUNS_PER_THREAD * local_threads())))
            n_runs -= n_runs % 2 if n_runs > 1 else 0
        source = dataset._source(n_parts=n_runs, **selection)
        chunks = chunks_of(source.parts[:1])
        if roster is None and chunks and (client := active_client(*chunks)):  # they are persisted there
            roster = Roster(client)
        return Venue(source, n_runs, roster)

    def plan(self, needs: Needs, resources: Resources) -> MemoryPlan:
        """For this process, or for the worker that has the least memory for each thread, yet enough."""
        if self.roster is None and resources.memory_limit is None and (worker := own_worker()):
            worker = replace(worker, threads=min(worker.threads, self.n_runs))
            return replace(self.plan_for(worker, needs, resources, None), shared=True)
        if self.roster is None:
            limit, threads = resources.memory_limit or default_limit(), min(local_threads(), self.n_runs)
            return plan_memory(self.source, needs, limit, threads, self.n_runs, resources.scratch_dir, None)
        workers = list(self.roster.workers().values())
        for worker in sorted(workers, key=lambda one: worker_share(one.memory_limit, one.used) / one.threads):
            with suppress(InputError):
                return self.plan_for(worker, needs, resources, None)
        return self.plan_for(max(workers, key=lambda one: one.memory_limit), needs, resources, None)  # raises

    def plan_for(
        self, worker: Worker, needs: Needs, resources: Resources, first: MemoryPlan | None
    ) -> MemoryPlan:
        """By what the worker has free. If the fit cannot do with that, Dask will spill other data for it."""
        free = max(worker_share(worker.memory_limit, worker.used), 2 * least_limit(self.source, needs))
        own, asked = worker_share(worker.memory_limit, 0), resources.memory_limit or math.inf
        settings = int(min(free, own, asked)), worker.threads, self.n_runs, resources.scratch_dir
        return plan_memory(self.source, needs, *settings, first.read if first else None, own < asked)

    def holders(self) -> dict[Any, str | None] | None:
        """The persisted chunks among the source's, each with its worker unless it is still being computed."""
        if self.roster is None:
            return None
        from distributed import futures_of

        keys = {chunk.key for chunk in chunks_of(self.source.parts)}
        persisted = [
            *keys.intersection(future.key for future in futures_of(chunks_of(self.source.parts[:1])))
        ]
        found = self.roster.who_has(persisted) if persisted else {}
        return {key: min(found.get(key, ()), default=None) for key in persisted}


class Rows:
    """A context manager; leaving it frees the caches and scratch space."""

    def __init__(self, venue: Venue, needs: Needs, resources: Resources, whole: Rows | None = None) -> None:
        self.source = venue.source
        self.resources = resources
        self.plan = plan = venue.plan(needs, resources)
        self.preparation = Preparation(venue.source.columns)  # set by the survey
        self.checkpoint: Checkpoint = Checkpoint() if whole is None else whole.checkpoint
        self.n_distances = 0  # evaluated by Lloyd's iterations
        self.ids = itertools.count()
        self.status: tuple[int | None, float | None] = None, None  # the iteration and SSE to report
        self.note: str | None = None  # for the next event
        self._whole, self._roster = whole, venue.roster
        self._scanned = 0.0
        self._phase: str | None = None
        self._ledger = Ledger(venue.source, venue.n_runs, plan.limit, venue.holders())
        self._executor: Local | Cluster
        if venue.roster is None:
            self._executor = Local(plan, self._ledger)
        else:
            from dkmeans.engine.cluster import Cluster

            self._executor = Cluster(
                venue.roster,
                lambda worker: venue.plan_for(worker, needs, resources, plan),
                self._ledger,
                needs,
            )

    def __enter__(self) -> Rows:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.close()

    @property
    def n_passes(self) -> int:
        """Scans of all rows, from the source or a cache."""
        return math.ceil(self._scanned - 1e-9)

    @property
    def bytes_read(self) -> int:
        """Decoded bytes that came from the source."""
        return self._ledger.bytes_read

    @property
    def n_owners(self) -> int:
        """The processes that rows can be dealt to."""
        return 1 if isinstance(self._executor, Local) else self._executor.n_owners

    @property
    def is_resident(self) -> bool:
        """Whether all the rows lie prepared in this process's memory."""
        return isinstance(self._executor, Local) and self._executor.is_resident()

    @property
    def room(self) -> int:
        """The bytes of rows that an owner may be dealt: half of what is free. Its threads copy as many."""
        return max(self.plan.summary_bytes, self._executor.free_bytes() // 2)

    @property
    def share(self) -> int:
        """The bytes that one of a tree's summaries may take at present."""
        free = self._executor.free_bytes() if self._roster is None else 0
        return max(self.plan.summary_bytes, min(1 << 28, free // (self.plan.threads + 8)))

    def check_axis(self, n_bytes: int) -> None:
        """The plan had to guess this summary's size, which depends on the rows' number and weights."""
        if n_bytes > self.plan.needs.axis_bytes:
            check_limit(self.source, replace(self.plan.needs, axis_bytes=n_bytes), self.plan.limit)

    def cpu_seconds(self) -> float:
        """A clock that runs with the CPU time of this process and of the workers."""
        return time.process_time() + (0.0 if self._roster is None else self._roster.cpu_seconds())

    def reduce(self, task: Pass[T]) -> T:
        """Scan every run and merge the summaries."""
        with self.step(is_pass=False) as report:
            self._record(outcome := self._executor.execute(Job(task, self.preparation), report))
        return outcome.summary

    def deal(self, task: Pass[Any], n_owners: int, keep: Callable[[list[Any]], Any]) -> Any:
        """A pass whose summary has a list for each owner, who makes a hand of it with `keep`.

        Returns the hands, for `work`, or None if one worker would have to give away too many rows at once.
        """
        if isinstance(self._executor, Local):
            return [*map(keep, self.reduce(task))]
        job = Job(task, self.preparation)
        most_bytes = 1.5 * self.room + (1 << 20) if n_owners > 1 else math.inf  # one share cannot be divided
        with self.step(is_pass=False) as report:
            outcome, hands = self._executor.deal(job, n_owners, keep, most_bytes, report)
            if hands is not None:
                self._record(outcome)
        return hands

    def work(
        self, hands: Any, function: Callable[..., T | None], items: Sequence[Sequence[Any]], is_pass: bool
    ) -> list[list[T]] | None:
        """Each owner's `function(hand, stop, item)` for each of its items, where `stop` is as for `map`.

        None if a hand has been lost, which the function tells by returning None.
        """
        with self.step(is_pass) as report:
            if not isinstance(self._executor, Local):
                return self._executor.work(hands, function, items, report)
            stop, found = np.zeros(1, bool), list[Any]()
            with closing(self.map(partial(function, hands[0], stop), items[0], stop)) as results:
                for result in results:
                    found.append(result)
                    report(len(found) / len(items[0]))
            return [found]

    def _record(self, outcome: Outcome) -> None:
        self._ledger.record(outcome)
        self._scanned += outcome.scanned / (self._ledger.starts[-1] or 1)

    @contextmanager
    def step(self, is_pass: bool) -> Iterator[Callable[[float], None]]:
        """Around work that starts with a checkpoint and reports its progress. `is_pass` counts it as one."""
        with self.checkpoint.saved(unless_within=0.0 if self._whole is None else 1.0):
            yield lambda fraction: self._tell(min(fraction, 0.999))
            self._scanned += is_pass
            self._tell(1.0)

    def map(
        self, function: Callable[[Any], T], items: Iterable[Any], stop: Array | None = None
    ) -> Generator[T, None, None]:
        """Independent steps of the client's own, on its threads. Ctrl-C waits for none of them.

        Long steps watch the flag `stop`, which is raised on leaving. Each may take a summary's memory.
        """
        items, n_threads = list(items), local_threads()
        if stop is not None:
            n_threads = min(n_threads, self.plan.threads)
        elif len(items) < 2 or n_threads == 1:
            yield from map(function, items)
            return
        with one_blas_thread(), thread_pool(n_threads) as pool:
            try:
                futures = deque(pool.submit(default_floats()(function), item) for item in items)
                while futures:
                    if wait([futures[0]], POLL).done:  # a wait without end can miss Ctrl-C as it begins
                        yield futures.popleft().result()
            finally:
                if stop is not None:
                    stop[0] = True

    def held(self, values: Matrix, weights: Array | None, n_clusters: int) -> Rows:
        """Some prepared rows in this process, as part of the same fit."""
        venue = Venue.of(open_dataset(values), n_clusters, weights=weights)
        needs = replace(self.plan.needs, sample_bytes=0)
        limit = max(8 * values.nbytes + 8 * needs.largest + needs.table_bytes, self.plan.limit // 8)
        return Rows(venue, needs, replace(self.resources, memory_limit=limit), self)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Name the progress events. The outermost phase gives the name."""
        outer = self._phase
        self._phase = outer or name
        try:
            yield
        finally:
            self._phase, self.status = outer, (None, None)

    def _tell(self, fraction: float) -> None:
        if self.resources.listener is not None:
            whole = self._whole or self
            phase = whole._phase or self._phase or "survey"
            note, whole.note = whole.note, None
            self.resources.listener(ProgressEvent(phase, whole.n_passes, fraction, *self.status, note))
