"""Counting what only reading can tell."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dkmeans.errors import InputError
from dkmeans.io.source import Deferred, Part, RawBlock, ReadPlan, Source, default_plan


@dataclass(frozen=True)
class CountedPart:
    part: Part
    n_rows: int

    @property
    def name(self) -> str:
        return self.part.name

    @property
    def n_bytes(self) -> int:
        return self.part.n_bytes

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        return read_exactly(self.part, plan, self.n_rows)


def read_exactly(part: Part, plan: ReadPlan, n_rows: int) -> Iterator[RawBlock]:
    """Labels and weights are placed by row number, so a part must not change its length."""
    seen = 0
    for batch in part.read(plan):
        seen += len(batch.values)
        if seen > n_rows:
            break
        yield batch
    if seen != n_rows:
        raise InputError(
            f"{part.name or 'the data'} no longer has the {n_rows:,} rows that were counted. "
            "The data must not change while it is being read."
        )


def counted(source: Source, plan: ReadPlan) -> Source:
    """The same source with every length known."""
    unknown = [part for part in source.parts if part.n_rows is None]
    if not unknown and source.n_rows is not None:
        return source
    lengths = iter(_over_parts(partial(_count, plan), unknown))
    parts: list[Part | Deferred] = []
    for part in source.parts:
        if part.n_rows is not None:
            parts.append(part)
        elif isinstance(part, Deferred):
            parts.append(replace(part, n_rows=next(lengths)))
        else:
            parts.append(CountedPart(part, next(lengths)))
    return replace(source, parts=tuple(parts), n_rows=sum(part.n_rows or 0 for part in parts))


def count_distinct(source: Source) -> int:
    """The number of different values in the one kept column, not counting missing ones."""
    distinct = partial(_distinct, default_plan(source))
    if source.in_memory:
        found = [distinct(part) for part in source.parts if not isinstance(part, Deferred)]
    else:
        found = _over_parts(distinct, source.parts)
    return len(set().union(*found))


def _over_parts(function: Callable[[Part], Any], parts: Sequence[Part | Deferred]) -> list[Any]:
    import dask

    # Dask takes dataclass arguments apart, but leaves a partial alone.
    tasks = [
        dask.delayed(function)(part.task)
        if isinstance(part, Deferred)
        else dask.delayed(partial(function, part))()
        for part in parts
    ]
    results = list(dask.compute(*tasks))
    # A cluster's client releases these tasks one turn of its loop later. A graph that overtook the
    # release, and fused the same chunks in another way, would strand them on the scheduler.
    if sync := getattr(getattr(dask.base.get_scheduler(), "__self__", None), "sync", None):
        sync(asyncio.sleep, 0)
    return results


def _count(plan: ReadPlan, part: Part) -> int:
    return sum(len(batch.values) for batch in part.read(plan)) if part.n_rows is None else part.n_rows


def _distinct(plan: ReadPlan, part: Part) -> set[Any]:
    import pyarrow as pa

    found: set[Any] = set()
    for batch in part.read(plan):
        assert batch.kept is not None
        column = batch.kept.column(0)
        if pa.types.is_nested(column.type):
            raise InputError(
                f"column {batch.kept.column_names[0]!r} holds several values a row, not a class."
            )
        found.update(value for value in column.unique().to_pylist() if value is not None and value == value)
    return found
