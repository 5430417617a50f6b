"""Checks, before any work, the places where a fit or a sweep will write."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset

_FLAGS = ("model", "report", "labels", "csv", "checkpoint")


def check_outputs(dataset: Dataset, given: Mapping[str, Any]) -> None:
    from dkmeans.io.files import check_new_file

    paths = {name: given[name] for name in _FLAGS if given.get(name)}
    _check_apart(paths)
    inputs = [*dataset._paths, *([given["init"]] if os.path.splitext(given["init"])[1] else [])]
    for name, path in paths.items():
        place = {
            "overwrite": given["overwrite"],
            "inputs": inputs,
            "storage_options": dataset._options_for(path),
        }
        if name == "labels":
            from dkmeans.io.labels import open_writer

            source = dataset._source(keep=given["keep"] or (), quiet=True)
            open_writer(path, source, distance=given["distance"], on_cluster=False, **place)
        elif name != "checkpoint":
            check_new_file(path, **place)


def _check_apart(paths: Mapping[str, str]) -> None:
    """Labels replace their whole folder, so nothing else may lie within them either."""
    real = {name: os.path.realpath(path) for name, path in paths.items()}
    for name, path in real.items():
        for other, place in real.items():
            if name != other and (path == place or (other == "labels" and path.startswith(place + os.sep))):
                raise click.UsageError(f"--{name} and --{other} need different places.")
