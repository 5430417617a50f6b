"""The first job of a fit with `components`, which learns the preparation while the rows are still wide.

The fit itself can then plan its memory for narrow rows, and cache only those.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.components import first_count, principal_components, too_many_components
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import counted
from dkmeans.estimators.preparing import Table
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.side_columns import warn_of_side_columns
from dkmeans.model.settings import Settings
from dkmeans.passes import costs
from dkmeans.passes.prepare.learning import Draft
from dkmeans.passes.survey import survey_unscaled
from dkmeans.prepare.preparation import Preparation


def with_components(
    table: Table,
    setup: ScanSetup,
    settings: Settings,
    draft: Draft | None,
    n_columns: int,
    saved: dict[str, Any],
) -> Preparation | None:
    """Return the whole preparation, or None if it has no components.

    `n_columns` is the width before them. `saved` has the values of a checkpoint, and gets the components.
    """
    if settings.prepare is None or (asked := settings.prepare.components) is None:
        return None
    if asked > n_columns:
        raise too_many_components(asked, n_columns, f"{setup.source.name} has {counted(n_columns, 'column')}")
    by_covariance = n_columns <= thresholds.MOST_COVARIANCE_COLUMNS
    needs = costs.of_components(first_count(asked), n_columns, setup.source, by_covariance)
    with resources_from(table.arguments) as resources, Rows(setup, needs, resources) as rows:
        rows.reporter.scanned = table.n_passes
        wide, preparation = survey_unscaled(
            rows, thresholds.FOR_PASSES, scale=settings.scaling, missing=settings.missing, draft=draft
        )
        warn_of_side_columns(wide, preparation.scaling(n_columns)[1])
        components = saved["components"] = principal_components(
            wide, preparation, asked, saved.get("components")
        )
        table.n_passes = rows.reporter.n_passes
    return replace(preparation, components=components, cosine=settings.metric == "cosine")
