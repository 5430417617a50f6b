"""The base of the readers whose files state their columns and length: Parquet, Arrow, Lance and records.

They are all read as Arrow's record batches.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import pyarrow as pa

from dkmeans.errors import InputError, ReadError
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.locations.location import reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.reader import Parts, Request, stored_part_bytes
from dkmeans.io.source import Part, RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import SPARSE_BATCH_ROWS, describe, kept_schema, kept_type, rows_of
from dkmeans.io.tables.class_labels import with_class_labels
from dkmeans.io.tables.folders import (
    FilesReader,
    TableFile,
    check_present,
    each_file,
    file_block,
    file_blocks,
    shared_fields,
    with_index,
)
from dkmeans.io.tables.pandas_index import without_index

_SAMPLE = ReadPlan(block_rows=64, buffer_bytes=0, fetch_bytes=0)
_BATCH_BYTES = 1 << 23

# Given the names of some columns, a range of rows, and a plan whose `block_rows` may be held at once.
Batches = Callable[[list[str], range, ReadPlan], Iterable[pa.RecordBatch]]


@dataclass(frozen=True)
class StoredTable:
    """What one file says of its columns and its length."""

    file: TableFile
    schema: pa.Schema
    fields: Sequence[Field]
    n_rows: int

    @property
    def has_rows(self) -> bool:
        """Whether the file holds any rows, be they ruled out by a filter."""
        return self.n_rows > 0

    @property
    def own_bytes(self) -> int:
        """What this takes for the file's rows, beside what any file takes."""
        return len(self.file.deleted)


@dataclass(frozen=True)
class Wanted:
    """What is to be read of every file."""

    selection: Selection
    kept_schema: pa.Schema | None
    row_bytes: int  # decoded, roughly

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(pick.name for pick in self.selection.picks))


Table = TypeVar("Table", bound=StoredTable)


class StoredTablesReader(FilesReader, Generic[Table]):
    """A `Reader` of such files. A format implements `_describe` and `_cut`."""

    @abstractmethod
    def _describe(self, file: TableFile) -> Table: ...

    @abstractmethod
    def _cut(self, table: Table, wanted: Wanted, part_rows: int, n_parts: int) -> Iterable[Part]:
        """Cut one file into parts of about `part_rows` rows. All files together should give `n_parts`."""

    def _chunk_bytes(self, table: Table, wanted: Wanted) -> int:
        """Return the bytes of the largest portion of a file that must be decoded whole."""
        return 0

    def _decoder_bytes(self, table: Table, wanted: Wanted) -> int:
        """Return what decoding a file takes, however small the plan's buffer is."""
        return 0

    def _shared(self, table: Table) -> Table:
        """Return a file's description with what it has in common with earlier files held only once."""
        known = self._descriptions
        file = replace(table.file, columns=known.mapping(table.file.columns))
        return replace(table, file=file, schema=known.schema(table.schema), fields=known.fields(table.fields))

    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        tables = each_file(lambda file: self._shared(self._describe(file)), files)
        # Writers give a file without rows any schema, or none.
        self._tables = [table for table in tables if table.n_rows] or tables[:1]
        described = [table.fields for table in self._tables]
        described += [[table.file.index.field] for table in self._tables if table.file.index]
        if self.filter:
            _check_tested({each.column for each in self.filter} - self._key_types.keys(), tables)
            described.append(self._fields_elsewhere(files[0]))
        self.fields = fields = shared_fields(described, files)
        if order := {each.name: at for at, each in enumerate(files[0].logged or ())}:  # files may lack some
            fields.sort(key=lambda each: order.get(each.name, len(order)))
        self.n_rows = self._n_rows = sum(table.n_rows for table in self._tables)

    def _fields_elsewhere(self, first: TableFile) -> list[Field]:
        """Describe the columns of a table's log that only the files that a filter rules out have.

        They are columns of the other files too, in which they are null.
        """
        absent = {each.name for each in first.logged or ()}.difference(
            *(t.schema.names for t in self._tables)
        )
        others, found, n_files = list(self._all_files), [], 1
        while absent and others:
            some = [replace(file, keys=first.keys) for file in others[-n_files:]]  # the latest, most likely
            found += [
                f for table in each_file(self._describe, some) for f in table.fields if f.name in absent
            ]
            absent -= {each.name for each in found}
            others, n_files = others[:-n_files], 4 * n_files
        return found

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        for table in self._tables:
            check_present(selection, table.file, table.schema.names)
        fields = [replace(self.fields[pick.position], width=pick.width) for pick in selection.picks]
        row_bytes = sum(
            int(2 * each.row_values if each.row_values else each.width or 1)
            * getattr(each.dtype, "itemsize", 16)
            for each in fields
        )
        wanted = Wanted(selection, kept_schema(selection, self._type), row_bytes)
        part_rows = max(1, stored_part_bytes(self._n_rows * row_bytes, n_parts) // row_bytes)
        parts = tuple(part for table in self._tables for part in self._cut(table, wanted, part_rows, n_parts))
        chunk_bytes = max(self._chunk_bytes(table, wanted) for table in self._tables)
        return Parts(
            parts,
            chunk_bytes,
            wanted.kept_schema,
            order_caveat=self._order_caveat,
            listing_bytes=self._listing_bytes + sum(table.own_bytes for table in self._tables),
            decoder_bytes=max(self._decoder_bytes(table, wanted) for table in self._tables),
        )

    def _type(self, pick: Pick) -> pa.DataType:
        def type_in(table: Table) -> pa.DataType:
            for schema in (table.file.logged, table.schema):
                if schema is not None and pick.name in schema.names:
                    return schema.field(pick.name).type
            is_index = table.file.index and table.file.index.name == pick.name
            return pa.int64() if is_index else self._key_types.get(pick.name, pa.null())

        return self._kept_type(pick.name, set(map(type_in, self._tables)))


def _check_tested(names: set[str], tables: Sequence[StoredTable]) -> None:
    """Refuse to filter by a column that is text in only some files, as text has another order."""
    files: dict[tuple[str, bool], str] = {}
    for table in tables:
        for name in names.intersection(table.schema.names):
            kind = table.schema.field(table.schema.names.index(name)).type
            if kind != pa.null() and table.has_rows:
                files.setdefault((name, kept_type(kind) == pa.string()), table.file.location.name)
    for name in sorted(names):
        if (name, True) in files and (name, False) in files:
            raise InputError(
                f"cannot filter by column {name!r}, which is text in {files[name, True]} but not in "
                f"{files[name, False]}. Store it as one type."
            )


def fields_of(schema: pa.Schema, batches: Batches, n_rows: int) -> list[Field]:
    """Describe a schema's columns, reading from `batches` only to find the length of an embedding."""

    def described(name: str, kind: pa.DataType) -> Field:
        return describe(name, kind, lambda: (b.column(0) for b in batches([name], range(n_rows), _SAMPLE)))

    fields = list(map(described, schema.names, schema.types))
    return without_index(with_class_labels(fields, schema), schema)


@dataclass(frozen=True)
class BatchesPart:
    """A part that gets a range of a file's rows from a function that yields record batches."""

    file: TableFile
    rows: range  # in the file
    wanted: Wanted
    stored: list[str]  # the wanted columns that are no keys
    batches: Batches = field(repr=False)
    ranges: Sequence[range] = ()  # of the bytes that it reads, if the file is remote

    @classmethod
    def of(cls, table: StoredTable, rows: range, wanted: Wanted, batches: Batches) -> BatchesPart:
        names = dict.fromkeys(table.schema.names)
        # Even keys alone take a column, by which to count the rows.
        stored = [name for name in wanted.names if name in names] or [*names][:1]
        return cls(table.file, rows, wanted, wanted.names if stored == wanted.names else stored, batches)

    @property
    def name(self) -> str:
        return self.file.location.name

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.wanted.row_bytes

    def spans(self, plan: ReadPlan) -> list[Span]:
        return [Span(self.file.location, each) for each in self.ranges]

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        selection, schema, row = self.wanted.selection, self.wanted.kept_schema, self.rows.start
        most_rows = max(
            1, min(plan.block_rows, min(plan.buffer_bytes // 4, _BATCH_BYTES) // self.wanted.row_bytes)
        )
        most_rows = min(most_rows, SPARSE_BATCH_ROWS) if selection.row_values else most_rows
        with reading(self.file.location):
            for batch in self.batches(self.stored, self.rows, replace(plan, block_rows=most_rows)):
                plan.check_cancelled()
                columns = {name: batch.column(name) for name in self.stored}
                columns = with_index(self.file, selection, columns, row, len(batch))
                for rows in file_blocks(selection, columns, range(len(batch)), plan):
                    where = rows_of(self.name, row + rows.start)
                    yield file_block(self.file, selection, schema, columns, rows, where)
                row += len(batch)
        if row != self.rows.stop:
            raise ReadError(
                f"{self.name} has other rows than when it was opened. It is damaged or has changed."
            )
