"""What the client knows of the runs, and the task graph of one pass over them."""

from __future__ import annotations

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
from dask.core import get_deps
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dkmeans.engine.runs import Reading
from dkmeans.engine.tasks import Job, Order, Outcome, merge, scan
from dkmeans.errors import InputError
from dkmeans.io.counting import warn_of_empty_lines
from dkmeans.io.source import Deferred, Part, Source

_LARGEST_RUN = 1 << 28  # bytes; smaller runs balance and report progress better, but each costs a task
_LARGEST_DEFERRED_RUN = 1 << 26  # Dask computes all the chunks of a run before it starts
_MOST_RUNS = 1 << 11  # unless there are more threads; a scheduler takes 1-3 ms for each, in every pass


class Ledger:
    def __init__(self, source: Source, n_runs: int, limit: int) -> None:
        self.name, self._row_bytes = source.name, 8 * source.n_features
        self.is_deferred = any(isinstance(part, Deferred) for part in source.parts)
        total = sum(part.n_bytes + 1 for part in source.parts)
        if self.is_deferred:
            n_runs = max(n_runs, -(-total // min(_LARGEST_DEFERRED_RUN, limit // (8 * n_runs) + 1)))
        else:
            n_runs = count_runs(total, n_runs)
        self.parts = _group(source.parts, total, n_runs)
        self.sizes = [sum(part.n_bytes for part in parts) + 1 for parts in self.parts]
        self._source = source
        self.readings: dict[int, Reading] = {}
        self.primed: set[int] = set()  # runs whose process needs no parts to scan them
        self.bytes_read = 0
        self._count([_length(parts) for parts in self.parts])

    def __len__(self) -> int:
        return len(self.parts)

    def _count(self, lengths: list[int | None]) -> None:
        self.lengths = lengths
        self.starts: list[int | None] = [0]
        for length in lengths:
            start = self.starts[-1]
            self.starts.append(None if start is None or length is None else start + length)

    def order(self, index: int, total_size: int, neighbours: frozenset[int] | None = None) -> Order:
        share = self.sizes[index] / total_size
        likely_rows = self.lengths[index] or self.sizes[index] / self._row_bytes
        rows = self.starts[index], self.lengths[index], likely_rows
        return Order(index, *rows, share, neighbours, self.readings.get(index))

    def check(self, outcome: Outcome) -> None:
        """Every reading of a run must find what the first one found."""
        for index, reading in outcome.readings.items():
            first = self.readings.setdefault(index, reading)
            if first != reading or self.lengths[index] not in (None, reading.n_rows):
                place = self.parts[index][0].name
                where = f", in or after {place}" if place else ""
                raise InputError(
                    f"{self.name} changed while it was being read{where}. "
                    "Start again when nothing writes to it, or work on a copy."
                )

    def record(self, outcome: Outcome) -> None:
        self.check(outcome)
        self.bytes_read += sum(reading.n_bytes for reading in outcome.readings.values())
        if self.starts[-1] is None and len(self.readings) == len(self):
            self._count([self.readings[index].n_rows for index in range(len(self))])
            warn_of_empty_lines(self._source, sum(each.n_left_out for each in self.readings.values()))
        self.primed = set(range(len(self))).difference(outcome.forgetful)

    def scan_task(self, key: Any, cache: Any, job: Any, order: Order) -> tuple[Any, list[Any]]:
        """The task, and the chunks of a Dask collection that it needs."""
        if order.index in self.primed:
            return Task(key, scan, cache, job, order, None), []
        parts = self.parts[order.index]
        plain: Any = [None if isinstance(part, Deferred) else part for part in parts]
        if not isinstance(job, Job):  # on a cluster, a part that cannot be unpickled must fail one task only
            plain = cloudpickle.dumps(plain)
        chunks = [part.task for part in parts if isinstance(part, Deferred)]
        return Task(key, scan, cache, job, order, plain, *(TaskRef(chunk.key) for chunk in chunks)), chunks

    def part_needing(self, key: Any) -> str | None:
        """The name of the first chunk of a Dask collection that this task helps to compute."""
        deferred = [part for parts in self.parts for part in parts if isinstance(part, Deferred)]
        chunks: list[Any] = [part.task for part in deferred]
        graph = HighLevelGraph.from_collections("parts", {}, chunks)
        dependents, reached, waiting = get_deps(dict(graph))[1], {key}, [key]
        while waiting:
            waiting += (new := dependents.get(waiting.pop(), set()) - reached)
            reached |= new
        return next((part.name for part in deferred if part.task.key in reached), None)


def count_runs(n_bytes: int, fewest: int) -> int:
    """A multiple of `fewest`, so that all threads get the same number."""
    return fewest * max(1, min(_MOST_RUNS // fewest, -(-n_bytes // (fewest * _LARGEST_RUN))))


def task_name(step: str) -> str:
    return f"dkmeans-{step}-{uuid.uuid4().hex}"


def merge_tasks(
    keys: Sequence[Any], fan_in: int, stem: tuple[Any, ...], most_left: int = 1
) -> tuple[Mapping[Any, Any], Sequence[Any]]:
    """A tree that merges the outcomes in order, and the keys of those left. New keys begin with `stem`."""
    tasks: dict[Any, Any] = {}
    while len(keys) > most_left:
        groups, keys = [keys[at : at + fan_in] for at in range(0, len(keys), fan_in)], []
        for group in groups:
            keys.append(key := (*stem, len(tasks)))
            tasks[key] = Task(key, merge, *map(TaskRef, group))
    return tasks, keys


def _group(parts: Sequence[Part | Deferred], total: int, n_runs: int) -> list[list[Part | Deferred]]:
    runs: dict[int, list[Part | Deferred]] = {}
    before = 0
    for part in parts:
        runs.setdefault((before + part.n_bytes // 2) * n_runs // total, []).append(part)
        before += part.n_bytes + 1
    return list(runs.values()) or [[]]


def _length(parts: Sequence[Part | Deferred]) -> int | None:
    lengths = [part.n_rows for part in parts]
    return None if None in lengths else sum(filter(None, lengths))
