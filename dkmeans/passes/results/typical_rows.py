"""Each cluster's rows that lie nearest to its centre, or farthest from it, or that are drawn by hash."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.io.outputs.clusters.ordering import (
    check_sortable,
    distance_keys,
    order_of,
    places,
    row_numbers,
)
from dkmeans.io.outputs.labels.naming import beside
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import uniforms
from dkmeans.model.labeller import Labeller
from dkmeans.prepare.blocks import Block
from dkmeans.prepare.preparation import Preparation
from dkmeans.summaries.by_run import ByRun

_OURS = pa.schema({"cluster": pa.int32(), "rank": pa.int64(), "row": pa.int64(), "distance": pa.float64()})


def nearest_schema(kept: pa.Schema | None) -> pa.Schema:
    """Return the schema of the table of typical rows: our four columns, and the kept ones."""
    check_sortable(kept := kept or pa.schema([]))
    return beside(_OURS, kept)


@dataclass(frozen=True)
class Leaders:
    """The first `n` rows of each cluster, in order. No two rows tie, so any merging gives the same ones."""

    table: pa.Table  # `row` holds places, there is no `rank` yet, and a last column has the keys of the order
    n: int

    def __add__(self, other: Leaders) -> Leaders:
        return self.joined([other.table])

    def joined(self, tables: list[pa.Table]) -> Leaders:
        """Return the leaders among these rows and those of the tables."""
        table = pa.concat_tables([self.table, *tables])
        order = order_of(*(table[column].to_numpy() for column in ("cluster", -1, "row")))
        return replace(self, table=table.take(order[_ranks(table["cluster"].to_numpy()[order]) < self.n]))

    def bars(self, n_clusters: int) -> Array:
        """Return for each cluster the key that a later row must stay below. The last is for skipped rows."""
        clusters, keys = self.table["cluster"].to_numpy(), self.table[-1].to_numpy()
        bars, last = np.full(n_clusters + 1, 1 << 63, np.uint64), _ranks(clusters) == self.n - 1
        bars[clusters[last]], bars[-1] = keys[last], 0
        return bars

    def ranked(self, run_lengths: list[int]) -> pa.Table:
        """Return the finished table, with each row's rank and its number in the whole data set."""
        table = self.table.remove_column(self.table.num_columns - 1)
        table = table.set_column(1, "row", [row_numbers(table["row"].to_numpy(), run_lengths)])
        return table.add_column(1, "rank", [_ranks(table["cluster"].to_numpy())])


@dataclass(frozen=True)
class NearestRows:
    """A pass that finds each cluster's `n` nearest or farthest rows, or with a `seed` draws so many.

    Its summary is the leaders, and the length of each run.
    """

    preparation: Preparation
    labeller: Labeller
    schema: pa.Schema  # from `nearest_schema`
    n: int
    farthest: bool
    seed: int | None = None
    name = "nearest"

    def scan(self, run: Run) -> tuple[Leaders, ByRun[int]]:
        schema, k = self.schema.remove(1).append(pa.field("", pa.int64())), len(self.labeller.centers)
        leaders = Leaders(pa.Table.from_batches([], schema), self.n)
        bars, offers, n_offered, n_rows = leaders.bars(k), [], 0, 0
        for raw in run.raw_blocks():
            block = self.preparation.apply(raw, run.first_row)
            labels, distances = self.labeller.labels_and_distances(block)
            keys = distance_keys(distances if self.seed is None else _luck(block, self.seed), self.farthest)
            best = np.flatnonzero(keys.view(np.uint64) < bars[labels])
            best = best[order_of(labels[best], keys[best], best)]
            best = best[_ranks(labels[best]) < self.n]
            if len(best):
                ours = labels[best], places(run.index, n_rows, len(labels))[best], distances[best]
                kept = () if raw.kept is None else raw.kept.take(best).columns
                offers.append(pa.Table.from_arrays([*ours, *kept, keys[best]], schema=schema))
            n_rows, n_offered = n_rows + len(labels), n_offered + len(best)
            if n_offered > len(leaders.table) // 4:
                leaders = leaders.joined(offers)
                bars, offers, n_offered = leaders.bars(k), [], 0
        return leaders.joined(offers), ByRun({run.index: [n_rows]})


def _luck(block: Block, seed: int) -> Array:
    """Return a random number for each row of the raw block, which depends on its values and not its place."""
    return block.spread(uniforms(np.uint64(seed % 2**64), hash_rows(block.x).view(np.int64)), None, np.nan)


def _ranks(clusters: Array) -> Array:
    """Return each row's position within its cluster, for rows that are sorted by cluster."""
    return np.arange(len(clusters), dtype=np.int64) - np.searchsorted(clusters, clusters)
