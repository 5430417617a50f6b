"""Groups a source's parts into runs, and keeps what the client knows of each."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from dkmeans.engine.graphs import chunks_of, graph_of
from dkmeans.engine.memory.run_cache import Reading
from dkmeans.engine.tasks import Outcome, PartFromChunks, RunSpec
from dkmeans.errors import InputError
from dkmeans.io.checksums import not_as_persisted
from dkmeans.io.counting import check_count
from dkmeans.io.source import Checksum, Deferred, Part, Source, n_rows_of

_LARGEST_RUN = 1 << 28  # bytes; smaller runs are easier to share out, but each makes a summary
_LARGEST_DEFERRED_RUN = 1 << 26  # Dask computes all the chunks of a run before it starts
_WORTH_A_RUN = 1 << 21  # bytes of a chunk; on a cluster, the chunks of one run must meet on one worker
_MOST_RUNS = 1 << 11  # unless there are more threads


class RunTable:
    """The runs of a source: their parts, sizes and first rows, and what their first reading found."""

    def __init__(
        self, source: Source, n_runs: int, limit: int, holders: Mapping[Any, str | None] | None = None
    ) -> None:
        """Group the parts into about `n_runs` runs, or more if those would be large.

        On a cluster, `holders` has the keys of persisted chunks, and the worker of each if it is known.
        """
        self.name, self._row_bytes = source.name, 8 * (source.row_values or source.n_features or 1)
        self.is_deferred = any(isinstance(part, Deferred) for part in source.parts)
        self._holders = holders or {}
        total = sum(part.n_bytes + 1 for part in source.parts)
        if self.is_deferred:
            n_runs = max(n_runs, -(-total // min(_LARGEST_DEFERRED_RUN, limit // (8 * n_runs) + 1)))
            n_runs = n_runs if holders is None else max(n_runs, min(total // _WORTH_A_RUN, _MOST_RUNS))
        else:
            n_runs = count_runs(total, n_runs)
        self.parts = _group(source.parts, total, n_runs)
        if self._holders:
            apart = [list(some) for run in self.parts for _, some in itertools.groupby(run, self._holder)]
            self.parts = apart if len(apart) <= max(_MOST_RUNS, 2 * len(self.parts)) else self.parts
        self.sizes = [sum(part.n_bytes for part in parts) + 1 for parts in self.parts]
        self.holders = {
            index: holder for index, run in enumerate(self.parts) if run and (holder := self._holder(run[0]))
        }
        self._source = source
        self.readings: dict[int, Reading] = {}
        self.supplied: set[int] = set()  # runs whose process needs no parts to scan them
        self.bytes_read = 0
        self._count([n_rows_of(parts) for parts in self.parts])

    def _holder(self, part: Part | Deferred) -> str | None:
        return next((at for chunk in chunks_of([part])[::-1] if (at := self._holders.get(chunk.key))), None)

    def __len__(self) -> int:
        return len(self.parts)

    def _count(self, lengths: list[int | None]) -> None:
        self.lengths = lengths
        self.starts: list[int | None] = [0]
        for length in lengths:
            start = self.starts[-1]
            self.starts.append(None if start is None or length is None else start + length)

    def spec(self, index: int, total_size: float) -> RunSpec:
        """Describe a run for its scan. `total_size` is that of all the runs which share a cache with it."""
        likely_rows = self.lengths[index] or self.sizes[index] / self._row_bytes
        rows = self.starts[index], self.lengths[index], likely_rows
        return RunSpec(index, *rows, min(1.0, self.sizes[index] / total_size), self.readings.get(index))

    def check(self, outcome: Outcome) -> None:
        """Raise `InputError` unless every reading of a run has found what the first one found."""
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
        """Take in what a pass has read, and which runs are now cached."""
        self.check(outcome)
        if outcome.readings:
            self._source.stamps.check()
        if self._source.checksum is not None and outcome.readings and len(self.readings) == len(self):
            found = sum((self.readings[index].of_persisted for index in range(len(self))), Checksum())
            if found != self._source.checksum:
                raise not_as_persisted(self.name)
        self.bytes_read += sum(reading.n_bytes for reading in outcome.readings.values())
        if self.starts[-1] is None and len(self.readings) == len(self):
            self._count([self.readings[index].n_rows for index in range(len(self))])
            n_left_out = sum(each.n_left_out for each in self.readings.values())
            check_count(self._source, self.starts[-1] or 0, n_left_out)
        self.supplied = set(range(len(self))).difference(outcome.uncached)

    def supplies(self, index: int) -> tuple[list[Part | PartFromChunks] | None, list[Any]]:
        """Return the parts that a scan must be given, and the chunks of a Dask collection that it needs."""
        if index in self.supplied:
            return None, []
        parts = [
            PartFromChunks(part.make, [chunk.key for chunk in part.inputs])
            if isinstance(part, Deferred)
            else part
            for part in self.parts[index]
        ]
        return parts, chunks_of(self.parts[index])

    def is_persisted(self, key: Any) -> bool:
        return key in self._holders

    def part_needing(self, key: Any) -> str | None:
        """Name the first chunk of a Dask collection that this task helps to compute."""
        from dask.core import get_deps

        parts = [part for parts in self.parts for part in parts]
        dependents, reached, waiting = get_deps(dict(graph_of(chunks_of(parts))))[1], {key}, [key]
        while waiting:
            waiting += (new := dependents.get(waiting.pop(), set()) - reached)
            reached |= new
        return next((part.name for part in parts if any(c.key in reached for c in chunks_of([part]))), None)


def count_runs(n_bytes: int, fewest: int) -> int:
    """Return the number of runs for so many bytes.

    It is a multiple of `fewest`, so that all threads get the same number.
    """
    return fewest * max(1, min(_MOST_RUNS // fewest, -(-n_bytes // (fewest * _LARGEST_RUN))))


def _group(parts: Sequence[Part | Deferred], total: int, n_runs: int) -> list[list[Part | Deferred]]:
    runs: dict[int, list[Part | Deferred]] = {}
    before = 0
    for part in parts:
        runs.setdefault((before + part.n_bytes // 2) * n_runs // total, []).append(part)
        before += part.n_bytes + 1
    return list(runs.values()) or [[]]
