"""Writes clusters in two passes: one sorts the labelled rows into drafts, and one merges those into files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.columns import Pick
from dkmeans.io.dataset import Dataset
from dkmeans.io.locations.files import NewFile, new_file, new_files
from dkmeans.io.locations.location import Location, Options, PathLike, locate, reading, writing
from dkmeans.io.locations.places import output_files
from dkmeans.io.outputs.clusters.drafts import Drafts, Pages
from dkmeans.io.outputs.clusters.features import Features
from dkmeans.io.outputs.clusters.ordering import check_sortable, places, row_numbers
from dkmeans.io.outputs.labels.naming import beside
from dkmeans.io.outputs.labels.parquet import check_types, save_parquet
from dkmeans.io.outputs.protection import checked_place
from dkmeans.io.outputs.staging import Staging, staging_for
from dkmeans.io.source import RawBlock, ReadPlan, ScratchDir, Source

VERSION_KEY = "dkmeans_clusters_version"
VERSION = 1
_OURS = pa.schema({"cluster": pa.int32(), "row": pa.int64(), "distance": pa.float64()})
_COPIES = 6  # times the bytes of the rows that it sorts, a thread takes in all
_LEAST_SORTED, _MOST_SORTED = 1 << 20, 1 << 28  # bytes
_MOST_LISTED = 1000  # files, one request's worth, among which a folder of clusters has one
_RANGES_PER_RUN, _MOST_RANGES = 4, 1024  # more ranges balance better, but cut the drafts finer


def open_cluster_writer(
    path: PathLike,
    dataset: Dataset,
    *,
    keep: Sequence[str],
    features: Sequence[Pick],
    overwrite: bool,
    storage_options: Options = None,
    other_inputs: Iterable[PathLike] = (),
) -> ClusterWriter:
    """Check that the clusters of `dataset` may go to `path`. Nothing is stored yet.

    `features` are all those of the model, or none.
    """
    target = locate(path, storage_options or dataset._options_for(path))
    place = checked_place(target, [dataset], other_inputs, overwrite, is_folder=True)
    if place.kind == "directory":
        _check_replaceable(target)
    kept = dataset._kept_source(keep).kept_schema or pa.schema([])
    check_types(kept)
    check_sortable(kept)
    chosen = Features.of(dataset, features, kept.names) if features else None
    return ClusterWriter(staging_for(place), kept, chosen)


def _check_replaceable(target: Location) -> None:
    """Refuse to replace a folder that holds other things than clusters.

    Labels need a suffix, but here any name will do, so a slip could cost somebody's whole folder.
    """
    if not target.basename.lower().endswith(".parquet"):
        with reading(target):
            if target.is_local:
                names = os.listdir(target.path)
            else:
                names = [name.partition("/")[0] for name, _ in islice(output_files(target), _MOST_LISTED)]
        if names and not any(re.fullmatch(r"cluster=-?\d+|incomplete-dkmeans.*", name) for name in names):
            raise InputError(
                f"{target.name} is a folder of other things than clusters, and would be replaced whole. "
                f"Choose another name, such as {target.child('clusters').name}, or remove it yourself."
            )


class Drafted(NamedTuple):
    """What a run has stored."""

    n_rows: int
    drafts: Sequence[dict[int, Pages]]  # by range of clusters


@dataclass(frozen=True)
class ClusterRange:
    """A `Part` of the sorted rows. They are its blocks' kept columns, so the engine can share them out."""

    drafts: Drafts
    pages: Sequence[Pages]
    name = ""

    @property
    def n_rows(self) -> int:
        return sum(each.n_rows for each in self.pages)

    @property
    def n_bytes(self) -> int:
        return sum(each.n_bytes for each in self.pages)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for table in self.drafts.merged(self.pages, plan.check_cancelled):
            for start in range(0, len(table), plan.block_rows):
                block = table[start : start + plan.block_rows]
                yield RawBlock(np.empty((len(block), 0)), kept=block)


class ClusterWriter:
    """The writer of a Parquet folder for each cluster, with its rows sorted by distance.

    `draft` and `write` run in any process, in any order and more than once; all else on the client.
    """

    def __init__(self, staging: Staging, kept: pa.Schema, features: Features | None) -> None:
        self.staging, self.keep = staging, kept.names
        self._features = features if features and features.starts else None
        theirs = pa.schema([*kept, *(features.schema if features else ())])
        # SQL engines ignore case, and would read the folder's name in place of a column `Cluster`.
        whole = beside(_OURS, theirs, fold=str.lower)
        self._schema = whole.remove(0).with_metadata({VERSION_KEY: str(VERSION)})
        self._draft_names = whole.names[: len(_OURS) + len(kept) + bool(self._features)]

    def begin(
        self, n_clusters: int, n_runs: int, room: int, on_cluster: bool, scratch_dir: ScratchDir
    ) -> None:
        """Create the staging folder, and divide the clusters into ranges that are merged separately.

        `room` is the bytes that each thread may take.
        """
        self._drafts = Drafts(self.staging, min(max(room // _COPIES, _LEAST_SORTED), _MOST_SORTED))
        n_ranges = min(n_clusters, _RANGES_PER_RUN * n_runs, _MOST_RANGES)
        self._first_clusters = [-1, *(n_clusters * at // n_ranges for at in range(n_ranges))]
        with writing(self.staging.target):
            self.staging.create(is_folder=True, on_cluster=on_cluster, scratch_dir=scratch_dir)

    def draft(self, index: int, blocks: Iterable[tuple[RawBlock, Array, Array]]) -> Drafted:
        """Sort run number `index`, of which each block comes with its labels and distances."""
        self._check_present()
        drafts, held, n_held, n_rows = [], [], 0, 0
        for raw, labels, distances in blocks:
            columns: list[Any] = [labels, places(index, n_rows, len(labels)), distances]
            columns += raw.kept.columns if self.keep and raw.kept else []
            columns += [self._features.packed(raw.values)] if self._features else []
            held.append(pa.table(columns, names=self._draft_names))
            n_rows, n_held = n_rows + len(labels), n_held + held[-1].nbytes
            if n_held >= self._drafts.n_bytes:
                drafts.append(self._drafts.save(held, self._first_clusters))
                n_held = 0
        if held:
            drafts.append(self._drafts.save(held, self._first_clusters))
        return Drafted(n_rows, drafts)

    def sorted_rows(self, runs: Sequence[Drafted]) -> Source:
        """Return the input of `write`, given what every run has drafted, in order."""
        self._run_lengths = np.array([run.n_rows for run in runs], np.int64)
        drafts = [draft for run in runs for draft in run.drafts]
        ranges = ([each[at] for each in drafts if at in each] for at in range(len(self._first_clusters)))
        parts = tuple(ClusterRange(self._drafts, pages) for pages in ranges if pages)
        n_rows = int(self._run_lengths.sum())
        width = 1 + sum(part.n_bytes for part in parts) // (8 * n_rows + 1)  # by which blocks are sized
        return Source(self.staging.target.name, parts, width, None, n_rows, in_memory=False)

    def write(self, tables: Iterable[pa.Table], between_files: Callable[[int], None]) -> int:
        """Store whole clusters from their sorted rows. Returns the number of rows."""
        self._check_present()
        n_rows = 0

        def by_cluster() -> Iterator[tuple[int, pa.Table]]:
            nonlocal n_rows
            for table in tables:
                clusters, final = table["cluster"].to_numpy(), self._final(table)
                for start, stop in pairwise([0, *(np.flatnonzero(np.diff(clusters)) + 1), len(table)]):
                    between_files(n_rows)
                    n_rows += int(stop - start)
                    yield int(clusters[start]), final[start:stop]

        with writing(self.staging.target), new_files() as one_of_many:
            for cluster, group in groupby(by_cluster(), itemgetter(0)):
                self._save(cluster, map(itemgetter(1), group), one_of_many)
        return n_rows

    def commit(self) -> None:
        """Put the output in place, once all clusters are written."""
        with writing(self.staging.target):
            if not self._run_lengths.any():  # readers need a file to find the columns in
                self._save(0, [], new_file)
            self.staging.publish()

    def _final(self, table: pa.Table) -> pa.Table:
        columns: list[Any] = [row_numbers(table["row"].to_numpy(), self._run_lengths), *table.columns[2:]]
        if self._features:
            columns += self._features.unpacked(columns.pop().combine_chunks())
        return pa.Table.from_arrays(columns, schema=self._schema)

    def _save(self, cluster: int, tables: Iterable[pa.Table], opener: NewFile) -> None:
        if (folder := self.staging.output.child(f"cluster={cluster}")).is_local:
            with suppress(FileExistsError):
                os.mkdir(folder.path)
        with opener(folder.child("part-0.parquet")) as file:
            save_parquet(file, self._schema, tables)

    def _check_present(self) -> None:
        with writing(self.staging.target):
            self.staging.check_present()
