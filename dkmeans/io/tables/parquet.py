"""Opens Parquet files and folders: finds their columns, and cuts them into parts."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice, pairwise

import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.io.columns import Selection
from dkmeans.io.filters.conditions import Filter
from dkmeans.io.formats import KERCHUNK
from dkmeans.io.locations.location import reading
from dkmeans.io.reader import SMALLEST_STORED_PART, Parts, Request, even_ranges
from dkmeans.io.sharing import can_share, sharing
from dkmeans.io.source import Part
from dkmeans.io.tables.arrow_columns import describe
from dkmeans.io.tables.class_labels import with_class_labels
from dkmeans.io.tables.folders import TableFile, each_file
from dkmeans.io.tables.logged_columns import as_logged, with_stored_names
from dkmeans.io.tables.pandas_index import RangeIndex, without_index
from dkmeans.io.tables.parquet_int96 import int96_columns, needs_microseconds
from dkmeans.io.tables.parquet_layout import Layout, open_parquet, stated_length
from dkmeans.io.tables.parquet_pages import large_pages
from dkmeans.io.tables.parquet_parts import ParquetPart, decoder_bytes, n_deleted
from dkmeans.io.tables.parquet_statistics import groups_ruled_out
from dkmeans.io.tables.stored import StoredTable, StoredTablesReader, Wanted

_MOST_PARTS = 4  # of one row group: each part also decodes the rows before it
_SAMPLE_ROWS = 64
_PAGE_COPIES = 2  # as stored, and decoded
_REFERENCES = ["path", "offset", "size", "raw"]  # the columns of Kerchunk's files

Sample = Callable[[str], Iterable[pa.Array]]  # gives some rows of a column


@dataclass(frozen=True)
class _Footer(StoredTable):
    group_rows: tuple[int, ...]
    layout: Layout | None  # if the file is remote
    int96: frozenset[str]  # the columns that may yet have to be read in microseconds
    large_pages: Mapping[str, int]  # by stored column
    skipped: frozenset[int] = (
        frozenset()
    )  # the groups that the filter rules out, which `n_rows` does not count

    @property
    def has_rows(self) -> bool:
        return any(self.group_rows)

    @property
    def own_bytes(self) -> int:
        edges = 2 * self.layout.edges.nbytes if self.layout else 0  # its parts have a copy
        return super().own_bytes + 40 * len(self.group_rows) + edges


class ParquetReader(StoredTablesReader[_Footer]):
    """The `Reader` of one or more Parquet files."""

    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        self._sample: Sample | None = (
            _Sampler(files, request.columns) if files[0].location.is_fetched else None
        )
        self._for_int96: dict[frozenset[str], ParquetReader | None] = {}
        try:
            super()._open(files, request)
        finally:
            self._sample = None

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        picked = {pick.name for pick in selection.picks}
        if names := frozenset().union(*(table.int96 & picked for table in self._tables)):
            if names not in self._for_int96:
                self._for_int96[names] = self._in_microseconds(names)
            if coarser := self._for_int96[names]:
                return coarser.parts(selection, n_parts)
        return super().parts(selection, n_parts)

    def _in_microseconds(self, names: frozenset[str]) -> ParquetReader | None:
        """Return a reader of the same files with INT96 in microseconds, if these columns need that."""
        tables = (table for table in self._tables if table.int96 & names)
        if not any(needs_microseconds(table.file, sorted(table.int96 & names)) for table in tables):
            return None
        other = copy.copy(self)
        files = [replace(table.file, int96_unit="us") for table in self._tables]
        other._tables = each_file(partial(_read_footer, row_filter=None, sample=lambda name: ()), files)
        other._tables = [
            self._shared(_without(new, old.skipped))
            for new, old in zip(other._tables, self._tables, strict=True)
        ]
        return other

    def _describe(self, file: TableFile) -> _Footer:
        return _read_footer(file, None if self.all_rows_pass else self.filter, self._sample)

    def _chunk_bytes(self, table: _Footer, wanted: Wanted) -> int:
        pages, stored = table.large_pages, table.file.columns
        return _PAGE_COPIES * sum(pages.get(stored.get(name, name), 0) for name in wanted.names if pages)

    def _decoder_bytes(self, table: _Footer, wanted: Wanted) -> int:
        return decoder_bytes(max(table.group_rows, default=0), wanted.row_bytes, len(wanted.names))

    def _cut(self, table: _Footer, wanted: Wanted, part_rows: int, n_parts: int) -> Iterator[Part]:
        selection, schema, row_bytes = wanted.selection, wanted.kept_schema, wanted.row_bytes
        stored = [table.file.columns.get(name, name) for name in wanted.names]
        most = min(n_parts, _MOST_PARTS, self._n_rows * row_bytes // SMALLEST_STORED_PART)
        for groups, start, stop in _ranges(table.group_rows, part_rows, table.skipped):
            layout = table.layout and table.layout.only(groups, stored)
            is_cut = len(groups) == 1 and 2 * (stop - start) > self._n_rows and (not layout or can_share())
            parts = [
                ParquetPart(table.file, groups, start, low, high, row_bytes, selection, schema, layout)
                for low, high in even_ranges(stop - start, most if is_cut else 1)
            ]
            spans = parts[0].spans_of(groups) if len(parts) > 1 else []
            yield from sharing(parts, spans) if spans else parts


class _Sampler:
    """Finds the length of remote files' embeddings, in the first file that has one, and only once."""

    def __init__(self, files: Sequence[TableFile], chosen: Sequence[str] | None) -> None:
        self._files, self._found, self._lock = files, dict[str, list[pa.Array]](), threading.Lock()
        self._chosen = chosen and {*chosen, *(name.rpartition("[")[0] for name in chosen)}

    def __call__(self, name: str) -> list[pa.Array]:
        with self._lock:
            if name not in self._found:
                self._found[name] = next(filter(None, (self._in(file, name) for file in self._files)), [])
            return self._found[name]

    def _in(self, file: TableFile, name: str) -> list[pa.Array]:
        with reading(file.location), open_parquet(file.location) as parquet:
            stored = with_stored_names(file, parquet.schema_arrow).columns.get(name, name)
            if stored not in parquet.schema_arrow.names:
                return []
            if self._chosen and name not in self._chosen and (length := stated_length(parquet, stored)):
                return [pa.array([[0] * length])]  # which spares an unused column's first page
            arrays = _first_rows(parquet, stored)
            return list(islice((a for a in arrays if describe(name, a.type, partial(list, [a])).width), 1))


def _first_rows(parquet: pq.ParquetFile, name: str) -> Iterator[pa.Array]:
    for block in parquet.iter_batches(_SAMPLE_ROWS, columns=[name], use_threads=False):
        yield block.column(name)


def _read_footer(file: TableFile, row_filter: Filter | None, sample: Sample | None) -> _Footer:
    with reading(file.location), open_parquet(file.location, file.int96_unit) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
        if schema.names == _REFERENCES:
            raise KERCHUNK.refusal(file.location.name)
        file, stored = with_stored_names(file, schema), list(schema)
        if (logged := file.logged) is not None:  # a table's log renames and drops columns
            names = {name: old for name, old in file.columns.items() if old in schema.names}
            stored = [schema.field(old) for old in names.values()]
            schema = pa.schema(
                (name, as_logged(each.type, logged.field(name).type))
                for each, name in zip(stored, names, strict=True)
            )
        fields = [
            describe(
                name, each.type, partial(sample, name) if sample else partial(_first_rows, parquet, each.name)
            )
            for name, each in zip(schema.names, stored, strict=True)
        ]
        group_rows = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        n_rows = sum(group_rows) - n_deleted(file, 0, sum(group_rows))
        layout = Layout.of(parquet, file.location.size()) if file.location.is_fetched else None
        int96 = int96_columns(parquet) if file.int96_unit == "ns" else frozenset()
        pages = large_pages(parquet, file.location)
        file, fields = (
            replace(file, index=RangeIndex.of(schema, sum(group_rows))),
            without_index(with_class_labels(fields, schema), schema),
        )
        footer = _Footer(file, schema.remove_metadata(), fields, n_rows, group_rows, layout, int96, pages)
        return _without(footer, groups_ruled_out(parquet, file, row_filter)) if row_filter else footer


def _without(footer: _Footer, groups: frozenset[int]) -> _Footer:
    spans = (span for at, span in enumerate(pairwise([0, *accumulate(footer.group_rows)])) if at in groups)
    n_skipped = sum(stop - start - n_deleted(footer.file, start, stop) for start, stop in spans)
    return replace(footer, n_rows=footer.n_rows - n_skipped, skipped=groups)


def _ranges(
    group_rows: Sequence[int], part_rows: int, skipped: Container[int]
) -> Iterator[tuple[range, int, int]]:
    """Yield consecutive row groups of about `part_rows` rows, with the start and stop of their rows."""
    first = start = stop = 0
    for group, n_rows in enumerate(group_rows):
        stop += n_rows
        following = group_rows[group + 1] if group + 1 < len(group_rows) else None
        if group in skipped:
            first, start = group + 1, stop
        elif following is None or group + 1 in skipped or stop - start + following / 2 > part_rows:
            yield range(first, group + 1), start, stop
            first, start = group + 1, stop
