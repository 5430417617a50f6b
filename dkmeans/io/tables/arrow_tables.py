"""Reads Arrow tables in memory, and through them Polars frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.io.columns import Pick, Selection
from dkmeans.io.reader import Parts, memory_ranges
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import (
    Where,
    arrow_block,
    describe,
    kept_schema,
    row_blocks,
    rows_of,
    rows_where,
)
from dkmeans.io.tables.class_labels import with_class_labels
from dkmeans.io.tables.pandas_index import RangeIndex, without_index

_TESTED_ROWS = 1 << 16  # at a time


@dataclass(frozen=True)
class TablePart:
    """A part of a table in memory."""

    name: str
    table_name: str  # for messages
    rows: range  # their numbers in that table
    selection: Selection
    kept_schema: pa.Schema | None
    columns: Mapping[int, Any] = field(repr=False)  # of these rows, by their position in the table
    passing: NDArray[np.intp] | None = field(
        default=None, repr=False
    )  # after a filter, their places in those

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.selection.n_features * 8

    def __getitem__(self, rows: slice) -> Self:
        if self.passing is not None:
            return replace(self, rows=self.rows[rows], passing=self.passing[rows])
        return replace(
            self, rows=self.rows[rows], columns={at: each[rows] for at, each in self.columns.items()}
        )

    def filtered(self, first_row: int = 0) -> Self:
        """Return the rows that pass the selection's filter, numbered from `first_row`. None is copied."""
        if (row_filter := self.selection.filter) is None:
            return self
        found = [np.empty(0, np.intp)]
        for start in range(0, self.n_rows, _TESTED_ROWS):
            some = self[start : start + _TESTED_ROWS]
            where = rows_of(f"{self.table_name} before filtering", self.rows[start])
            found.append(start + np.flatnonzero(row_filter.passing(some._tested, where)))
        passing = np.concatenate(found)
        return replace(self, rows=range(first_row, first_row + len(passing)), passing=passing)

    def divided(self, n_parts: int) -> Parts:
        """Cut these rows into at most `n_parts` parts."""
        ranges = memory_ranges(self.n_rows, self.n_bytes, n_parts)
        return Parts(tuple(self[start:stop] for start, stop in ranges), 0, self.kept_schema)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for start in range(0, self.n_rows, plan.block_rows):
            some = self[start : start + plan.block_rows]
            for rows in row_blocks(self.selection, some._column, range(some.n_rows), plan.block_rows):
                own = some if len(rows) == some.n_rows else some[rows.start : rows.stop]
                yield own._block(rows_of(self.table_name, own.rows[0]))

    def _block(self, where: Where) -> RawBlock:
        return arrow_block(self.selection, self.kept_schema, self.n_rows, self._column, where)

    def _column(self, pick: Pick) -> Any:
        column = self.columns[pick.position]
        if self.passing is None:
            return column
        first, stop = int(self.passing[0]), int(self.passing[-1]) + 1
        mask = np.zeros(stop - first, bool)
        mask[self.passing - first] = True
        some = column[first:stop]
        return rows_where(some, mask) if isinstance(some, pa.Array | pa.ChunkedArray) else some[mask]

    def _tested(self, pick: Pick) -> pa.Array:
        return self._column(pick)


class TableReader:
    """The `Reader` of an Arrow table."""

    name = "the table"
    is_table = in_memory = True
    grid = None
    paths: tuple[str, ...] = ()

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.named = table.column_names != [""]
        self.n_rows: int = table.num_rows
        fields = [
            describe(name, column.type, column.iterchunks)
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
        fields = with_class_labels(fields, table.schema)
        self._index = index = RangeIndex.of(table.schema, table.num_rows)
        self.fields = [*without_index(fields, table.schema), *([index.field] if index else [])]

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        columns = {pick.position: self._column(pick) for pick in selection.picks}
        schema = kept_schema(selection, lambda pick: columns[pick.position].type)
        whole = TablePart("", self.name, range(self.n_rows), selection, schema, columns)
        return whole.filtered().divided(n_parts)

    def _column(self, pick: Pick) -> Any:
        if self._index and pick.position == self._table.num_columns:
            return self._index.column(0, self.n_rows)
        return self._table.column(pick.position)
