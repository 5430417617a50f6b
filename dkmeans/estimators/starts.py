"""Centres that the user gives: as a table or a file to start from, or in place of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dkmeans.algorithms.automatic import resolved
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.model.fitted import Model
from dkmeans.model.results import Solution
from dkmeans.model.settings import Settings
from dkmeans.prepare.preparation import Preparation


def read_centers(table: Any, names: Sequence[str] | None) -> Array:
    """Read a table of centres, with its columns in the order of the data's `names` if both have names."""
    try:
        centers = open_dataset(table)
        if centers.columns and names:
            centers = open_dataset(centers, columns=names)
        return centers.to_dask().compute(scheduler="sync")
    except InputError as error:
        raise InputError(f"init= (--init) cannot be used: {error}") from None


def unfitted_model(settings: Settings, centers: Array) -> Model:
    """Make a model that has seen no rows, and labels them by these centres."""
    k, d = centers.shape
    if settings.scale is not None or settings.prepare is not None or settings.missing == "mean":
        raise InputError(
            "with prepare=, scale= or missing='mean', cluster_centers_ can be assigned only after a fit, "
            "which learns those from the data. Fit with init=centres and max_iter=0 instead."
        )
    preparation = Preparation(None, settings.missing, np.zeros(d), cosine=settings.metric == "cosine")
    solution = Solution(np.zeros((k, d)), np.zeros(k, np.int64), np.zeros(k), 0.0, 0.0, [], False)
    return Model(resolved(settings, d), preparation, solution, None, 0, 0, None)
