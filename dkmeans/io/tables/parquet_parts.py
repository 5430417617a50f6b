"""Streams Parquet row groups within a memory budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.columns import Selection
from dkmeans.io.locations.location import reading
from dkmeans.io.locations.read_ahead import Span, fetched, in_steps
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import SPARSE_BATCH_ROWS, rows_of
from dkmeans.io.tables.folders import TableFile, file_block, file_blocks, with_index
from dkmeans.io.tables.logged_columns import viewed_as_logged
from dkmeans.io.tables.parquet_layout import Layout, open_parquet
from dkmeans.io.tables.parquet_pages import USUAL_COLUMN_BYTES

_SMALLEST_BUDGET = 1 << 25
_DECODING_FACTOR = 6  # lists take levels and growing buffers beside their values
_BLOCK_BYTES = 1 << 23

Columns = dict[str, pa.Array]


@dataclass(frozen=True)
class ParquetPart:
    """A part of a Parquet file: consecutive row groups, or a share of one."""

    file: TableFile
    groups: range
    first_row: int  # of the first group, in the file
    start: int  # its rows within those groups, deleted ones included
    stop: int
    row_bytes: int
    selection: Selection
    kept_schema: pa.Schema | None
    layout: Layout | None  # of its groups and columns, if the file is remote

    @property
    def name(self) -> str:
        return self.file.location.name

    @property
    def n_rows(self) -> int:
        first, stop = self.first_row + self.start, self.first_row + self.stop
        return stop - first - n_deleted(self.file, first, stop)

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.row_bytes

    def spans(self, plan: ReadPlan) -> list[Span]:
        return (
            [Span(self.file.location, self.layout.footer), *self.spans_of(self.groups)] if self.layout else []
        )

    def spans_of(self, groups: Sequence[int]) -> list[Span]:
        """Return the remote bytes of the wanted columns in some of its row groups."""
        return [Span(self.file.location, each) for each in self.layout.ranges(groups)] if self.layout else []

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        row = 0
        with reading(self.file.location), open_parquet(self.file.location, self.file.int96_unit) as parquet:
            for n_rows, columns in self._blocks(parquet, plan):
                plan.check_cancelled()
                if rows := range(max(self.start - row, 0), min(self.stop - row, n_rows)):
                    columns = with_index(self.file, self.selection, columns, self.first_row + row, n_rows)
                    for some in file_blocks(self.selection, columns, rows, plan):
                        yield from self._current(columns, some, self.first_row + row + some.start)
                row += n_rows
                if row >= self.stop:
                    return
        raise ReadError(
            f"{self.name} holds fewer rows than when it was opened. It is damaged or has changed."
        )

    def _current(self, columns: Columns, rows: range, first_row: int) -> Iterator[RawBlock]:
        """Yield these rows of the columns as one block, without the deleted ones.

        `first_row` is counted in the file.
        """
        numbers: Any = range(len(rows))
        if self.file.deleted:
            numbers = np.flatnonzero(~_deleted(self.file, first_row, first_row + len(rows)))
            columns = {name: each.take(numbers + rows.start) for name, each in columns.items()}
            rows = range(len(numbers))
        if rows:
            where = rows_of(self.name, first_row)
            yield file_block(
                self.file, self.selection, self.kept_schema, columns, rows, lambda row: where(numbers[row])
            )

    def _blocks(self, parquet: pq.ParquetFile, plan: ReadPlan) -> Iterator[tuple[int, Columns]]:
        """Yield the wanted columns that the file has, by their names in the table."""
        file, stored = self.file, set(parquet.schema_arrow.names)
        wanted = {file.columns.get(pick.name, pick.name): pick.name for pick in self.selection.picks}
        for old, name in wanted.items():
            is_index = file.index and name == file.index.name
            if old not in stored and name not in file.keys and name not in file.columns and not is_index:
                raise ReadError(f"{self.name} no longer has the column {name!r}.")
        steps: Any = in_steps(self.groups, self.layout.n_bytes, plan) if self.layout else [self.groups]
        for groups in fetched(steps, self.spans_of, plan):
            for n_rows, columns in self._decoded(
                parquet, groups, [old for old in wanted if old in stored], plan
            ):
                named = ((wanted[old], each) for old, each in columns.items() if old in wanted)
                yield n_rows, {name: viewed_as_logged(file, name, each) for name, each in named}

    def _decoded(
        self, parquet: pq.ParquetFile, groups: Sequence[int], names: list[str], plan: ReadPlan
    ) -> Iterator[tuple[int, Columns]]:
        block_bytes = min(plan.buffer_bytes // _DECODING_FACTOR, _BLOCK_BYTES)
        block_rows = max(1, min(plan.block_rows, block_bytes // self.row_bytes))
        block_rows = min(block_rows, SPARSE_BATCH_ROWS) if self.selection.row_values else block_rows
        budget = max(plan.buffer_bytes // 2, _SMALLEST_BUDGET)
        group_rows = [parquet.metadata.row_group(group).num_rows for group in groups]
        most_open = max(1, budget // _column_bytes(max(group_rows), self.row_bytes, len(names)))
        if len(names) <= most_open:
            for block in _decode(parquet, groups, names, block_rows):
                yield len(block), _columns([block])
            return
        bands = [names[i : i + most_open] for i in range(0, len(names), most_open)]
        n_held = max(1, budget // (block_rows * self.row_bytes))
        for group in groups:
            with Scratch(plan.scratch_dir) as scratch:
                for columns in _in_column_bands(parquet, group, bands, block_rows, n_held, scratch, plan):
                    yield len(columns[names[0]]), columns


def decoder_bytes(group_rows: int, row_bytes: int, n_columns: int) -> int:
    """Return what the open columns of a row group take when the plan's buffer is small."""
    return min(_SMALLEST_BUDGET, n_columns * _column_bytes(group_rows, row_bytes, n_columns))


def _column_bytes(group_rows: int, row_bytes: int, n_columns: int) -> int:
    """Return what an open column takes. It is held both compressed and decoded."""
    return max(1, 2 * min(USUAL_COLUMN_BYTES, group_rows * row_bytes // max(1, n_columns)))


def n_deleted(file: TableFile, start: int, stop: int) -> int:
    """Count the rows of a file, from `start` to `stop`, that its Delta table has deleted."""
    return int(_deleted(file, start, stop).sum()) if file.deleted else 0


def _deleted(file: TableFile, start: int, stop: int) -> NDArray[np.bool_]:
    packed = file.deleted[start // 8 : stop // 8 + 1].ljust(stop // 8 + 1 - start // 8, b"\0")
    return np.unpackbits(np.frombuffer(packed, np.uint8)).view(bool)[start % 8 :][: stop - start]


def _decode(parquet: pq.ParquetFile, groups: Sequence[int], names: list[str], n_rows: int) -> Iterator[Any]:
    return parquet.iter_batches(n_rows, row_groups=list(groups), columns=names, use_threads=False)


def _columns(blocks: Sequence[pa.RecordBatch]) -> Columns:
    return {
        name: each for block in blocks for name, each in zip(block.schema.names, block.columns, strict=True)
    }


def _in_column_bands(
    parquet: pq.ParquetFile,
    group: int,
    bands: list[list[str]],
    block_rows: int,
    n_held: int,
    scratch: Scratch,
    plan: ReadPlan,
) -> Iterator[Columns]:
    """Decode a row group some columns at a time, as it has too many to have open at once.

    Columns that the scratch file has no room for are decoded again for every `n_held` blocks.
    """

    def decode(names: list[str]) -> Iterator[pa.RecordBatch]:
        for block in _decode(parquet, [group], names, block_rows):
            plan.check_cancelled()
            yield block

    spilled = [_spill(decode(names), scratch) if scratch.has_room else None for names in bands]
    n_blocks = -(-parquet.metadata.row_group(group).num_rows // block_rows)
    for first in range(0, n_blocks, n_held):
        blocks = [
            list(islice(decode(names), first, first + n_held))
            if places is None
            else (_load(scratch, *place) for place in places[first : first + n_held])
            for names, places in zip(bands, spilled, strict=True)
        ]
        yield from map(_columns, zip(*blocks, strict=True))


def _spill(blocks: Iterator[pa.RecordBatch], scratch: Scratch) -> list[tuple[int, int]] | None:
    places = []
    for block in blocks:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, block.schema.remove_metadata()) as stream:
            stream.write(block)
        data = sink.getvalue()
        if (offset := scratch.append(data)) is None:
            return None
        places.append((offset, data.size))
    return places


def _load(scratch: Scratch, offset: int, n_bytes: int) -> pa.RecordBatch:
    return pa.ipc.open_stream(
        pa.py_buffer(scratch.read(offset, np.empty(n_bytes, np.uint8)))
    ).read_next_batch()
