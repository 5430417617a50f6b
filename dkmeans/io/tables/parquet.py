"""Parquet files and folders: what they hold, and where to cut them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.location import reading
from dkmeans.io.reader import SMALLEST_STORED_PART, Parts, Request, even_ranges, stored_part_bytes
from dkmeans.io.tables.arrow_columns import describe, kept_schema
from dkmeans.io.tables.arrow_tables import without_index
from dkmeans.io.tables.folders import FilesReader, TableFile, check_present, each_file, shared_fields
from dkmeans.io.tables.parquet_parts import ParquetPart, n_deleted, open_parquet

_MOST_PARTS = 4  # of one row group: each part also decodes the rows before it
_SAMPLE_ROWS = 64


@dataclass(frozen=True)
class _Footer:
    file: TableFile
    schema: pa.Schema
    fields: Sequence[Field]
    group_rows: tuple[int, ...]

    @property
    def n_rows(self) -> int:
        return sum(self.group_rows) - n_deleted(self.file, 0, sum(self.group_rows))


class ParquetReader(FilesReader):
    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        footers = each_file(_read_footer, files)
        # Writers give a file without rows any schema, or none.
        self._footers = [footer for footer in footers if any(footer.group_rows)] or footers[:1]
        self.fields = shared_fields((footer.fields for footer in self._footers), files)
        if order := {name: at for at, name in enumerate(files[0].columns)}:  # some files may lack a column
            self.fields.sort(key=lambda each: order.get(each.name, len(order)))
        self.n_rows: int = sum(footer.n_rows for footer in self._footers)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        for footer in self._footers:
            check_present(selection, footer.file, footer.schema.names)
        schema = kept_schema(selection, self._type)
        row_bytes = sum(
            (pick.width or 1) * getattr(self.fields[pick.position].dtype, "itemsize", 16)
            for pick in selection.picks
        )
        n_bytes = self.n_rows * row_bytes
        part_rows = max(1, stored_part_bytes(n_bytes, n_parts) // row_bytes)
        parts = []
        for footer in self._footers:
            for groups, start, stop in _ranges(footer.group_rows, part_rows):
                lone = len(groups) == 1 and 2 * (stop - start) > self.n_rows
                n_shares = min(n_parts, _MOST_PARTS, n_bytes // SMALLEST_STORED_PART) if lone else 1
                parts += [
                    ParquetPart(footer.file, groups, start, low, high, row_bytes, selection, schema)
                    for low, high in even_ranges(stop - start, n_shares)
                ]
        return Parts(tuple(parts), 0, schema, order_caveat=self._order_caveat)

    def _type(self, pick: Pick) -> pa.DataType:
        types = {
            footer.schema.field(pick.name).type
            if pick.name in footer.schema.names
            else self._key_types.get(pick.name, pa.null())
            for footer in self._footers
        }
        return self._kept_type(pick.name, types)


def _read_footer(file: TableFile) -> _Footer:
    with reading(file.location), open_parquet(file.location) as parquet:

        def sample(name: str) -> Iterator[pa.Array]:
            for block in parquet.iter_batches(_SAMPLE_ROWS, columns=[name], use_threads=False):
                yield block.column(name)

        schema, metadata = parquet.schema_arrow, parquet.metadata
        stored = list(schema)
        if file.columns:  # a table's log renames and drops columns
            names = {name: old for name, old in file.columns.items() if old in schema.names}
            stored = [schema.field(old) for old in names.values()]
            schema = pa.schema(each.with_name(name) for each, name in zip(stored, names, strict=True))
        fields = [
            describe(name, each.type, partial(sample, each.name))
            for name, each in zip(schema.names, stored, strict=True)
        ]
        group_rows = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        return _Footer(file, schema.remove_metadata(), without_index(fields, schema), group_rows)


def _ranges(group_rows: Sequence[int], part_rows: int) -> Iterator[tuple[range, int, int]]:
    """Consecutive row groups of about `part_rows` rows, with their first and last row."""
    first = start = stop = 0
    for group, n_rows in enumerate(group_rows):
        stop += n_rows
        following = group_rows[group + 1] if group + 1 < len(group_rows) else None
        if following is None or stop - start + following / 2 > part_rows:
            yield range(first, group + 1), start, stop
            first, start = group + 1, stop
