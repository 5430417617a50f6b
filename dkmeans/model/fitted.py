"""Everything that a fit found. It refers to no data and no cluster."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.algorithms import METHOD_VERSION
from dkmeans.algorithms.divisive import Splits
from dkmeans.algorithms.lloyd import Solution
from dkmeans.arrays import Array
from dkmeans.engine.preparation import Preparation
from dkmeans.estimators.predictor import Predictor
from dkmeans.estimators.tree import Tree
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
        return self.preparation.columns or tuple(f"x{j}" for j in range(self.solution.centers.shape[1]))

    @property
    def tree(self) -> Tree | None:
        return None if self.splits is None else Tree(self.splits, self.preparation)

    @property
    def fingerprint(self) -> str:
        centers, preparation = self.solution.centers, self.preparation
        digest = hashlib.sha256(np.array(centers.shape, "<i8").tobytes())
        for array in (preparation.shift, preparation.divisor, centers):
            if array is not None:
                digest.update((array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def with_missing(self, missing: str) -> Model:
        """With another rule for incomplete rows than the fit had."""
        preparation = replace(self.preparation, missing=missing)
        return replace(self, settings={**self.settings, "missing": missing}, preparation=preparation)

    def predictor(self) -> Predictor:
        splits = self.splits if self.estimator == DIVISIVE_CLUSTERING else None
        return Predictor(self.preparation, Labeller(self.solution.centers, splits), self.estimator)
