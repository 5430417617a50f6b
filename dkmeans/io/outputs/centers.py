"""Writes the centres alone, for other programs: as .npy, CSV or Parquet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.locations.files import replacing
from dkmeans.io.locations.location import Options, PathLike, display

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
