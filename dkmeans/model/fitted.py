"""Everything that a fit found. It refers to no data and no cluster."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans._version import METHOD_VERSION
from dkmeans.algorithms.results import Solution, Splits
from dkmeans.arrays import Array
from dkmeans.engine.preparation import Preparation
from dkmeans.model.named_tree import NamedTree
from dkmeans.passes.labels import Labeller

KMEANS, DIVISIVE_CLUSTERING = "KMeans", "DivisiveClustering"


@dataclass(frozen=True)
class Model:
    estimator: str  # KMEANS or DIVISIVE_CLUSTERING
    settings: Mapping[str, Any]  # the estimator's arguments that shape a result, as JSON values
    preparation: Preparation
    solution: Solution  # in scaled units
    splits: Splits | None
    n_skipped: int
    n_passes: int
    method_version: int = METHOD_VERSION

    @property
    def centers(self) -> Array:
        """In the data's own units."""
        return self.preparation.unscaled(self.solution.centers)

    @property
    def n_rows(self) -> int:
        """Skipped ones too."""
        return int(self.solution.counts.sum()) + self.n_skipped

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.preparation.names(self.solution.centers.shape[1])

    @property
    def tree(self) -> NamedTree | None:
        return None if self.splits is None else NamedTree(self.splits, self.preparation)

    @property
    def shares(self) -> Array:
        """Each cluster's share of the weight. They are equal if no weight is known."""
        weights = self.solution.weights
        return weights / total if (total := weights.sum()) else np.full(len(weights), 1 / len(weights))

    @cached_property
    def labeller(self) -> Labeller:
        centers = self.solution.centers
        return (
            self.splits.labeller(centers) if self.splits and self.estimator != KMEANS else Labeller(centers)
        )

    @cached_property
    def fingerprint(self) -> str:
        centers, preparation = self.solution.centers, self.preparation
        digest = hashlib.sha256(np.array(centers.shape, "<i8").tobytes())
        for array in (preparation.shift, preparation.divisor, centers):
            if array is not None:
                digest.update((array + 0.0).astype("<f8", copy=False).data)
        return digest.hexdigest()[:16]

    def with_missing(self, missing: str) -> Model:
        """With another rule for incomplete rows than the fit had."""
        if missing == self.preparation.missing:
            return self
        preparation = replace(self.preparation, missing=missing)
        return replace(self, settings={**self.settings, "missing": missing}, preparation=preparation)
