"""Reads arrays of records as tables: NumPy's structured types and HDF5's compound ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.variables import UNREAD, Variable, as_text, is_text
from dkmeans.io.locations.location import named
from dkmeans.io.locations.read_ahead import fetched
from dkmeans.io.reader import Request, even_ranges
from dkmeans.io.source import ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.stored import BatchesPart, StoredTable, StoredTablesReader, Wanted, fields_of
from dkmeans.io.values import plain_dtype

_READ_BYTES = 1 << 20


class RecordsReader(StoredTablesReader[StoredTable]):
    """The `Reader` of a stored array of records."""

    def __init__(self, name: str, records: Variable, paths: tuple[str, ...]) -> None:
        self._records = records
        self._step = records.chunk_shape[0] if records.chunk_starts else 1
        self._read = partial(_read, records.data, self._step)
        super().__init__(name, [TableFile(named(name))], paths, Request())

    def _describe(self, file: TableFile) -> StoredTable:
        data = self._records.data
        empty = np.empty(0, data.dtype)
        schema = pa.schema({name: _column(empty[name]).type for name in data.dtype.names})
        fields = [
            replace(each, left_out="pandas' objects, times or categories")
            if data.dtype[each.name] == UNREAD
            else each
            for each in fields_of(schema, self._read, data.shape[0])
        ]
        return StoredTable(file, schema, fields, data.shape[0])

    def _cut(self, table: StoredTable, wanted: Wanted, part_rows: int, n_parts: int) -> Iterator[BatchesPart]:
        step = max(1, self._step)
        for start, stop in even_ranges(-(-table.n_rows // step), round(table.n_rows / part_rows)):
            yield BatchesPart.of(
                table, range(start * step, min(stop * step, table.n_rows)), wanted, self._read
            )

    def _chunk_bytes(self, table: StoredTable, wanted: Wanted) -> int:
        return self._records.chunk_bytes if self._records.chunk_starts else 0


def as_arrow_table(records: NDArray[Any]) -> pa.Table:
    """Convert records in memory to the table that their file would be."""
    return pa.table({name: _column(np.asarray(records[name])) for name in records.dtype.names or ()})


def _read(
    data: Any, chunk_rows: int, names: list[str], rows: range, plan: ReadPlan
) -> Iterator[pa.RecordBatch]:
    if unread := [name for name in names if data.dtype[name] == UNREAD]:
        raise InputError(
            f"cannot keep column {unread[0]!r}, which only pandas reads. Load the store with "
            "pandas.read_hdf, if you trust it, and save it as Parquet."
        )
    step = chunk_rows * max(1, min(plan.block_rows, _READ_BYTES // max(1, data.dtype.itemsize)) // chunk_rows)
    boxes = ((slice(start, min(start + step, rows.stop)),) for start in rows[::step])
    for box in fetched(boxes, data.spans or (lambda _: ()), plan):
        records = data[box]
        yield pa.record_batch({name: _column(records[name]) for name in names})


def _column(cells: NDArray[Any]) -> pa.Array:
    if cells.ndim > 1 and cells.shape[1]:
        return pa.FixedSizeListArray.from_arrays(_column(cells.reshape(-1, *cells.shape[2:])), cells.shape[1])
    if cells.ndim == 1 and is_text(cells.dtype):
        return as_text(cells)
    if cells.ndim == 1 and cells.dtype.kind in "biufM":
        return pa.array(np.ascontiguousarray(cells, plain_dtype(cells.dtype)))
    return pa.array([each.tobytes() for each in cells], pa.binary())
