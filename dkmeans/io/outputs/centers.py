"""Writes the centres alone, for other programs: as .npy, CSV or Parquet."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.locations.files import replacing
from dkmeans.io.locations.location import Options, PathLike, display, locate, reading

VERSION_KEY = "dkmeans_centers_version"
VERSION = 1
_SUFFIXES = (".npy", ".csv", ".parquet")


def centers_suffix(path: PathLike) -> str:
    """Return the suffix that decides the format of a file of centres, or refuse an unknown one."""
    for suffix in _SUFFIXES:
        if display(path).lower().endswith(suffix):
            return suffix
    raise InputError(
        f"cannot tell in which format to write {display(path)}. "
        f"End its name in one of {', '.join(_SUFFIXES)}."
    )


def save_centers(
    centers: Array, names: Sequence[str], path: PathLike, storage_options: Options, overwrite: bool
) -> None:
    """Write the centres in the format that the path's suffix names.

    Row k is the centre of cluster k, and reads back to the same bits.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    from dkmeans.io.outputs.labels.csv_file import save_csv

    suffix = centers_suffix(path)
    with replacing(path, storage_options, overwrite=overwrite) as file:
        if suffix == ".npy":
            np.save(file, np.ascontiguousarray(centers, "<f8"))
            return
        table = pa.table(list(centers.T), names=list(names), metadata={VERSION_KEY: str(VERSION)})
        if suffix == ".csv":
            save_csv(table, file)
        else:
            pq.write_table(table, file, use_dictionary=False)


def saved_table(path: PathLike, names: Sequence[str], storage_options: Options) -> Any:
    """Return the table in a CSV file as `save_centers` writes it for these columns, and else None.

    Guessing would not do: a name may be a number, hold any delimiter, or have got an apostrophe.
    """
    import pyarrow as pa
    from pyarrow.csv import ConvertOptions, ParseOptions, read_csv

    from dkmeans.io.outputs.labels.csv_file import header_cells

    if not display(path).lower().endswith(".csv"):
        return None
    location, written = locate(path, storage_options), header_cells(names)
    with reading(location):
        content = location.read_bytes() if location.kind() == "file" else b""
    with suppress(pa.ArrowInvalid, UnicodeError, csv.Error):
        header = next(csv.reader(io.StringIO(content.decode(), newline="")), [])
        if sorted(header) == sorted(set(written)):
            types = ConvertOptions(column_types=dict.fromkeys(header, pa.float64()))
            table = read_csv(pa.py_buffer(content), None, ParseOptions(newlines_in_values=True), types)
            return table.select(written).rename_columns(list(names))
    return None
