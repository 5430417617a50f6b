"""Reads Arrow's IPC files and streams, and so Feather."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import pyarrow as pa

from dkmeans.errors import changed_error, warn
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.read_ahead import Span, fetched, in_steps
from dkmeans.io.locations.remote_files import LARGEST_REQUEST
from dkmeans.io.reader import even_ranges
from dkmeans.io.source import ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.ipc_layout import Batch, first_length, layout, ranges_of
from dkmeans.io.tables.pandas_index import RangeIndex
from dkmeans.io.tables.stored import BatchesPart, StoredTable, StoredTablesReader, Wanted, fields_of

_BATCH_BYTES = 250  # that describe a batch
_HEADER_BYTES = 1 << 12  # what is fetched to see a batch's header
_LARGEST_SAMPLE = 1 << 18  # a larger remote batch is not fetched just for the length of an embedding


@dataclass(frozen=True)
class _Contents(StoredTable):
    size: int
    is_stream: bool
    batches: Sequence[Batch]

    @property
    def own_bytes(self) -> int:
        return _BATCH_BYTES * len(self.batches)


class IpcReader(StoredTablesReader[_Contents]):
    """The `Reader` of Arrow files and streams."""

    def _describe(self, file: TableFile) -> _Contents:
        location = file.location
        with reading(location):
            with location.open() as stream:
                is_stream, batches, is_closed = layout(stream, size := location.size(), _ahead(location))
                stream.seek(0)
                schema = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(stream).schema
            n_rows = sum(batch.n_rows for batch in batches)

            def sample(names: list[str], rows: range, plan: ReadPlan) -> Iterable[pa.RecordBatch]:
                if location.is_fetched and batches and batches[0].n_bytes > _LARGEST_SAMPLE:
                    with location.open() as remote:
                        if length := first_length(remote, batches[0], schema, names[0]):
                            return [pa.record_batch({names[0]: [[0] * length]})]
                return _read(location, size, is_stream, batches, names, rows, plan)

            fields = fields_of(schema, sample, n_rows)
        if not is_closed:
            warn(f"{location.name} lacks the mark that ends an Arrow stream. Check that no rows are missing.")
        file = replace(file, index=RangeIndex.of(schema, n_rows))
        return _Contents(file, schema.remove_metadata(), fields, n_rows, size, is_stream, batches)

    def _cut(self, table: _Contents, wanted: Wanted, part_rows: int, n_parts: int) -> Iterator[BatchesPart]:
        location, batches = table.file.location, table.batches
        starts = [batch.first_row for batch in batches]
        cuts = [start for start, _ in even_ranges(table.n_rows, round(table.n_rows / part_rows))]
        if not _is_mapped(location, batches):
            cuts = sorted({starts[bisect_right(starts, cut) - 1] for cut in cuts})
        # A dictionary may add to earlier ones, and a stream's reader insists on seeing the first.
        dictionaries = [batch for batch in batches if batch.has_dictionaries]
        if not any("dictionary<" in str(each.type) for each in table.schema if each.name in wanted.names):
            dictionaries = dictionaries[:1]
        for start, stop in pairwise([*cuts, table.n_rows]):
            first, end = bisect_right(starts, start) - 1, bisect_right(starts, stop - 1)
            needed = [*(batch for batch in dictionaries if batch.number < first), *batches[first:end]]
            read = partial(_read, location, table.size, table.is_stream, needed)
            part = BatchesPart.of(table, range(start, stop), wanted, read)
            own = batches[first:end] if location.is_fetched else ()
            ranges = [
                each for one in own for each in ranges_of(one, table.schema, part.stored, table.is_stream)
            ]
            yield replace(part, ranges=ranges if sum(map(len, ranges)) <= LARGEST_REQUEST else ())

    def _chunk_bytes(self, table: _Contents, wanted: Wanted) -> int:
        if _is_mapped(table.file.location, table.batches):
            return 0
        return max((max(b.n_bytes, b.n_rows * wanted.row_bytes) for b in table.batches), default=0)


def _ahead(location: Location) -> Callable[[Iterable[int]], Iterable[int]] | None:
    def header_at(offset: int) -> list[Span]:
        return [Span(location, range(location.size())[offset : offset + _HEADER_BYTES])]

    return partial(fetched, needs=header_at, plan=ReadPlan(1, 0)) if location.is_fetched else None


def _is_mapped(location: Location, batches: Sequence[Batch]) -> bool:
    """Return whether a file is read by mapping it, so that some rows of a batch can be read alone."""
    return location.is_local and not any(batch.compressed for batch in batches)


def _read(
    location: Location,
    size: int,
    is_stream: bool,
    batches: Sequence[Batch],
    names: list[str],
    rows: range,
    plan: ReadPlan,
) -> Iterator[pa.RecordBatch]:
    if location.size() != size:
        raise changed_error(location.name)
    if not _is_mapped(location, batches):
        with pa.OSFile(location.path) if location.is_local else location.open() as file:
            yield from _slices(file, is_stream, batches, names, rows, partial(_fetched, location, plan))
        return
    # Mapped pages count as resident, so the rows are copied and the file is mapped anew.
    for start in range(0, len(rows), plan.block_rows):
        with pa.memory_map(location.path) as file:
            found = list(
                _slices(file, is_stream, batches, names, rows[start : start + plan.block_rows], None)
            )
            found = [pa.concat_batches(found)]
        yield from found


def _fetched(
    location: Location, plan: ReadPlan, batches: Sequence[Batch], ranges: Callable[[Batch], list[range]]
) -> Iterator[Batch]:
    def spans(step: list[Batch]) -> Iterator[Span]:
        return (Span(location, each) for batch in step if location.is_fetched for each in ranges(batch))

    for step in fetched(in_steps(batches, lambda batch: batch.n_bytes, plan), spans, plan):
        yield from step


def _slices(
    file: pa.NativeFile,
    is_stream: bool,
    batches: Sequence[Batch],
    names: list[str],
    rows: range,
    ahead: Callable[..., Iterable[Batch]] | None,
) -> Iterator[pa.RecordBatch]:
    """Yield these rows of the named columns, a batch at a time.

    `batches` are those that hold the rows, after any whose dictionaries they need.
    """
    open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
    schema = open_reader(file).schema
    file.seek(0)
    included = [at for at, name in enumerate(schema.names) if name in names]
    if isinstance(file, pa.MemoryMappedFile):  # Arrow would copy the chosen columns whole
        included = []
    reader = open_reader(file, options=pa.ipc.IpcReadOptions(use_threads=False, included_fields=included))
    for each in ahead(batches, lambda one: ranges_of(one, schema, names, is_stream)) if ahead else batches:
        if each.first_row >= rows.stop:
            break
        start, stop = max(0, rows.start - each.first_row), min(each.n_rows, rows.stop - each.first_row)
        if start < stop or each.has_dictionaries:
            if is_stream:
                file.seek(each.offset)
            batch = reader.read_next_batch() if is_stream else reader.get_batch(each.number)
            if start < stop:
                # Arrow trusts the offsets that it reads, and would crash on damaged ones.
                (batch := batch.select(names)).validate()
                (some := batch.slice(start, stop - start)).validate(full=True)
                yield some
