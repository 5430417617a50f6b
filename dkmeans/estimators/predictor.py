"""Applies a fitted result to rows: at once if they are in memory, lazily or to a store if not."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.engine.blocks import Block
from dkmeans.engine.memory import Needs
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.reading import joined
from dkmeans.engine.rows import Resources, Rows, Venue
from dkmeans.errors import InputError, warn
from dkmeans.io.counting import counted
from dkmeans.io.dataset import open_dataset
from dkmeans.io.lazy import map_rows, on_grid
from dkmeans.io.source import RawBlock, ReadPlan, Source
from dkmeans.model.fitted import Model
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.grouping import DraftClusters, WriteClusters
from dkmeans.passes.kept import with_kept_bytes
from dkmeans.passes.labels import AllDistances, AllLabels, Labeller
from dkmeans.passes.survey import survey_as
from dkmeans.passes.writing import WriteLabels

if TYPE_CHECKING:
    import pyarrow as pa

    from dkmeans.io.clusters.writer import ClusterWriter
    from dkmeans.io.labels.writer import Writer


@dataclass(frozen=True)
class Predictor:
    preparation: Preparation
    labeller: Labeller
    owner: str  # for messages

    @staticmethod
    def of(model: Model) -> Predictor:
        return Predictor(model.preparation, model.labeller, model.estimator)

    def _needs(self, venue: Venue) -> Needs:
        return costs.of_labels(len(self.labeller.centers), venue.source)

    def labels(self, data: Any, resources: Resources) -> Any:
        venue = self._venue(data)
        if _is_lazy(data, venue.source):
            return self.lazy_labels(venue.source, venue.plan(self._needs(venue), resources).read)
        with self._rows(venue, resources) as rows:
            return self.labels_of(rows)

    def labels_of(self, rows: Rows) -> Any:
        """Of rows in the caller's memory."""
        with rows.phase("labels"):
            labels = np.concatenate(
                [np.empty(0, np.int32), *rows.reduce(AllLabels(self.labeller)).in_order()]
            )
        return labels if rows.source.grid is None else on_grid(labels, rows.source.grid)

    def lazy_labels(self, source: Source, plan: ReadPlan) -> Any:
        _warn_of_order(source)
        labels = map_rows(source, plan, self._labels, dtype=np.int32, width=None)
        return labels if source.grid is None else on_grid(labels, source.grid)

    def distances(self, data: Any, resources: Resources) -> Any:
        """(rows, centres)."""
        venue, k = self._venue(data), len(self.labeller.centers)
        if _is_lazy(data, venue.source):
            _warn_of_order(venue.source)
            plan = venue.plan(self._needs(venue), resources).read
            return map_rows(venue.source, plan, self._distances, dtype=np.float64, width=k)
        with self._rows(venue, resources) as rows, rows.phase("labels"):
            return np.concatenate([np.empty((0, k)), *rows.reduce(AllDistances(self.labeller)).in_order()])

    def streamed(self, data: Any, resources: Resources) -> Rows:
        """The rows, prepared as the model prepares them, for a single pass."""
        return self._rows(self._venue(data), resources)

    @contextmanager
    def surveyed(self, data: Any, weights: Any, resources: Resources) -> Iterator[Data]:
        """The rows, prepared as the model prepares them, for passes that sum over them."""
        venue = self._venue(data, weights=weights)
        with Rows(venue, costs.of_scores(len(self.labeller.centers), venue.source), resources) as rows:
            yield survey_as(rows, self.preparation)

    def write(self, data: Any, writer: Writer, resources: Resources) -> tuple[int, int]:
        """Returns the number of rows, and of skipped ones among them."""
        venue = self._venue(data, keep=writer.keep)
        if not writer.keep:
            _warn_of_order(venue.source)
        if writer.needs_rows:
            venue = replace(
                venue, source=counted(venue.source, venue.plan(self._needs(venue), resources).read)
            )
        with writer.staging.discarded_on_failure():
            with self._rows(venue, resources) as rows, rows.phase("labels"):
                writer.begin(venue.source, on_cluster=venue.roster is not None)
                receipts, n_skipped = rows.reduce(WriteLabels(self.preparation, self.labeller, writer))
            return writer.commit(receipts.in_order()), n_skipped

    def write_clusters(self, data: Any, writer: ClusterWriter, resources: Resources) -> tuple[int, int]:
        """Returns the number of rows, and of skipped ones among them."""
        venue = self._venue(data, keep=writer.keep)
        if not writer.keep:
            _warn_of_order(venue.source)
        with writer.staging.discarded_on_failure():
            with self._rows(venue, resources) as rows, rows.phase("labels"):
                room = rows.plan.cache_bytes // rows.plan.threads  # a single pass caches nothing
                writer.begin(len(self.labeller.centers), venue.n_runs, room)
                drafts, n_skipped = rows.reduce(DraftClusters(self.preparation, self.labeller, writer))
            merging = replace(venue, source=writer.sorted_rows(drafts.in_order()))
            with Rows(merging, Needs(reread=False), resources) as rows, rows.phase("clusters"):
                n_rows = rows.reduce(WriteClusters(writer))
            writer.commit()
        return n_rows, n_skipped

    def nearest(
        self, data: Any, n: Any, keep: Sequence[str], farthest: bool, resources: Resources
    ) -> pa.Table:
        """Each cluster's first `n` rows by distance, then row number."""
        from dkmeans.passes.nearest import NearestRows, nearest_schema

        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or int(n) < 1:
            raise InputError(f"n= (-n) must be a whole number of at least 1, not {n!r}.")
        venue, n = self._venue(data, keep=keep), min(int(n), 1 << 62)
        if not venue.source.kept_schema:
            _warn_of_order(venue.source)
        schema = nearest_schema(venue.source.kept_schema)
        needs = costs.of_nearest(len(self.labeller.centers), venue.source, n)
        with self._rows(venue, resources, needs) as rows, rows.phase("nearest"):
            leaders, lengths = rows.reduce(NearestRows(self.preparation, self.labeller, schema, n, farthest))
        return leaders.ranked(lengths.in_order())

    def _venue(self, data: Any, **selection: Any) -> Venue:
        (k, d), dataset = self.labeller.centers.shape, open_dataset(data)
        venue = Venue.of(
            dataset, k, features=self.preparation.columns, missing=self.preparation.missing, **selection
        )
        if (found := venue.source.n_features) != d:
            raise InputError(
                f"X has {found} features, but {self.owner} is expecting {d} features as input. Choose the "
                f"columns of {venue.source.name} that it was fitted on with columns= (--columns)."
            )
        return venue

    def _rows(self, venue: Venue, resources: Resources, needs: Needs | None = None) -> Rows:
        rows = Rows(
            replace(venue, source=with_kept_bytes(venue.source)), needs or self._needs(venue), resources
        )
        rows.preparation = self.preparation
        return rows

    def _block(self, values: Array, first_row: int, part: str) -> Block:
        return self.preparation.apply(joined([RawBlock(values, places=((0, part),))], 0), first_row)

    @default_floats()
    def _labels(self, values: Array, first_row: int, part: str) -> Array:
        return self.labeller.labels(self._block(values, first_row, part))

    @default_floats()
    def _distances(self, values: Array, first_row: int, part: str) -> Array:
        return self.labeller.all_distances(self._block(values, first_row, part))


def _warn_of_order(source: Source) -> None:
    if source.order_caveat:
        warn(
            f"do not join these results to the rows of {source.name} by position: {source.order_caveat}. "
            "Write the labels with keep= (--keep) to carry a key over, and join on that."
        )


def _is_lazy(data: Any, source: Source) -> bool:
    """NumPy in, NumPy out: also for a memory-mapped array, which joblib makes of any large one."""
    return not (source.in_memory or isinstance(data, np.ndarray))
