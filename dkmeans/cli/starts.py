"""Reads `--init`, which is a method's name or a file of starting centres."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dkmeans.cli.options import START

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset


def start_arguments(given: Mapping[str, Any], dataset: Dataset) -> dict[str, Any]:
    from dkmeans.estimators.starts import read_centers
    from dkmeans.io.dataset import open_dataset

    arguments = START.values(given)
    if os.path.splitext(path := arguments["init"])[1]:  # no method's name has a suffix
        centers = open_dataset(path, storage_options=given["storage_options"])
        arguments["init"] = read_centers(centers, dataset, given["weights"])
    return arguments
