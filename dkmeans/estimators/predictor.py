"""Applies a fitted result to rows: at once if they are in memory, lazily or to a store if not."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.arrays import Array
from dkmeans.engine.blas import one_blas_thread
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.errors import InputError, warn
from dkmeans.estimators.empty_columns import watched
from dkmeans.io.checksums import verified
from dkmeans.io.counting import counted
from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.lazy import map_rows, on_grid
from dkmeans.io.graphs.scheduling import compute
from dkmeans.io.locations.stamps import Stamps
from dkmeans.io.reader import Reader
from dkmeans.io.reading import read_blocks
from dkmeans.io.reporter import Reporter
from dkmeans.io.source import Grid, Part, ReadPlan, Source, default_plan, n_rows_of
from dkmeans.kernels.uncompiled import without_kernels
from dkmeans.model.fitted import Model
from dkmeans.model.labeller import NEAREST, ArrayLabeller, Labeller
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.results.kept import with_kept_bytes
from dkmeans.passes.results.labels import AllDistances, AllLabels, FillNearest
from dkmeans.passes.results.write_clusters import DraftClusters, WriteClusters
from dkmeans.passes.results.write_labels import WriteLabels
from dkmeans.passes.survey import survey_as
from dkmeans.prepare.blocks import Block
from dkmeans.prepare.preparation import Preparation
from dkmeans.prepare.zero_rows import in_portions

if TYPE_CHECKING:
    import pyarrow as pa

    from dkmeans.io.outputs.clusters.writer import ClusterWriter
    from dkmeans.io.outputs.labels.writer import Writer

T = TypeVar("T")
FEW_ROWS = 256


@dataclass(frozen=True)
class Predictor:
    """What applying a model or a tree to data takes: how rows are prepared, and how they are labelled."""

    preparation: Preparation
    labeller: Labeller
    n_features: int  # of a stored row
    owner: str  # for messages
    names: Callable[[], Sequence[str]] = tuple  # of the clusters, which take time to find

    @staticmethod
    def of(model: Model) -> Predictor:
        owner, names = model.settings.estimator, partial(getattr, model, "names")
        return Predictor(model.preparation, model.labeller, model.n_features, owner, names)

    @property
    def _by_array(self) -> ArrayLabeller:
        return ArrayLabeller(self.preparation, self.labeller)

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of centres, and of columns in a prepared row."""
        return len(self.labeller.centers), self.labeller.centers.shape[1]

    def _needs(self, setup: ScanSetup, n_nearest: int = 1) -> Needs:
        return self._projecting(costs.of_labels(*self._shape, setup.source, n_nearest), setup)

    def _projecting(self, needs: Needs, setup: ScanSetup) -> Needs:
        return costs.with_projection(needs, setup.source, self.preparation.components)

    def labels(self, data: Any, resources: Resources) -> Any:
        """Return each row's label: at once for rows in memory, and else lazily."""
        setup = self._setup(data)
        if _are_few(setup.source):
            found = self._of_few(setup.source, self.labeller.labels, resources)
            return _joined_labels(found, setup.source)
        if _is_lazy(data, setup.source):
            return self.lazy_labels(setup.source, setup.plan(self._needs(setup), resources).read)
        with self._rows(setup, resources) as rows:
            return self.labels_of(rows)

    def mapped_labels(self, array: Any, stamps: Stamps, resources: Resources) -> Any:
        """Return the labels of a memory-mapped array, whose file had these stamps when it was fitted."""
        # The map keeps a file that has been removed or replaced.
        stamps.only(path for path, old, new in stamps.changes() if new and new.inode == old.inode).check()
        return self.labels(array, resources)

    def labels_of(self, rows: Rows) -> Any:
        """Return the labels of rows that are in the caller's memory, in the shape of any grid."""
        with rows.reporter.phase("labels"):
            return _joined_labels(rows.reduce(AllLabels(self.labeller)).in_order(), rows.source)

    def labels_by_components(self, rows: Rows) -> Callable[[], Any] | None:
        """Label stored rows now if a fit has their components, which spares `labels_` a reading.

        Returns a function that gives them in the form of `lazy_labels`, or None if those are to serve.
        """
        source = rows.source
        if not self.preparation.components or source.in_memory or source.order_caveat or source.any_order:
            return None
        if (n_rows := n_rows_of(source.parts)) is None or 4 * n_rows > rows.plan.limit // 16:
            return None
        with rows.reporter.phase("labels"):
            labels = np.concatenate(rows.reduce(AllLabels(self.labeller)).in_order())
        return partial(
            _in_chunks, labels, tuple(filter(None, (part.n_rows for part in source.parts))), source.grid
        )

    def _of_few(self, source: Source, function: Callable[[Block], T], resources: Resources) -> list[T]:
        """Apply a function to the prepared blocks of a few rows, on this thread and without the engine."""
        reporter, plan = Reporter(resources.listener), default_plan(source)
        with without_kernels(), one_blas_thread(), reporter.phase("labels"):
            blocks = read_blocks(cast(Sequence[Part], verified(source, plan).parts), plan)
            portions = (
                one for raw in blocks for one in in_portions(raw, self.preparation, plan.buffer_bytes)
            )
            found = [function(self.preparation.apply(raw, 0)) for raw in portions]
            reporter.report(1.0)
        return found

    def lazy_labels(self, source: Source, plan: ReadPlan) -> Any:
        """Return the labels of stored rows as a Dask array, in the shape of any grid."""
        _warn_of_order(source)
        labels = map_rows(source, plan, self._by_array.labels, dtype=np.int32, width=None)
        return labels if source.grid is None else on_grid(labels, source.grid)

    def distances(self, data: Any, resources: Resources) -> Any:
        """Return each row's distance from each centre, (rows, centres). It is lazy for stored rows."""
        setup, k = self._setup(data), len(self.labeller.centers)
        if _is_lazy(data, setup.source):
            _warn_of_order(setup.source)
            plan = setup.plan(self._needs(setup), resources).read
            return map_rows(setup.source, plan, self._by_array.distances, dtype=np.float64, width=k)
        with self._rows(setup, resources) as rows, rows.reporter.phase("labels"):
            return np.concatenate([np.empty((0, k)), *rows.reduce(AllDistances(self.labeller)).in_order()])

    def nearest_centers(self, data: Any, n: Any, resources: Resources) -> tuple[Any, Any]:
        """Return each row's `n` best centres and its distances from them. They are lazy for stored rows."""
        n, setup = checked_n_nearest(n, len(self.labeller.centers), "n="), self._setup(data)
        source, needs = setup.source, self._needs(setup, n)
        if _are_few(source):
            found = self._of_few(source, partial(self.labeller.nearest, n=n), resources)
            labels, distances = zip((np.empty((0, n), np.int32), np.empty((0, n))), *found, strict=True)
            return np.concatenate(labels), np.concatenate(distances)
        if source.in_memory and source.n_rows is not None:
            out = np.empty((source.n_rows, n), np.int32), np.empty((source.n_rows, n))
            with self._rows(setup, resources, needs) as rows, rows.reporter.phase("labels"):
                rows.reduce(FillNearest(self.labeller, *out))
            return out
        _warn_of_order(source)
        plan = setup.plan(needs, resources).read
        both = map_rows(source, plan, partial(self._by_array.nearest, n), dtype=NEAREST, width=n)
        if _is_lazy(data, source):
            return both["label"], both["distance"]
        return compute(both["label"], both["distance"])

    def streamed(
        self,
        data: Any,
        resources: Resources,
        needs: Callable[[Source], Needs] | None = None,
        **selection: Any,
    ) -> Rows:
        """Return the rows, prepared as the model prepares them, with any `weights` and columns to `keep`.

        `needs` gives the memory of the passes, by default that of a single one.
        """
        setup = self._setup(data, **selection)
        return self._rows(setup, resources, needs and self._projecting(needs(setup.source), setup))

    @contextmanager
    def surveyed(
        self, data: Any, weights: Any, resources: Resources, needs: Callable[[Source], Needs] | None = None
    ) -> Iterator[Data]:
        """Yield the rows, prepared as the model prepares them, for passes that sum over them.

        `needs` gives the memory of those passes, by default that of scores.
        """
        needs = needs or partial(costs.of_scores, *self._shape)
        with self.streamed(data, resources, needs, weights=weights) as rows:
            yield survey_as(rows, thresholds.FOR_PASSES, self.preparation)

    def write(self, data: Any, writer: Writer, resources: Resources) -> tuple[int, int]:
        """Write each row's label. Return the number of rows, and of skipped ones among them."""
        checked_n_nearest(writer.n_nearest, len(self.labeller.centers))
        setup = self._setup(data, keep=writer.keep)
        if not writer.keep:
            _warn_of_order(setup.source)
        needs = self._needs(setup, writer.n_nearest)
        if writer.needs_rows:
            setup = replace(setup, source=counted(setup.source, setup.plan(needs, resources).read))
        with writer.staging.discarded_on_failure():
            with self._rows(setup, resources, needs) as rows, rows.reporter.phase("labels"):
                writer.begin(setup.source, setup.directory is not None, resources.scratch_dir)
                names = self.names() if writer.names else ()
                receipts, n_skipped = rows.reduce(WriteLabels(self.preparation, self.labeller, writer, names))
            return writer.commit(receipts.in_order()), n_skipped

    def write_clusters(self, data: Any, writer: ClusterWriter, resources: Resources) -> tuple[int, int]:
        """Write the rows by cluster. Return the number of rows, and of skipped ones among them."""
        setup = self._setup(data, keep=writer.keep)
        if not writer.keep:
            _warn_of_order(setup.source)
        with writer.staging.discarded_on_failure():
            with self._rows(setup, resources) as rows, rows.reporter.phase("labels"):
                room = rows.plan.cache_bytes // rows.plan.threads  # a single pass caches nothing
                k, on_cluster = len(self.labeller.centers), setup.directory is not None
                writer.begin(k, setup.n_runs, room, on_cluster, resources.scratch_dir)
                drafts, n_skipped = rows.reduce(DraftClusters(self.preparation, self.labeller, writer))
            merging = replace(setup, source=writer.sorted_rows(drafts.in_order()))
            with Rows(merging, Needs(reread=False), resources) as rows, rows.reporter.phase("clusters"):
                n_rows = rows.reduce(WriteClusters(writer))
            writer.commit()
        return n_rows, n_skipped

    def nearest(
        self,
        data: Any,
        n: Any,
        keep: Sequence[str],
        farthest: bool,
        resources: Resources,
        seed: int | None = None,
    ) -> pa.Table:
        """Find each cluster's `n` nearest or farthest rows, or with a `seed` draw so many.

        Of rows that tie, the earlier is first.
        """
        from dkmeans.passes.results.typical_rows import NearestRows, nearest_schema

        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or int(n) < 1:
            raise InputError(f"n= (-n) must be a whole number of at least 1, not {n!r}.")
        setup, n = self._setup(data, keep=keep), min(int(n), 1 << 62)
        if not setup.source.kept_schema:
            _warn_of_order(setup.source)
        schema = nearest_schema(setup.source.kept_schema)
        needs = self._projecting(costs.of_nearest(*self._shape, setup.source, n), setup)
        with self._rows(setup, resources, needs) as rows, rows.reporter.phase("nearest"):
            scan = NearestRows(self.preparation, self.labeller, schema, n, farthest, seed)
            leaders, lengths = rows.reduce(scan)
        return leaders.ranked(lengths.in_order())

    def _setup(self, data: Any, **selection: Any) -> ScanSetup:
        """Open the data with the model's columns, and check that it has as many as the model."""
        k, d, dataset = len(self.labeller.centers), self.n_features, open_dataset(data)
        prepared = self.preparation
        selection.update(features=prepared.columns, keys=prepared.keys, missing=prepared.missing)
        selection.update(feature_grid=prepared.feature_grid)
        if _are_few(dataset._reader):  # one run, and no question to Dask
            setup = ScanSetup(prepared.conversion.source(dataset, **selection), 1, None)
        else:
            setup = ScanSetup.of(dataset, k, prepared.conversion, **selection)
        if (found := setup.source.n_features) != d:
            raise InputError(
                f"X has {found} features, but {self.owner} is expecting {d} features as input. Choose the "
                f"columns of {setup.source.name} that it was fitted on with columns= (--columns)."
            )
        client = None if setup.directory is None else setup.directory.client
        return replace(setup, source=watched(setup.source, self.preparation, client))

    def _rows(self, setup: ScanSetup, resources: Resources, needs: Needs | None = None) -> Rows:
        rows = Rows(
            replace(setup, source=with_kept_bytes(setup.source)), needs or self._needs(setup), resources
        )
        rows.preparation = self.preparation
        return rows


def checked_n_nearest(n: Any, n_clusters: int, name: str = "n_nearest= (--n-nearest)") -> int:
    """Check how many centres are asked for each row."""
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or not 1 <= int(n) <= n_clusters:
        raise InputError(
            f"{name} must be a whole number from 1 to the number of clusters, {n_clusters:,}, not {n!r}."
        )
    return int(n)


def _are_few(rows: Source | Reader) -> bool:
    """Tell whether rows lie in the caller's memory, and are so few that NumPy labels them."""
    return rows.in_memory and rows.n_rows is not None and rows.n_rows <= FEW_ROWS


def _joined_labels(blocks: Sequence[Array], source: Source) -> Any:
    labels = np.concatenate([np.empty(0, np.int32), *blocks])
    return labels if source.grid is None else on_grid(labels, source.grid)


def _in_chunks(labels: Array, chunks: tuple[int, ...], grid: Grid | None) -> Any:
    import dask.array as da

    lazy = da.from_array(labels, chunks=(chunks,))
    return lazy if grid is None else on_grid(lazy, grid)


def _warn_of_order(source: Source) -> None:
    """Warn if the rows come in no fixed order, so that results cannot be joined to them by position."""
    if source.order_caveat:
        warn(
            f"do not join these results to the rows of {source.name} by position: {source.order_caveat}. "
            "Write the labels with keep= (--keep) to carry a key over, and join on that."
        )


def _is_lazy(data: Any, source: Source) -> bool:
    """Tell whether the results for this data are Dask arrays.

    A NumPy array gets NumPy results even if it is memory-mapped, as joblib maps any large one.
    """
    return not (source.in_memory or isinstance(data, np.ndarray))
