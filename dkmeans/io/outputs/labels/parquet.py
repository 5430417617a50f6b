"""Writes labels as Parquet: one file that the client joins, or on a cluster a file for each run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.errors import InputError
from dkmeans.io.locations.files import new_file
from dkmeans.io.outputs.labels.writer import VERSION, VERSION_KEY, Writer
from dkmeans.io.source import Source

_GROUP_BYTES = 1 << 22


class ParquetWriter(Writer):
    """The writer of labels as a Parquet file, or on a cluster as a folder of them."""

    def _check(self, kept: Source) -> None:
        check_types(self.schema)

    @property
    def _is_folder(self) -> bool:
        return self._on_cluster

    def _store(self, index: int, first_row: int | None, tables: Iterable[pa.Table]) -> list[int]:
        if not self._on_cluster:
            return super()._store(index, first_row, tables)
        # The number is padded, so that any reader sorts the files right.
        with new_file(self.staging.output.child(f"part-{index:08}.parquet")) as file:
            self._save(file, tables)
        return []

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        if not self._on_cluster:
            with self.staging.new_output() as file:
                self._save(file, self._load_drafts(drafts))

    def _save(self, file: IO[bytes], tables: Iterable[pa.Table]) -> None:
        save_parquet(file, self.schema.with_metadata({VERSION_KEY: str(VERSION)}), tables)


def check_types(schema: pa.Schema) -> None:
    """Refuse columns of types that Parquet cannot hold."""
    for column in schema:
        try:
            pq.ParquetWriter(pa.BufferOutputStream(), pa.schema([column])).close()
        except pa.ArrowException:
            raise InputError(
                f"cannot keep column {column.name!r}: Parquet cannot hold values of type {column.type}. "
                "Convert it, or leave it out of keep= (--keep)."
            ) from None


def save_parquet(file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    """Write tables as one Parquet file."""
    repetitive = ["label", *(column.name for column in schema if pa.types.is_string(column.type))]

    def write(sink: Any, groups: Iterable[pa.Table]) -> None:
        with pq.ParquetWriter(sink, schema, use_dictionary=repetitive) as parquet:
            for group in groups:
                parquet.write_table(group)

    groups = _row_groups(tables)
    first = list(islice(groups, 1))
    if first and first[0].nbytes >= _GROUP_BYTES:
        write(file, chain([first.pop()], groups))
    else:  # each of pyarrow's many small writes to a Python file would take the GIL
        write(sink := pa.BufferOutputStream(), chain(first, groups))
        file.write(memoryview(sink.getvalue()))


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
