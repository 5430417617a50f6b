"""Reads a Parquet file's footer, and finds in it where the columns of the row groups lie."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dkmeans.io.locations.location import Location

_STREAM_BYTES = 1 << 16  # without a buffered stream, Arrow loads each column of a row group whole
_MAGIC = b"PAR1"


@contextmanager
def open_parquet(location: Location, int96_unit: str = "ns") -> Iterator[pq.ParquetFile]:
    """Open a Parquet file for streaming, with its pages' checksums verified."""
    with pa.OSFile(location.path) if location.is_local else location.open() as file:
        yield pq.ParquetFile(
            file,
            metadata=_metadata(file, location.size()) if location.is_fetched else None,
            pre_buffer=False,
            buffer_size=_STREAM_BYTES,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=int96_unit,
        )


def _metadata(file: IO[bytes], size: int) -> pq.FileMetaData | None:
    """Read no more than the footer, where Arrow would take the last 64 KB. A damaged one is left to it."""
    file.seek(max(0, size - 8))
    end = file.read(8)
    if not end.endswith(_MAGIC) or (length := int.from_bytes(end[:4], "little") + 8) > size:
        return None
    file.seek(size - length)
    return pq.read_metadata(pa.BufferReader(_MAGIC + file.read(length)))


@dataclass(frozen=True)
class Layout:
    """The bytes of a file's footer, and of some columns in some row groups."""

    footer: range
    names: Mapping[str, int]  # each column's place along the second axis of `edges`
    first_group: int
    edges: NDArray[np.int64]  # (groups, columns, 2): where each begins and ends

    @staticmethod
    def of(parquet: pq.ParquetFile, size: int) -> Layout:
        metadata, tops = parquet.metadata, [path[0] for path in parquet.reader.column_paths]
        names = _places(tuple(dict.fromkeys(tops)))
        edges = np.full((metadata.num_row_groups, len(names), 2), [size, 0], np.int64)
        for own, group in zip(edges, map(metadata.row_group, range(len(edges))), strict=True):
            leaves = np.array([_edges(group.column(at)) for at in range(len(tops))], np.int64).reshape(-1, 2)
            for side, outermost in enumerate((np.minimum, np.maximum)):
                outermost.at(own[:, side], list(map(names.__getitem__, tops)), leaves[:, side])
        return Layout(range(size - 8 - metadata.serialized_size, size), names, 0, edges.clip(0, size))

    def only(self, groups: range, names: Iterable[str]) -> Layout:
        """Return the layout of these row groups, and of those of the columns that the file has."""
        places = {name: self.names[name] for name in names if name in self.names}
        edges = self.edges[groups.start : groups.stop, list(places.values())]
        return Layout(self.footer, _places(tuple(places)), groups.start, edges)

    def ranges(self, groups: Iterable[int]) -> list[range]:
        return [range(*pair) for group in groups for pair in self.edges[group - self.first_group].tolist()]

    def n_bytes(self, group: int) -> int:
        return sum(map(len, self.ranges([group])))


@lru_cache(16)
def _places(names: tuple[str, ...]) -> Mapping[str, int]:
    """Number some names. Files that have the same ones share the result."""
    return {name: at for at, name in enumerate(names)}


def _edges(column: Any) -> tuple[int, int]:
    start = min(filter(None, (column.data_page_offset, column.dictionary_page_offset)), default=0)
    return start, start + column.total_compressed_size


def stated_length(parquet: pq.ParquetFile, name: str) -> int | None:
    """Return the length of a column's lists, if the footer's counts suggest that all have the same."""
    leaves = [at for at, path in enumerate(parquet.reader.column_paths) if path[0] == name]
    if len(leaves) != 1 or not (metadata := parquet.metadata).num_rows:
        return None
    chunks = [metadata.row_group(group).column(leaves[0]) for group in range(metadata.num_row_groups)]
    length, rest = divmod(sum(chunk.num_values for chunk in chunks), metadata.num_rows)
    has_nulls = any(chunk.statistics is not None and chunk.statistics.null_count for chunk in chunks)
    return None if rest or has_nulls else length
