"""Counts rows and distinct values where only reading the data can tell."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, warn
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.source import Deferred, Part, RawBlock, ReadPlan, Source, default_plan


@dataclass(frozen=True)
class CountedPart(PartWrapper):
    """A part whose number of rows is known, optionally with weights for them.

    Labels and weights are placed by row number, so reading it fails if its length has changed.
    """

    part: Part
    n_rows: int
    weigh: Callable[[slice], NDArray[np.float64]] | None = None  # gives these rows' weights

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        stop = 0
        for block in self.part.read(plan):
            start, stop = stop, stop + len(block.values)
            if stop > self.n_rows:
                break
            yield block if self.weigh is None else replace(block, weights=self.weigh(slice(start, stop)))
        if stop != self.n_rows:
            raise InputError(
                f"{self.name or 'the data'} no longer has the {self.n_rows:,} rows that were counted. "
                "The data must not change while it is being read."
            )


def counted(source: Source, plan: ReadPlan) -> Source:
    """Return the same source with every part's length known, reading those that do not state it."""
    unknown = [part for part in source.parts if part.n_rows is None]
    if not unknown and source.n_rows is not None:
        return source
    counts = over_parts(_count, unknown, plan)
    lengths = (n_rows for n_rows, _ in counts)
    parts = [part if part.n_rows is not None else _with_length(part, next(lengths)) for part in source.parts]
    n_rows = sum(part.n_rows or 0 for part in parts)
    check_count(source, n_rows, sum(n_left_out for _, n_left_out in counts))
    return replace(source, parts=tuple(parts), n_rows=n_rows)


def check_count(source: Source, n_rows: int, n_lines: int) -> None:
    """Refuse a filter that no row has passed, and warn that `n_lines` of a CSV file hold no value.

    Only reading everything finds these. Such lines get no label, which matters only to a join by position:
    not with kept columns, nor with a filter.
    """
    if source.filter and not n_rows:
        raise source.filter.no_rows_error(source.name)
    check_stated(source, n_rows)
    if n_lines and source.kept_schema is None and not source.filter:
        warn(
            f"lines without any value get no label, and {source.name} has {n_lines:,}. Other readers count "
            "them as rows, so a join by position would be wrong. Carry an id over with keep= (--keep), or "
            "label lines of delimiters -1 with missing='skip' (--missing skip)."
        )


def check_stated(source: Source, n_rows: int) -> None:
    """Warn if files of word vectors have another number of rows than they say."""
    if source.n_stated not in (None, n_rows) and not source.filter:
        warn(
            f"{source.name} has {n_rows:,} rows, but its first line says {source.n_stated:,}. If it was cut "
            "short by accident, copy it again. Otherwise correct that line."
        )


def count_distinct(source: Source) -> int:
    """Return the number of different values in the one kept column, not counting missing ones."""
    found = set().union(*over_parts(_distinct, source.parts, default_plan(source), source.in_memory))
    if source.filter and not found:
        counted(source, default_plan(source))  # which tells if no row has passed
    return len(found)


def over_parts(
    function: Callable[[Part, ReadPlan], Any], parts: Sequence[Any], plan: ReadPlan, in_memory: bool = False
) -> list[Any]:
    """Return `function` of each part, computed by Dask unless the rows lie in the caller's memory."""
    if in_memory:
        return [function(part, plan) for part in parts]
    import dask

    from dkmeans.io.graphs.scheduling import compute

    # Dask takes dataclass arguments apart, but leaves a partial alone.
    ended: list[bool] = []
    apply = partial(_apply, function, replace(plan, check_cancelled=partial(_cancel_if_ended, ended)))
    tasks = [
        dask.delayed(apply)(part.task) if isinstance(part, Deferred) else dask.delayed(partial(apply, part))()
        for part in parts
    ]
    try:
        return list(compute(*tasks))
    finally:
        ended.append(True)


def _apply(function: Callable[[Part, ReadPlan], Any], plan: ReadPlan, part: Part) -> Any:
    return function(part, plan)


def _cancel_if_ended(ended: list[bool]) -> None:
    """Stop a read whose result is no longer wanted.

    After an error or Ctrl-C, threads that read on would keep the process from ending.
    """
    if ended:
        raise CancelledError


def _with_length(part: Part | Deferred, n_rows: int) -> Part | Deferred:
    return replace(part, n_rows=n_rows) if isinstance(part, Deferred) else CountedPart(part, n_rows)


def _count(part: Part, plan: ReadPlan) -> tuple[int, int]:
    """Count a part's rows, and the empty lines that are left out."""
    if part.n_rows is not None:
        return part.n_rows, 0
    counts = [(len(block.values), block.n_left_out) for block in part.read(plan)]
    return sum(n for n, _ in counts), sum(n for _, n in counts)


def _distinct(part: Part, plan: ReadPlan) -> set[Any]:
    import pyarrow as pa

    found: set[Any] = set()
    for block in part.read(plan):
        assert block.kept is not None
        column = block.kept.column(0)
        if pa.types.is_nested(column.type):
            raise InputError(
                f"column {block.kept.column_names[0]!r} holds several values a row, not a class."
            )
        found.update(value for value in column.unique().to_pylist() if value is not None and value == value)
    return found
