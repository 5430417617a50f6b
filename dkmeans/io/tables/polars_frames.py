"""Reads Polars frames: an eager one as an Arrow table, and a lazy one as one part that Polars streams."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import polars as pl
import psutil
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.columns import Selection
from dkmeans.io.graphs.shuffles import SORT_CAVEAT
from dkmeans.io.reader import Parts
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import describe, kept_schema
from dkmeans.io.tables.arrow_tables import TablePart

_NAME = "the Polars query"
_SAMPLE_ROWS = 1000
_CAVEAT = "Polars may order the rows of a join, a grouping or unique() differently each time"
_CAVEATS = {  # by the steps of a plan
    r"^\s*((\w+ )?JOIN\b|(AGGREGATE|UNIQUE)(?!\[maintain_order: true))|\.unique\(": _CAVEAT,
    r"^\s*SORT BY(?!.*maintain_order: true)": SORT_CAVEAT,
}


@dataclass(frozen=True)
class QueryPart:
    """The one part of a lazy Polars frame. Each read runs the query."""

    query: Any = field(repr=False)
    selection: Selection
    kept_schema: pa.Schema | None
    name = ""
    n_rows = None
    n_bytes = 1 << 26

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        positions, first, n_passed = sorted({pick.position for pick in self.selection.picks}), 0, 0
        for table in _tables(self.query, positions, plan.block_rows):
            plan.check_cancelled()
            rows, columns = range(first, first + len(table)), dict(zip(positions, table.columns, strict=True))
            part = TablePart("", _NAME, rows, self.selection, self.kept_schema, columns).filtered(n_passed)
            yield from part.read(plan)
            first, n_passed = rows.stop, part.rows.stop


class QueryReader:
    """The `Reader` of a lazy Polars frame."""

    name = _NAME
    is_table = named = True
    in_memory = False
    n_rows = None
    grid = None

    def __init__(self, query: pl.LazyFrame) -> None:
        try:
            steps, declared = query.explain(optimized=False), query.collect_schema()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise _failed(error) from error
        self._query, self._schema = query, to_arrow(pl.DataFrame(schema=declared)).schema
        self._caveat = next((why for step, why in _CAVEATS.items() if re.search(step, steps, re.M)), "")
        nodes = list(_nodes(query))
        scanned = dict.fromkeys(str(path) for node in nodes for path in getattr(node, "paths", ()))
        self.paths = tuple(scanned or re.findall(r"\bSCAN \[([^\],]+)", steps))
        # Other scans do not say what they read, so no output may replace a file that they might.
        self.collections = [node.options for node in nodes if type(node).__name__ == "PythonScan"]
        if "SCAN [open-file" in steps:
            self.collections.append([file.path for file in psutil.Process().open_files()])
        self.fields = [
            describe(each.name, each.type, partial(self._sample, at)) for at, each in enumerate(self._schema)
        ]

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        schema = kept_schema(selection, lambda pick: self._schema.field(pick.position).type)
        part = QueryPart(self._query, selection, schema)
        return Parts((part,), 0, schema, order_caveat=self._caveat, any_order=True)

    def _sample(self, position: int) -> Iterator[pa.Array]:
        return (table.column(0) for table in _tables(self._query, [position], _SAMPLE_ROWS))


def _nodes(query: Any) -> Iterator[Any]:
    """Yield the steps of a query. A scan has all its files, of which the printed plan shows only the first.

    This takes the interface that Polars has for other engines, which cannot show every kind of step.
    """
    with suppress(AttributeError, pl.exceptions.PolarsError):
        plan = query._ldf.with_optimizations(pl.QueryOptFlags.none()._pyoptflags).visit()
        steps, seen = [plan.get_node()], set()
        while steps:
            plan.set_node(step := steps.pop())
            seen.add(step)
            steps += set(plan.get_inputs()) - seen
            with suppress(NotImplementedError, ValueError):
                yield plan.view_current_node()


def to_arrow(frame: pl.DataFrame) -> pa.Table:
    """Convert a Polars frame to an Arrow table.

    Integers of 128 bits, which Arrow lacks, and objects, whose addresses it would get, become text.
    """
    texts = [
        _printed(column) if column.dtype == pl.Object else column.cast(pl.String)
        for column in frame
        if str(column.dtype) in ("Object", "Int128", "UInt128")
    ]
    return (frame.with_columns(texts) if texts else frame).to_arrow()


def _printed(objects: pl.Series) -> pl.Series:
    return pl.Series(objects.name, [None if cell is None else str(cell) for cell in objects], pl.String)


def _tables(query: pl.LazyFrame, positions: Sequence[int], n_rows: int) -> Iterator[pa.Table]:
    try:
        for frame in query.select(pl.nth(positions)).collect_batches(chunk_size=n_rows):
            yield to_arrow(frame)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise _failed(error) from error


def _failed(error: Exception) -> InputError:
    """Return the error for a query that has failed.

    It is not a `ReadError`, after which reading would resume at a row's position.
    """
    return InputError(f"{_NAME} failed: {error}")
