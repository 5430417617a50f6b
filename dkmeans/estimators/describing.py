"""Reads rows under a model, for `describe` and for the report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources
from dkmeans.estimators.predictor import Predictor
from dkmeans.explain.findings import Findings, quartiles_of, shown_amounts
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.locations.files import write_atomic
from dkmeans.io.locations.location import PathLike
from dkmeans.io.outputs.protection import check_new_file
from dkmeans.io.resources import default_limit
from dkmeans.io.source import Source
from dkmeans.kernels.exact.limbs import ALL_LIMBS
from dkmeans.model.fitted import Model
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.levels import LEVEL_BYTES
from dkmeans.passes.prepare.quantiles import SUMMARY_BYTES
from dkmeans.passes.results.description import Clusters, LevelShares, levels_of, quantiles_of, sizes_of
from dkmeans.passes.survey import survey_as

if TYPE_CHECKING:
    import pandas as pd

_N_TYPICAL = 5  # rows of each cluster in the report
_CELL_BYTES = 1 << 11  # of a summary, for each median that is sought; the plan allows many times as much
_SEARCH_BYTES = 600  # that the client holds for each such median
_MOST_DAYS = 100_000_000  # from 1970, that a time in microseconds can be


def described(model: Model, data: Any, weights: Any, resources: Resources) -> pd.DataFrame:
    """Return the table of `describe`."""
    import pandas as pd

    from dkmeans.io.outputs.labels.naming import free_names

    columns, groups = model.columns, Clusters(model.preparation, model.labeller)
    dataset = open_dataset(data)
    with _rows(model, dataset, weights, resources, columns.n_amounts) as rows:
        medians = quantiles_of(rows, groups, range(columns.n_amounts), [Fraction(1, 2)])[..., 0]
        sizes = sizes_of(_checked(rows, model), model.labeller)
    levels = _levels(model, dataset, weights, resources)
    ours = {"name": model.names, "rows": sizes.counts, "share": sizes.shares, "distance": sizes.distances}
    others = {at: _as_times(medians[:, at]) for at in columns.dates}
    for at, each in enumerate(levels.values(), columns.n_amounts):
        others[at] = np.array([next(iter(shares), None) for shares in each[:-1]], object)
    theirs = [pd.DataFrame(medians[:, : columns.dates.start]), pd.DataFrame(others)]
    frame = pd.concat([pd.DataFrame(ours), *(part for part in theirs if part.size)], axis=1)
    frame.columns = [*ours, *free_names(list(ours), [*columns.names[: columns.n_amounts], *levels])]
    return frame.rename_axis("cluster")


def write_report(
    model: Model,
    dataset: Dataset,
    path: PathLike,
    *,
    weights: str | None = None,
    keep: Sequence[str],
    overwrite: bool,
    resources: Resources,
) -> None:
    """Write the report on a model's clusters in these rows."""
    from dkmeans.explain.report import page

    options = dataset._options_for(path)
    check_new_file(path, [dataset], overwrite=overwrite, storage_options=options)
    predictor, amounts, typical = Predictor.of(model), shown_amounts(model), None
    if keep := dataset._kept_names(keep):
        typical = predictor.nearest(
            open_dataset(dataset, exclude=weights), _N_TYPICAL, keep, False, resources
        )
    levels = _levels(model, dataset, weights, resources)
    with _rows(model, dataset, weights, resources, 3 * len(amounts)) as rows:
        quartiles, data = quartiles_of(rows, model, amounts), _checked(rows, model)
        findings = Findings(model, sizes_of(data, model.labeller, exact=False), quartiles, levels)
        text = page(findings, data, _left_out(model, dataset, weights), typical)
    write_atomic(path, text.encode(), storage_options=options, overwrite=overwrite)


def _left_out(model: Model, dataset: Dataset, weights: str | None) -> dict[str, str]:
    """Return the data's columns that the model does not use, each with any known reason."""
    reasons = dataset.left_out | ({} if weights is None else {weights: "the rows' weights"})
    if (columns := model.preparation.columns) is None:
        return dict.fromkeys(model.preparation.conversion.dropped, "") | reasons
    used = {*columns, *(name.rpartition("[")[0] for name in columns)}  # an embedding, by its elements
    return {name: reasons.get(name, "") for name in dataset._kept_names("*") if name not in used}


@contextmanager
def _rows(
    model: Model, dataset: Dataset, weights: Any, resources: Resources, n_sought: int
) -> Iterator[Rows]:
    """Yield the rows, which are read once, for a search of `n_sought` quantiles in each cluster.

    That search needs them as stored, so it must come before `_checked`, which prepares them.
    """
    k, d = model.solution.centers.shape

    def needs(source: Source) -> Needs:
        n_cells = k * min(n_sought, n_sought if source.row_values is None else int(4 * source.row_values))
        bins = min(_CELL_BYTES * n_cells, (resources.memory_limit or default_limit()) // 256)
        sums = k * (16 * ALL_LIMBS + 8 * d * source.is_sparse)
        summaries = SUMMARY_BYTES, bins, sums, costs.of_scores(1, d, source).summary_bytes
        tables = _SEARCH_BYTES * n_cells
        return replace(costs.of_scores(k, d, source), summary_bytes=max(summaries), table_bytes=tables)

    with Predictor.of(model).streamed(dataset, resources, needs, weights=weights) as rows:
        yield rows


def _checked(rows: Rows, model: Model) -> Data:
    """Check the rows and their weights, and return them prepared."""
    data = survey_as(rows, thresholds.FOR_PASSES, model.preparation)
    data.check_centers(model.solution.centers, "the model's centres")
    return data


def _levels(
    model: Model, dataset: Dataset, weights: Any, resources: Resources
) -> dict[str, list[LevelShares]]:
    """Read the rows once more for the cells of any categories, of which a cache holds only numbers."""
    if not (names := tuple(model.preparation.conversion.levels)):
        return {}

    def needs(source: Source) -> Needs:
        k, d = model.solution.centers.shape
        return replace(costs.of_labels(k, d, source), result_bytes=LEVEL_BYTES)

    with Predictor.of(model).streamed(dataset, resources, needs, weights=weights, keep=names) as rows:
        return levels_of(rows, Clusters(model.preparation, model.labeller), names, thresholds.MOST_LEVELS)


def _as_times(days: Array) -> Array:
    """Return days since 1970 as times. A float64 of days holds them to a millisecond, and no better."""
    known = np.abs(days) < _MOST_DAYS
    times = np.rint(np.where(known, days, 0) * 86_400_000).astype(np.int64).astype("datetime64[ms]")
    return np.where(known, times, np.datetime64("NaT", "ms")).astype("datetime64[us]")
