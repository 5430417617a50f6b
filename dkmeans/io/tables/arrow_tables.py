"""Arrow tables in memory, and through them Polars frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa

from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.reader import Parts, memory_ranges
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import arrow_block, describe, kept_schema, rows_of

_NAME = "the table"


@dataclass(frozen=True)
class TablePart:
    table: pa.Table = field(repr=False)
    first_row: int
    selection: Selection
    kept_schema: pa.Schema | None
    name = ""

    @property
    def n_rows(self) -> int:
        return self.table.num_rows

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.selection.n_features * 8

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for start in range(0, self.n_rows, plan.block_rows):
            rows = self.table.slice(start, plan.block_rows)
            where = rows_of(_NAME, self.first_row + start)
            yield arrow_block(self.selection, self.kept_schema, len(rows), partial(_column, rows), where)


class TableReader:
    name = _NAME
    named = True
    in_memory = True
    grid = None
    paths = ()

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.n_rows: int = table.num_rows
        fields = [
            describe(name, column.type, column.iterchunks)
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
        self.fields = without_index(fields, table.schema)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        schema = kept_schema(selection, lambda pick: self._table.field(pick.position).type)
        ranges = memory_ranges(self.n_rows, self.n_rows * selection.n_features * 8, n_parts)
        parts = (TablePart(self._table[start:stop], start, selection, schema) for start, stop in ranges)
        return Parts(tuple(parts), 0, schema)


def without_index(fields: list[Field], schema: pa.Schema) -> list[Field]:
    """Leave out the columns in which pandas or Dask stored a frame's index."""
    index = [
        *(schema.pandas_metadata or {}).get("index_columns", ()),
        "__null_dask_index__",
        "__index_level_0__",
    ]
    return [replace(each, left_out="index") if each.name in index else each for each in fields]


def _column(table: pa.Table, pick: Pick) -> pa.Array:
    return table.column(pick.position)
