"""Starting centres that come as a table or a file."""

from __future__ import annotations

from typing import Any

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.dataset import Dataset, open_dataset


def read_centers(table: Any, dataset: Dataset, weights: Any) -> Array:
    """In the order of the data's features, if both have names."""
    try:
        centers = open_dataset(table)
        if centers.columns and dataset.columns:
            features = [
                name for name in dataset.columns if not (isinstance(weights, str) and name == weights)
            ]
            centers = open_dataset(centers, columns=features)
        return centers.to_dask().compute(scheduler="sync")
    except InputError as error:
        raise InputError(f"init= (--init) cannot be used: {error}") from None
