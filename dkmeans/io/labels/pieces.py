"""Tables that a worker leaves in the staging folder for the driver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pyarrow as pa

from dkmeans.io.files import new_file
from dkmeans.io.location import Location


def save_piece(piece: Location, schema: pa.Schema, tables: Iterable[pa.Table]) -> int:
    """Return the number of rows."""
    n_rows = 0
    with new_file(piece) as file, pa.ipc.new_stream(file, schema) as stream:
        for table in tables:
            stream.write_table(table)
            n_rows += len(table)
    return n_rows


def load_piece(piece: Location) -> Iterator[pa.Table]:
    with piece.open() as file:
        for batch in pa.ipc.open_stream(file):
            yield pa.Table.from_batches([batch])
