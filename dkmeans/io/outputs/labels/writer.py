"""`Writer`: the steps that writing labels takes in every format."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.locations.location import writing
from dkmeans.io.outputs.labels.naming import beside
from dkmeans.io.outputs.staging import Staging
from dkmeans.io.source import ScratchDir, Source

VERSION_KEY = "dkmeans_labels_version"
VERSION = 1


class Receipt(NamedTuple):
    """What a run has stored."""

    n_rows: int
    drafts: Sequence[int]  # the numbers of the files that it leaves for the client to join


class Writer(ABC):
    """The base of the writers of labels, which build the output in a staging folder.

    `write` runs in any process, and all else on the client.

    A format needs only `_join`: by default each run leaves its rows in a draft, as an Arrow stream.
    """

    needs_rows = False  # if so, `begin` takes a source whose rows are counted, and `write` a first row

    def __init__(
        self, staging: Staging, distance: bool, kept: Source, n_nearest: int = 1, names: bool = False
    ) -> None:
        self.staging, self.distance, self.n_nearest, self.names = staging, distance, n_nearest, names
        self.keep = kept.kept_schema.names if kept.kept_schema else []
        self.schema = _schema(distance, n_nearest, names, kept.kept_schema or pa.schema([]))
        self._check(kept)

    def begin(self, source: Source, on_cluster: bool, scratch_dir: ScratchDir = None) -> None:
        """Create the staging folder, before any run is written."""
        self._n_rows, self._on_cluster = source.n_rows, on_cluster
        self._grid_shape = source.grid.shape if source.grid else None
        with writing(self.staging.target):
            self.staging.create(is_folder=self._is_folder, on_cluster=on_cluster, scratch_dir=scratch_dir)
            self._prepare(source)

    def write(self, index: int, first_row: int | None, blocks: Iterable[Sequence[Any]]) -> Receipt:
        """Store run number `index`, of which each block is a list of the schema's columns.

        Runs may come in any order, at once, and more than once.
        """
        n_rows, faults = 0, []

        def tables() -> Iterator[pa.Table]:
            nonlocal n_rows
            try:
                for columns in blocks:
                    n_rows += len(columns[0])
                    yield pa.Table.from_arrays(columns, schema=self.schema)
            except Exception as error:
                faults.append(error)
                raise

        try:
            with writing(self.staging.target):
                self.staging.check_present()
                drafts = self._store(index, first_row, tables())
        except DkmeansError:
            if not faults:
                raise
        if faults:  # of whoever makes the labels, for which `writing` would blame the output
            raise faults.pop()
        return Receipt(n_rows, drafts)

    def commit(self, receipts: Sequence[Receipt]) -> int:
        """Put the output in place, given every run's receipt in order. Returns the number of rows."""
        n_rows = sum(receipt.n_rows for receipt in receipts)
        if self._n_rows not in (None, n_rows):
            raise DkmeansError(
                f"cannot write {self.staging.target.name}: there are {n_rows:,} labels for "
                f"{self._n_rows:,} rows. The data must not change while it is being read."
            )
        with writing(self.staging.target):
            self.staging.check_present()
            self._join([n for receipt in receipts for n in receipt.drafts], self._grid_shape or (n_rows,))
            self.staging.publish()
        return n_rows

    @property
    def _is_folder(self) -> bool:
        """Whether the output is a folder at `staging.output`, and not a file from `staging.new_output`."""
        return False

    def _check(self, kept: Source) -> None:  # noqa: B027
        """Refuse what the format cannot hold."""

    def _prepare(self, source: Source) -> None:  # noqa: B027
        """Store what does not depend on the labels."""

    def _store(self, index: int, first_row: int | None, tables: Iterable[pa.Table]) -> list[int]:
        """Store one run, in files that each appear whole or not at all. Returns its drafts."""
        return [self._save_draft(index, tables)]

    @abstractmethod
    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        """Complete the output. `shape` is the grid's, or just the number of rows."""

    def _save_draft(self, number: int, tables: Iterable[pa.Table]) -> int:
        with self.staging.new_draft(number) as file, pa.ipc.new_stream(file, self.schema) as stream:
            for table in tables:
                stream.write_table(table)
        return number

    def _load_drafts(self, numbers: Sequence[int]) -> Iterator[pa.Table]:
        for file in self.staging.take_drafts(numbers):
            yield from map(pa.table, pa.ipc.open_stream(file))

    def _cannot_keep(self, name: str, reason: str) -> InputError:
        return InputError(
            f"cannot keep column {name!r} in {self.staging.target.name}: {reason}. "
            "Write to .parquet, or leave it out of keep= (--keep)."
        )


def _schema(distance: bool, n_nearest: int, names: bool, kept: pa.Schema) -> pa.Schema:
    kinds = {"label": pa.int32(), "distance": pa.float64()} if distance else {"label": pa.int32()}
    ends = ["", *(f"_{place}" for place in range(2, n_nearest + 1))]
    ours = {name + end: kind for name, kind in kinds.items() for end in ends}
    return beside(pa.schema(ours | ({"name": pa.string()} if names else {})), kept)
