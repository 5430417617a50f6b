"""Chooses the unit in which to read Parquet's old INT96 timestamps.

They hold nanoseconds of any year, but 64 bits of nanoseconds reach only from 1677 to 2262.
"""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dkmeans.io.locations.location import reading
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.parquet_layout import open_parquet

_MOST_MICROSECONDS = (1 << 63) // 1000 - 1


def int96_columns(parquet: pq.ParquetFile) -> frozenset[str]:
    """Return the columns that hold such timestamps, at any depth."""
    paths = enumerate(parquet.reader.column_paths)
    return frozenset(path[0] for at, path in paths if parquet.schema.column(at).physical_type == "INT96")


def needs_microseconds(file: TableFile, names: Sequence[str]) -> bool:
    """Return whether these stored columns are to be read in microseconds.

    Spark has no finer times. Of any other writer, only reading tells, as INT96 has no statistics.
    """
    with reading(file.location), open_parquet(file.location, "us") as parquet:
        if any(key.startswith(b"org.apache.spark.") for key in parquet.metadata.metadata or ()):
            return True
        blocks = parquet.iter_batches(columns=list(names), use_threads=False)
        return any(_is_far(column) for block in blocks for column in block.columns)


def _is_far(array: pa.Array) -> bool:
    if pa.types.is_timestamp(array.type):
        return (pc.max(pc.abs(array.cast(pa.int64()))).as_py() or 0) > _MOST_MICROSECONDS
    if pa.types.is_struct(array.type):
        return any(map(_is_far, array.flatten()))
    return pa.types.is_nested(array.type) and _is_far(array.values)
