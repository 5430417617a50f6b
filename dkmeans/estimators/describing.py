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
from dkmeans.engine.scan_setup import Resources
from dkmeans.estimators.predictor import Predictor
from dkmeans.explain.findings import Findings, shown_amounts
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.locations.files import write_atomic
from dkmeans.io.locations.location import PathLike
from dkmeans.io.locations.places import check_new_file
from dkmeans.io.resources import default_limit
from dkmeans.io.source import Source
from dkmeans.kernels.exact.limbs import ALL_LIMBS
from dkmeans.model.fitted import Model
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.quantiles import SUMMARY_BYTES
from dkmeans.passes.results.description import Clusters, levels_of, quantiles_of, sizes_of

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
    with _stored(model, data, weights, resources, columns.n_amounts) as found:
        sizes = sizes_of(found.rows, model.labeller)
        medians = quantiles_of(found.rows, groups, range(columns.n_amounts), [Fraction(1, 2)])[..., 0]
        levels = levels_of(found.rows, groups, thresholds.MOST_LEVELS)
    ours = {"name": model.names, "rows": sizes.counts, "share": sizes.shares, "distance": sizes.distances}
    others = {at: _as_times(medians[:, at]) for at in columns.dates}
    for at, each in enumerate(levels.values(), columns.n_amounts):
        others[at] = np.array([next(iter(shares), None) for shares in each], object)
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
    check_new_file(path, overwrite=overwrite, inputs=filter(None, dataset._paths), storage_options=options)
    predictor, amounts, typical = Predictor.of(model), shown_amounts(model), None
    if keep := dataset._kept_names(keep):
        rows = open_dataset(dataset, exclude=weights)
        typical = predictor.nearest(rows, _N_TYPICAL, keep, False, resources)
    with _stored(model, dataset, weights, resources, 3 * len(amounts)) as found:
        findings = Findings.of(found.rows, model, amounts, thresholds.MOST_LEVELS)
    with predictor.surveyed(dataset, weights, resources) as found:
        text = page(findings, found, _left_out(model, dataset, weights), typical)
    write_atomic(path, text.encode(), storage_options=options, overwrite=overwrite)


def _left_out(model: Model, dataset: Dataset, weights: str | None) -> dict[str, str]:
    """Return the data's columns that the model does not use, each with any known reason."""
    reasons = dataset.left_out | ({} if weights is None else {weights: "the rows' weights"})
    if (columns := model.preparation.columns) is None:
        return dict.fromkeys(model.preparation.conversion.dropped, "") | reasons
    used = {*columns, *(name.rpartition("[")[0] for name in columns)}  # an embedding, by its elements
    return {name: reasons.get(name, "") for name in dataset._kept_names("*") if name not in used}


@contextmanager
def _stored(model: Model, data: Any, weights: Any, resources: Resources, n_sought: int) -> Iterator[Data]:
    """Yield checked rows that each pass reads anew, with the cells of their categories.

    `n_sought` is the number of quantiles that will be sought in each cluster.
    """
    k, d = model.solution.centers.shape

    def needs(source: Source) -> Needs:
        n_cells = k * min(n_sought, n_sought if source.row_values is None else int(4 * source.row_values))
        bins = min(_CELL_BYTES * n_cells, (resources.memory_limit or default_limit()) // 256)
        sums = k * (16 * ALL_LIMBS + 8 * d * source.is_sparse)
        survey = costs.of_scores(1, d, source).summary_bytes
        return replace(
            costs.of_labels(k, d, source),
            summary_bytes=max(SUMMARY_BYTES, bins, sums, survey),
            table_bytes=_SEARCH_BYTES * n_cells,
        )

    keep = tuple(model.preparation.conversion.levels)
    with Predictor.of(model).surveyed(data, weights, resources, needs, keep) as found:
        found.check_centers(model.solution.centers, "the model's centres")
        with found.phase("describe"):
            yield found


def _as_times(days: Array) -> Array:
    """Return days since 1970 as times. A float64 of days holds them to a millisecond, and no better."""
    known = np.abs(days) < _MOST_DAYS
    times = np.rint(np.where(known, days, 0) * 86_400_000).astype(np.int64).astype("datetime64[ms]")
    return np.where(known, times, np.datetime64("NaT", "ms")).astype("datetime64[us]")
