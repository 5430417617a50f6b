"""The survey of a fit with `components`, which learns them while the rows are still wide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.components import first_count, principal_components, too_many_components
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.errors import counted
from dkmeans.estimators.side_columns import warn_of_side_columns
from dkmeans.io.source import Source
from dkmeans.model.settings import Settings
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.learning import Draft
from dkmeans.passes.survey import survey_as, survey_unscaled


@dataclass(frozen=True)
class Projecting:
    """The principal components that a fit is to find."""

    asked: float
    needs_of_fit: Callable[[Source, int], Needs]  # on rows of so many columns
    saved: dict[str, Any]  # the values of any checkpoint, which get the components

    def needs(self, source: Source, n_columns: int, n_clusters: int) -> Needs:
        """Return the memory of the search, in rows that have so many columns once they are scaled."""
        if self.asked > n_columns:
            raise too_many_components(
                self.asked, n_columns, f"{source.name} has {counted(n_columns, 'column')}"
            )
        by_covariance = n_columns <= thresholds.MOST_COVARIANCE_COLUMNS
        return costs.of_components(first_count(self.asked), n_clusters, n_columns, source, by_covariance)

    def survey(self, rows: Rows, settings: Settings, draft: Draft | None) -> Data:
        """Learn the preparation with its components, and then plan the memory for the projected rows."""
        wide, preparation = survey_unscaled(
            rows, thresholds.FOR_PASSES, scale=settings.scaling, missing=settings.missing, draft=draft
        )
        warn_of_side_columns(wide, preparation.scaling(wide.n_columns)[1])
        components = principal_components(wide, preparation, self.asked, self.saved.get("components"))
        self.saved["components"] = components
        del wide
        needs = self.needs_of_fit(costs.as_prepared(rows.source, components), len(components))
        rows.replan(costs.with_projection(needs, rows.source, components))
        preparation = replace(preparation, components=components, cosine=settings.metric == "cosine")
        return survey_as(rows, thresholds.FOR_PASSES, preparation, is_checked=True)
