"""Labels as Parquet: one file that the driver joins, or a folder of parts that workers write."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.io.files import new_file
from dkmeans.io.labels.layout import VERSION, VERSION_KEY, Layout, Receipt
from dkmeans.io.labels.pieces import load_piece, save_piece
from dkmeans.io.location import Location
from dkmeans.io.source import Source

_GROUP_BYTES = 1 << 22


class ParquetFile(Layout):
    def write(self, index: int, first_row: int | None, tables: Iterator[pa.Table]) -> Receipt:
        return Receipt(save_piece(self.staging.piece(index), self.schema, tables))

    def finish(self, receipts: Sequence[Receipt], shape: tuple[int, ...]) -> None:
        tables = (table for index in range(len(receipts)) for table in load_piece(self.staging.piece(index)))
        _save(self.staging.output, self.schema, tables)


class ParquetFolder(Layout):
    def begin(self, source: Source) -> None:
        self.staging.make_folder(self.staging.output)

    def write(self, index: int, first_row: int | None, tables: Iterator[pa.Table]) -> Receipt:
        return Receipt(_save(self._part(index), self.schema, tables))

    def finish(self, receipts: Sequence[Receipt], shape: tuple[int, ...]) -> None:
        if not receipts:
            _save(self._part(0), self.schema, ())
        self.staging.remove_unfinished_files()

    def _part(self, index: int) -> Location:
        return self.staging.output.child(f"part-{index:08}.parquet")  # padded, so any reader sorts them right


def _save(location: Location, schema: pa.Schema, tables: Iterable[pa.Table]) -> int:
    """Return the number of rows."""
    schema = schema.with_metadata({VERSION_KEY: str(VERSION)})
    repetitive = ["label", *(column.name for column in schema if pa.types.is_string(column.type))]
    n_rows = 0
    with new_file(location) as file, pq.ParquetWriter(file, schema, use_dictionary=repetitive) as parquet:
        for group in _row_groups(tables):
            parquet.write_table(group)
            n_rows += len(group)
    return n_rows


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held, n_bytes = [], 0
    for table in tables:
        held.append(table)
        n_bytes += table.nbytes
        if n_bytes >= _GROUP_BYTES:
            yield pa.concat_tables(held)
            held, n_bytes = [], 0
    if held:
        yield pa.concat_tables(held)
