"""What runs on a thread or a worker: scanning one run, and merging summaries."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.engine.memory.cache import Cache
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Cancelled, Reading, Run, RunCache
from dkmeans.engine.threads import add_summaries
from dkmeans.errors import ReadError
from dkmeans.io.cluster.activity import Activity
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
    preparation: Preparation | None  # None if it is large, and all runs are thought to be cached as prepared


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


class Usage(NamedTuple):
    """The bytes that a worker's cache holds, and those that it has free."""

    held: int
    free: int
    activity: Activity | None = None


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
    seconds: float = 0.0  # that workers' threads have spent on the scans, in all
    needs_preparation: bool = False  # as some run's cache does

    def __sizeof__(self) -> int:
        return _size(self.summary)

    def __add__(self, other: Outcome) -> Outcome:
        return Outcome(
            add_summaries(self.summary, other.summary),
            self.scanned + other.scanned,
            self.readings | other.readings,
            self.missed + other.missed,
            self.uncached + other.uncached,
            self.worker_of | other.worker_of,
            self.usage | other.usage,
            self.seconds + other.seconds,
            self.needs_preparation or other.needs_preparation,
        )


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray) or hasattr(value, "nbytes"):
        return value.nbytes
    items = value if isinstance(value, tuple | list | dict) else getattr(value, "__dict__", {})
    return 64 + sum(map(_size, items.values() if isinstance(items, dict) else items))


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
    anyway. The caller sees to `default_floats` and `one_blas_thread`, as it may scan many runs.
    """
    index = spec.number
    kept = cache.runs.get(index) or cache.runs.setdefault(index, RunCache())

    with kept.lock:
        run = _run(cache, kept, job.preparation, spec, is_wanted, {key: chunks[key] for key in persisted})
        if parts is not None:
            kept.parts = [
                p.make(*map(chunks.get, p.keys)) if isinstance(p, PartFromChunks) else p for p in parts
            ]
        if kept.blocks is None and kept.parts is None:
            return Outcome(missed=(index,))
        if job.preparation is None and kept.needs_preparation:
            return Outcome(missed=(index,))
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
        readings = {index: run.reading} if run.reading else {}
        return Outcome(summary, scanned, readings, (), uncached, needs_preparation=kept.needs_preparation)


def join(
    cache: Cache,
    preparation: Preparation | None,
    specs: Sequence[RunSpec],
    is_wanted: Callable[[], bool] = lambda: True,
) -> JoinedRuns | None:
    """Return these runs as one, or None unless all lie dense and prepared in memory.

    That holds for as long as the cache's capacity does, and no other thread trims the runs.
    """
    caches, runs = [kept for spec in specs if (kept := cache.runs.get(spec.number))], []
    if cache.plan.is_sparse or len(caches) < len(specs):
        return None

    def between_waves(done: float) -> None:
        for kept in caches:
            kept.done = max(kept.done, done)  # a pass may go through the rows twice
        _pause(cache, is_wanted)

    for spec, kept in zip(specs, caches, strict=True):
        runs.append(_run(cache, kept, preparation, spec, is_wanted, {}))
        if not kept.is_prepared:
            return None
    return JoinedRuns(runs, cache.plan, between_waves) if any(run.resident_blocks for run in runs) else None


def scan_joined(task: Any, runs: JoinedRuns | None) -> Outcome | None:
    """Run a pass that has `scan_joined` on joined runs. Returns None if there are none, or if it declines."""
    if runs is None:
        return None
    runs.scanned = 1.0
    summary = task.scan_joined(runs)
    return None if summary is None else Outcome(summary, runs.n_stored_rows * runs.scanned)


def _run(
    cache: Cache,
    kept: RunCache,
    preparation: Preparation | None,
    spec: RunSpec,
    is_wanted: Callable[[], bool],
    persisted: Mapping[Hashable, Any],
) -> Run:
    """Trim what a run keeps to its share of the cache, and return it as a pass sees it."""

    def between_blocks(n_done: int) -> None:
        kept.done = max(kept.done, min(1.0, n_done / spec.likely_rows))
        _pause(cache, is_wanted)

    kept.share, allowance = spec.share, int(cache.capacity * spec.share)
    kept.trim(allowance, cache.plan, cache.scratch)
    where = spec.number, spec.first_row, spec.n_rows
    return Run(*where, preparation, allowance, cache.plan, kept, cache.scratch, between_blocks, persisted)


def _pause(cache: Cache, is_wanted: Callable[[], bool]) -> None:
    """Between blocks or waves: end a scan that nobody waits for, return freed memory, and report."""
    if cache.closed or not is_wanted():
        raise Cancelled
    cache.heap.trim()
    cache.between_blocks()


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
    return sum(outcomes, Outcome())
