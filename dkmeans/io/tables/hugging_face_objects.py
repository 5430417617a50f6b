"""Reads a Hugging Face `Dataset` in its own order, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.locations.location import named
from dkmeans.io.reader import Request, even_ranges
from dkmeans.io.source import ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.stored import BatchesPart, StoredTable, StoredTablesReader, Wanted, fields_of

_NAME = "the Hugging Face Dataset"
_MOST_ROWS = 4096  # at a time, as each row of a shuffled one comes as an array of its own


class DatasetReader(StoredTablesReader[StoredTable]):
    """The `Reader` of a Hugging Face `Dataset`."""

    def __init__(self, data: Any) -> None:
        form = data.format
        if form["type"] == "custom":
            raise InputError(
                f"{_NAME} has a transform, which dkmeans does not run. Apply it with map(), or drop it with "
                "with_format(None)."
            )
        shown = data.column_names if form["output_all_columns"] else form["columns"] or data.column_names
        self._data = data.with_format("arrow")
        self._names = [name for name in data.column_names if name in shown]
        paths = tuple(each["filename"] for each in data.cache_files)
        super().__init__(_NAME, [TableFile(named(_NAME))], paths, Request())

    def _describe(self, file: TableFile) -> StoredTable:
        whole = self._data.data.schema
        schema = pa.schema(map(whole.field, self._names), whole.metadata)
        fields = fields_of(schema, partial(_read, self._data), len(self._data))
        return StoredTable(file, schema, fields, len(self._data))

    def _cut(self, table: StoredTable, wanted: Wanted, part_rows: int, n_parts: int) -> Iterator[BatchesPart]:
        for start, stop in even_ranges(table.n_rows, round(table.n_rows / part_rows)):
            yield BatchesPart.of(table, range(start, stop), wanted, partial(_read, self._data))


def _read(data: Any, names: list[str], rows: range, plan: ReadPlan) -> Iterator[pa.RecordBatch]:
    step = min(plan.block_rows, _MOST_ROWS)
    for start in rows[::step]:
        yield from data[start : min(start + step, rows.stop)].select(names).combine_chunks().to_batches()
