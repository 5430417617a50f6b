"""What runs on a thread or a worker: scanning one run, and merging summaries."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.memory.cache import Cache
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Cancelled, Reading, Run, RunCache
from dkmeans.errors import ReadError
from dkmeans.io.source import Part
from dkmeans.prepare.preparation import Preparation

Summary = TypeVar("Summary", covariant=True)


class Pass(Protocol[Summary]):
    """One scan of the rows, as a function from a run to its summary.

    Summaries are merged in any order: tuples item by item, and all else with `+`, which must be exact and
    must leave its operands alone.

    A pass may also have a method `scan_joined(runs: JoinedRuns)`. Where all of a process's rows lie dense in
    memory, that is tried first, on the leader of the process's team. It returns their summary, or None to
    have the runs scanned one by one.
    """

    @property
    def name(self) -> str: ...

    def scan(self, run: Run) -> Summary: ...


class Job(NamedTuple):
    """What a scan is sent: a pass, and the preparation of the rows."""

    task: Pass[Any]
    preparation: Preparation


class RunSpec(NamedTuple):
    """Which run to scan."""

    number: int
    first_row: int | None
    n_rows: int | None
    likely_rows: float  # `n_rows`, or an estimate
    share: float  # of the process's cache
    reading: Reading | None  # what its first reading found


class PartFromChunks(NamedTuple):
    """Stands for a part that is made of the chunks with these keys."""

    make: Callable[..., Part]
    keys: Sequence[Hashable]


class Fetched(NamedTuple):
    """The bytes that a worker's process has fetched from stores during a job, and what it is trying again."""

    process: tuple[str, int]  # its host and id
    n_bytes: int
    fault: str | None


class Usage(NamedTuple):
    """The bytes that a worker's cache holds, and those that it has free."""

    held: int
    free: int
    fetched: Fetched | None = None


@dataclass(frozen=True)
class Outcome:
    """What the scans of some runs return: their merged summary, and news of their readings and caches."""

    summary: Any = None  # of the runs that were not missed
    scanned: float = 0.0  # rows
    readings: dict[int, Reading] = field(default_factory=dict)
    missed: tuple[int, ...] = ()  # runs without a summary: they had neither a cache nor parts, or had changed
    uncached: tuple[int, ...] = ()  # runs that will need their parts again
    worker_of: dict[int, str] = field(default_factory=dict)  # the workers that Dask chose for runs
    usage: dict[str, Usage | None] = field(default_factory=dict)  # by worker; None if it has no cache

    def __sizeof__(self) -> int:
        return _size(self.summary)


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray) or hasattr(value, "nbytes"):
        return value.nbytes
    items = value if isinstance(value, tuple | list | dict) else getattr(value, "__dict__", {})
    return 64 + sum(map(_size, items.values() if isinstance(items, dict) else items))


@default_floats()
def scan(
    cache: Cache,
    job: Job,
    spec: RunSpec,
    parts: Sequence[Part | PartFromChunks] | None,
    chunks: Mapping[Hashable, Any],
    persisted: Sequence[Hashable] = (),
    is_wanted: Callable[[], bool] = lambda: True,
) -> Outcome:
    """Run a pass on one run, from its cache or else from its parts.

    `chunks` are those that a `PartFromChunks` names, and `persisted` the keys of those that Dask keeps
    anyway.
    """
    index = spec.number
    kept = cache.runs.get(index) or cache.runs.setdefault(index, RunCache())

    def between_blocks(n_done: int) -> None:
        if cache.closed or not is_wanted():
            raise Cancelled
        kept.done = min(1.0, n_done / spec.likely_rows)
        cache.heap.trim()
        cache.between_blocks()

    with kept.lock, one_blas_thread():
        kept.share, allowance = spec.share, int(cache.capacity * spec.share)
        kept.trim(allowance, cache.plan, cache.scratch)
        if parts is not None:
            kept.parts = [
                p.make(*map(chunks.get, p.keys)) if isinstance(p, PartFromChunks) else p for p in parts
            ]
        if kept.blocks is None and kept.parts is None:
            return Outcome(missed=(index,))
        where, lenders = (index, spec.first_row, spec.n_rows), {key: chunks[key] for key in persisted}
        run = Run(
            *where, job.preparation, allowance, cache.plan, kept, cache.scratch, between_blocks, lenders
        )
        try:
            summary = job.task.scan(run)
        except Exception as error:
            if not isinstance(error, ReadError | Cancelled) and (found := _other_reading(run, kept, spec)):
                return Outcome(readings={index: found}, missed=(index,))
            raise
        finally:
            if chunks:  # those hold their rows
                kept.parts = None
        kept.done = 1.0
        scanned = run.reading.n_rows if run.reading else (spec.n_rows or 0) * run.scanned
        uncached = (index,) if kept.blocks is None and kept.parts is None else ()
        return Outcome(summary, scanned, {index: run.reading} if run.reading else {}, (), uncached)


@contextmanager
def joined(
    cache: Cache,
    preparation: Preparation,
    specs: Sequence[RunSpec],
    is_wanted: Callable[[], bool] = lambda: True,
) -> Iterator[JoinedRuns | None]:
    """Lock these runs and yield them as one, or None unless all lie dense and prepared in memory."""
    caches, runs = [kept for spec in specs if (kept := cache.runs.get(spec.number))], []

    def between_waves(done: float) -> None:
        if cache.closed or not is_wanted():
            raise Cancelled
        for kept in caches:
            kept.done = done
        cache.heap.trim()
        cache.between_blocks()

    def between_blocks(_: int) -> None:
        if cache.closed or not is_wanted():
            raise Cancelled

    with ExitStack() as locks:
        is_dense = not cache.plan.is_sparse and len(caches) == len(specs)
        for spec, kept in zip(specs, caches if is_dense else (), strict=False):
            locks.enter_context(kept.lock)
            kept.share, allowance = spec.share, int(cache.capacity * spec.share)
            kept.trim(allowance, cache.plan, cache.scratch)
            if not kept.is_prepared:
                break
            where = spec.number, spec.first_row, spec.n_rows
            runs.append(
                Run(*where, preparation, allowance, cache.plan, kept, cache.scratch, between_blocks, {})
            )
        is_whole = len(runs) == len(specs) and any(run.resident_blocks for run in runs)
        yield (JoinedRuns(runs, cache.plan, between_waves) if is_whole else None)


def scan_joined(
    cache: Cache, job: Job, specs: Sequence[RunSpec], is_wanted: Callable[[], bool] = lambda: True
) -> Outcome | None:
    """Run a pass on these runs as one. Returns None if the pass or the runs are not fit for that."""
    if not hasattr(job.task, "scan_joined") or len(specs) < 2:
        return None
    with joined(cache, job.preparation, specs, is_wanted) as runs:
        if runs is None or (summary := job.task.scan_joined(runs)) is None:
            return None
        return Outcome(summary, sum(spec.n_rows or 0 for spec in specs) * runs.scanned)


def _other_reading(run: Run, kept: RunCache, spec: RunSpec) -> Reading | None:
    """Read an uncached run again, and return that reading if it differs from the first.

    Rows that changed after the survey can fail a scan in ways that hide the cause.
    """
    if spec.reading is None or kept.blocks is not None:
        return None
    for _ in run.raw_blocks():
        pass
    return None if run.reading == spec.reading else run.reading


@default_floats()
def merge(*outcomes: Outcome) -> Outcome:
    """Merge the outcomes of different runs into one."""
    summaries = [outcome.summary for outcome in outcomes if outcome.summary is not None]
    return Outcome(
        functools.reduce(_add, summaries) if summaries else None,
        sum(outcome.scanned for outcome in outcomes),
        {index: reading for outcome in outcomes for index, reading in outcome.readings.items()},
        tuple(index for outcome in outcomes for index in outcome.missed),
        tuple(index for outcome in outcomes for index in outcome.uncached),
        {index: address for outcome in outcomes for index, address in outcome.worker_of.items()},
        {worker: usage for outcome in outcomes for worker, usage in outcome.usage.items()},
    )


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if type(a) is tuple else a + b
