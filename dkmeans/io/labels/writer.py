"""The steps that writing labels takes in every format."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import DkmeansError, InputError, warn
from dkmeans.io.files import check_place
from dkmeans.io.labels.layout import Layout, Receipt
from dkmeans.io.labels.staging import Staging
from dkmeans.io.location import Location, Options, PathLike, locate, writing
from dkmeans.io.source import Source

if TYPE_CHECKING:
    import pyarrow as pa

_SUFFIXES = (".zarr", ".parquet", ".csv", ".npy")
_MAY_BE_FOLDERS = (".zarr", ".parquet")


@dataclass(frozen=True)
class Labelled:
    """Consecutive rows of the output."""

    labels: NDArray[np.int32]  # -1 for a skipped row
    distances: NDArray[np.float64] | None = None
    kept: pa.Table | None = None


class Writer:
    """`begin`, `commit` and `abort` run on the driver, `write` in any process."""

    def __init__(self, layout: Layout) -> None:
        self.needs_rows = layout.needs_rows  # then `begin` takes a counted source, and `write` a first row
        self._layout = layout
        self._staging = layout.staging
        self._n_rows: int | None = None
        self._grid_shape: tuple[int, ...] | None = None

    def begin(self, source: Source) -> None:
        self._n_rows = source.n_rows
        self._grid_shape = source.grid.shape if source.grid else None
        with self._staging.discarded_on_error(), writing(self._staging.target):
            self._staging.create()
            self._layout.begin(source)

    def write(self, index: int, first_row: int | None, batches: Iterable[Labelled]) -> Receipt:
        """Store run number `index` of the rows. Runs may come in any order, at once, and more than once."""
        try:
            with writing(self._staging.target):
                self._staging.check_present()
                return self._layout.write(index, first_row, _tables(batches, self._layout.schema))
        except _FromBatches as carrier:
            error = carrier.args[0]
        raise error

    def commit(self, receipts: Sequence[Receipt]) -> None:
        """Put the output in place, given every run's receipt in order."""
        n_rows = sum(receipt.n_rows for receipt in receipts)
        with self._staging.discarded_on_error(), writing(self._staging.target):
            if self._n_rows not in (None, n_rows):
                raise DkmeansError(
                    f"cannot write {self._staging.target.name}: there are {n_rows:,} labels for "
                    f"{self._n_rows:,} rows. The data must not change while it is being read."
                )
            self._staging.check_present()
            self._layout.finish(receipts, self._grid_shape or (n_rows,))
            self._staging.publish()

    def abort(self) -> None:
        """Leave things as they were. Safe at any time, and never raises."""
        self._staging.discard()


def check_output(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike], storage_options: Options = None
) -> None:
    """Refuse an unknown suffix, an existing output, the input itself and an unwritable place."""
    location = locate(path, storage_options)
    suffix = _suffix(location)
    if check_place(location, overwrite=overwrite, inputs=inputs) == "directory" and (
        suffix not in _MAY_BE_FOLDERS
    ):
        raise InputError(f"{location.name} is a folder, but {suffix} labels are a file. Choose another name.")


def open_writer(
    path: PathLike,
    source: Source,
    *,
    distance: bool,
    overwrite: bool,
    inputs: Iterable[PathLike],
    storage_options: Options,
    on_cluster: bool,
) -> Writer:
    """Check that the output can be written and can hold what is asked for. Nothing is stored yet."""
    check_output(path, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
    location = locate(path, storage_options)
    kind = _layout_for(_suffix(location), on_cluster)
    layout = kind(Staging.beside(location, overwrite=overwrite), _schema(distance, source.kept_schema))
    layout.check(source)
    return Writer(layout)


def _suffix(location: Location) -> str:
    for suffix in _SUFFIXES:
        if location.basename.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"cannot tell in which format to write {location.name}. "
        f"End its name in one of {', '.join(_SUFFIXES)}."
    )


def _layout_for(suffix: str, on_cluster: bool) -> type[Layout]:
    if suffix == ".zarr":
        from dkmeans.io.labels.zarr_group import ZarrGroup

        return ZarrGroup
    if suffix == ".parquet":
        from dkmeans.io.labels.parquet import ParquetFile, ParquetFolder

        return ParquetFolder if on_cluster else ParquetFile
    if suffix == ".csv":
        from dkmeans.io.labels.csv_file import CsvFile

        return CsvFile
    from dkmeans.io.labels.npy import NpyFile

    return NpyFile


def _schema(distance: bool, kept: pa.Schema | None) -> pa.Schema:
    import pyarrow as pa

    ours = {"label": pa.int32(), "distance": pa.float64()} if distance else {"label": pa.int32()}
    types = dict(ours)
    for column in kept or ():
        name = column.name
        if name in ours:
            while name in ours or name in (kept.names if kept else ()):
                name = f"input_{name}"
            message = f"the kept column {column.name!r} is written as {name!r}, because its name is taken."
            warn(message)
        types[name] = column.type
    return pa.schema(types)


class _FromBatches(BaseException):
    """Carries an error of whoever makes the labels past `writing`, which would blame the output."""


def _tables(batches: Iterable[Labelled], schema: pa.Schema) -> Iterator[pa.Table]:
    import pyarrow as pa

    try:
        for batch in batches:
            columns = [pa.array(batch.labels)]
            if batch.distances is not None:
                columns.append(pa.array(batch.distances))
            if batch.kept is not None:
                columns += batch.kept.columns
            yield pa.Table.from_arrays(columns, schema=schema)
    except Exception as error:
        raise _FromBatches(error) from None
