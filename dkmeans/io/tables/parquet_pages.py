"""Finds the pages of a Parquet file that are far larger than usual. Arrow decodes a page whole.

DuckDB, for one, writes each column of a row group as a single page of up to 100 MB. The footer does not
give the pages' sizes, but each page begins with its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow.parquet as pq

from dkmeans.io.locations.location import Location

USUAL_COLUMN_BYTES = 1 << 21  # an open column holds a dictionary and a page, of up to about 1 MB each
_HEADER_BYTES = 18  # three numbers of up to five bytes, each after one that names it


def large_pages(parquet: pq.ParquetFile, location: Location) -> dict[str, int]:
    """Return by column the decoded bytes of its dictionary and first page, if those are over twice the usual.

    It looks at the largest row group, and spares a remote file the requests.
    """
    metadata, found = parquet.metadata, dict[str, int]()
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    group = max(groups, key=lambda each: each.total_byte_size, default=None)
    if not location.is_local or group is None or group.total_byte_size <= 2 * USUAL_COLUMN_BYTES:
        return found
    with location.open() as file:
        for at, (name, *_) in enumerate(parquet.reader.column_paths):
            if (column := group.column(at)).total_uncompressed_size <= 2 * USUAL_COLUMN_BYTES:
                continue
            n_bytes = 0
            for offset in {column.dictionary_page_offset or 0, column.data_page_offset} - {0}:
                file.seek(offset)
                n_bytes += max([*_numbers(file.read(_HEADER_BYTES))][1:3], default=0)
            if n_bytes > 2 * USUAL_COLUMN_BYTES:
                found[name] = found.get(name, 0) + min(n_bytes, column.total_uncompressed_size)
    return found


def _numbers(header: bytes) -> Iterator[int]:
    """Yield the numbers with which a page's header begins: its type, its decoded size and its stored size.

    In Thrift's compact protocol each is the byte 0x15, and then twice its value in groups of seven bits.
    """
    rest = iter(header)
    while next(rest, None) == 0x15:
        doubled = 0
        for at, byte in enumerate(rest):
            doubled |= (byte & 0x7F) << 7 * at
            if byte < 0x80:
                break
        yield doubled >> 1
