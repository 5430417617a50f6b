"""Streams Parquet row groups within a memory budget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.errors import ReadError
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.location import Location, reading
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import arrow_block, rows_of
from dkmeans.io.tables.folders import TableFile

_STREAM_BYTES = 1 << 16  # without a buffered stream, Arrow loads each column of a row group whole
_COLUMN_BYTES = 1 << 21  # an open column holds a dictionary and a page, of up to about 1 MB each
_SMALLEST_BUDGET = 1 << 25
_DECODING_FACTOR = 6  # lists take levels and growing buffers beside their values
_BLOCK_BYTES = 1 << 23

Columns = dict[str, pa.Array]


@contextmanager
def open_parquet(location: Location) -> Iterator[pq.ParquetFile]:
    with pa.OSFile(location.path) if location.is_local else location.open() as file:
        yield pq.ParquetFile(
            file, pre_buffer=False, buffer_size=_STREAM_BYTES, page_checksum_verification=True
        )


@dataclass(frozen=True)
class ParquetPart:
    file: TableFile
    groups: range
    first_row: int  # of the first group, in the file
    skip: int
    n_rows: int
    row_bytes: int
    selection: Selection
    kept_schema: pa.Schema | None

    @property
    def name(self) -> str:
        return self.file.location.name

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.row_bytes

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        row, stop = 0, self.skip + self.n_rows
        with reading(self.file.location), open_parquet(self.file.location) as parquet:
            for n_rows, columns in self._blocks(parquet, plan):
                low, high = max(self.skip - row, 0), min(stop - row, n_rows)
                if low < high:
                    column = partial(self._column, columns, low, high - low)
                    where = rows_of(self.name, self.first_row + row + low)
                    yield arrow_block(self.selection, self.kept_schema, high - low, column, where)
                row += n_rows
                if row >= stop:
                    return
        raise ReadError(
            f"{self.name} holds fewer rows than when it was opened. It is damaged or has changed."
        )

    def _column(self, columns: Columns, start: int, length: int, pick: Pick) -> pa.Array:
        if pick.name in columns:
            return columns[pick.name].slice(start, length)
        return pa.repeat(self.file.keys[pick.name], length)

    def _blocks(self, parquet: pq.ParquetFile, plan: ReadPlan) -> Iterator[tuple[int, Columns]]:
        stored = set(parquet.schema_arrow.names)
        wanted = dict.fromkeys(pick.name for pick in self.selection.picks)
        if absent := [name for name in wanted if name not in stored and name not in self.file.keys]:
            raise ReadError(f"{self.name} no longer has the column {absent[0]!r}.")
        names = [name for name in wanted if name in stored]
        block_bytes = min(plan.buffer_bytes // _DECODING_FACTOR, _BLOCK_BYTES)
        block_rows = max(1, min(plan.block_rows, block_bytes // self.row_bytes))
        budget = max(plan.buffer_bytes // 2, _SMALLEST_BUDGET)
        group_rows = [parquet.metadata.row_group(group).num_rows for group in self.groups]
        # An open column is held both compressed and decoded.
        column_bytes = 2 * min(_COLUMN_BYTES, max(group_rows) * self.row_bytes // len(wanted))
        most_open = max(1, budget // max(1, column_bytes))
        if len(names) <= most_open:
            for block in _decode(parquet, self.groups, names, block_rows):
                yield len(block), _columns([block])
            return
        turns = [names[i : i + most_open] for i in range(0, len(names), most_open)]
        n_held = max(1, budget // (block_rows * self.row_bytes))
        for group in self.groups:
            with Scratch(plan.scratch_dir) as scratch:
                for columns in _in_turns(parquet, group, turns, block_rows, n_held, scratch):
                    yield len(columns[names[0]]), columns


def _decode(parquet: pq.ParquetFile, groups: Sequence[int], names: list[str], n_rows: int) -> Iterator[Any]:
    return parquet.iter_batches(n_rows, row_groups=list(groups), columns=names, use_threads=False)


def _columns(blocks: Sequence[pa.RecordBatch]) -> Columns:
    return {
        name: each for block in blocks for name, each in zip(block.schema.names, block.columns, strict=True)
    }


def _in_turns(
    parquet: pq.ParquetFile,
    group: int,
    turns: list[list[str]],
    block_rows: int,
    n_held: int,
    scratch: Scratch,
) -> Iterator[Columns]:
    """A row group with too many columns to have open at once, decoded some columns at a time.

    Columns that the scratch file has no room for are decoded again for every `n_held` blocks.
    """
    decode = partial(_decode, parquet, [group], n_rows=block_rows)
    spilled = [_spill(decode(names), scratch) if scratch.has_room else None for names in turns]
    n_blocks = -(-parquet.metadata.row_group(group).num_rows // block_rows)
    for first in range(0, n_blocks, n_held):
        blocks = [
            list(islice(decode(names), first, first + n_held))
            if places is None
            else (_load(scratch, *place) for place in places[first : first + n_held])
            for names, places in zip(turns, spilled, strict=True)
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
