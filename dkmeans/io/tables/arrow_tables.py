"""Reads Arrow tables in memory, and through them Polars frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pyarrow as pa

from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.reader import Parts, memory_ranges
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import Where, arrow_block, describe, kept_schema, rows_of


@dataclass(frozen=True)
class TablePart:
    """A part of a table in memory."""

    name: str
    table_name: str  # for messages
    rows: range  # their numbers in that table
    selection: Selection
    kept_schema: pa.Schema | None
    columns: Mapping[int, Any] = field(repr=False)  # of these rows, by their position in the table

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.selection.n_features * 8

    def __getitem__(self, rows: slice) -> Self:
        return replace(
            self, rows=self.rows[rows], columns={at: each[rows] for at, each in self.columns.items()}
        )

    def divided(self, n_parts: int) -> Parts:
        """Cut these rows into at most `n_parts` parts."""
        ranges = memory_ranges(self.n_rows, self.n_bytes, n_parts)
        return Parts(tuple(self[start:stop] for start, stop in ranges), 0, self.kept_schema)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for start in range(0, self.n_rows, plan.block_rows):
            yield self[start : start + plan.block_rows]._block(rows_of(self.table_name, self.rows[start]))

    def _block(self, where: Where) -> RawBlock:
        return arrow_block(self.selection, self.kept_schema, self.n_rows, self._column, where)

    def _column(self, pick: Pick) -> Any:
        return self.columns[pick.position]


class TableReader:
    """The `Reader` of an Arrow table."""

    name = "the table"
    in_memory = True
    grid = None
    paths = ()

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.named = table.column_names != [""]
        self.n_rows: int = table.num_rows
        fields = [
            describe(name, column.type, column.iterchunks)
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
        self.fields = without_index(fields, table.schema)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        schema = kept_schema(selection, lambda pick: self._table.field(pick.position).type)
        columns = {pick.position: self._table.column(pick.position) for pick in selection.picks}
        return TablePart("", self.name, range(self.n_rows), selection, schema, columns).divided(n_parts)


def without_index(fields: list[Field], schema: pa.Schema) -> list[Field]:
    """Leave out the columns in which pandas or Dask stored a frame's index."""
    index = [
        *(schema.pandas_metadata or {}).get("index_columns", ()),
        "__null_dask_index__",
        "__index_level_0__",
    ]
    return [replace(each, left_out="index") if each.name in index else each for each in fields]
