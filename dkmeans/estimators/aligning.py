"""Numbers a model's clusters, and its labels, after another model's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dkmeans.algorithms.alignment import aligned
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.estimators.starts import centers_by_name, model_in
from dkmeans.io.resources import checked_memory_limit, default_limit
from dkmeans.kernels.rows import normalize
from dkmeans.model.fitted import Model
from dkmeans.model.settings import given_centers


def best_order(model: Model, other: Any, arguments: Mapping[str, Any]) -> tuple[Array, Array]:
    """Check the other estimator, and return what `aligned` does for the two, in the model's scaled units."""
    if (theirs := model_in(other, "the other model")) is None:
        raise InputError(
            f"align_to takes a fitted dkmeans model, not a {type(other).__name__}. dkmeans.load reads a "
            "saved one."
        )
    centers = centers_by_name(theirs, model.preparation, "the other model")
    (k, d), (n, width) = model.centers.shape, centers.shape
    if width != d:
        raise InputError(
            f"the other model has {width} columns, but this one has {d}. Align models of the same columns."
        )
    # The solver copies a table that has more rows than columns.
    n_bytes = 8 * k * n * (1 + (k > n))
    if n_bytes > (checked_memory_limit(arguments.get("memory_limit")) or default_limit()):
        raise InputError(
            f"matching {k:,} clusters with {n:,} takes {n_bytes:,} bytes, which is beyond the memory limit. "
            "Raise memory_limit=, or fit with init= the other model, which keeps its numbers."
        )
    scaled = given_centers(model.preparation.scaled(centers), "the other model, once scaled as this one,")
    if model.preparation.cosine:
        normalize(scaled)
    return aligned(model.solution.centers, scaled)


def renumbered_labels(labels: Any, order: Array) -> Any:
    """Return labels of the same kind in which cluster `order[k]` is k. Lazy ones stay lazy."""
    if hasattr(labels, "dims"):  # a DataArray
        return labels.copy(data=renumbered_labels(labels.data, order))
    if hasattr(labels, "map_blocks"):
        return labels.map_blocks(renumbered_labels, order=order, dtype=labels.dtype)
    labels = np.array(labels)
    known = (labels >= 0) & (labels < len(order))
    labels[known] = np.argsort(order)[labels[known]]
    return labels
