"""Checks, before any work, the places where a command will write."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset
    from dkmeans.io.labels.writer import Writer

_FLAGS = ("model", "report", "labels", "csv", "checkpoint")


def check_outputs(dataset: Dataset, given: Mapping[str, Any], read: Sequence[str] = ()) -> Writer | None:
    """Returns the writer of the labels, if there are to be any. `read` are inputs beside the data."""
    from dkmeans.io.files import check_new_file
    from dkmeans.io.labels.formats import open_writer

    paths = {name: given[name] for name in _FLAGS if given.get(name)}
    _check_apart(paths)
    if os.path.splitext(given.get("init", ""))[1]:  # a file of starting centres
        read = [*read, given["init"]]
    overwrite, inputs = given["overwrite"], [*dataset._paths, *read]
    for name, path in paths.items():
        if name not in ("labels", "checkpoint"):
            check_new_file(
                path, overwrite=overwrite, inputs=inputs, storage_options=dataset._options_for(path)
            )
    if "labels" not in paths:
        return None
    distance, keep = given["distance"], given["keep"] or ()
    return open_writer(
        given["labels"], dataset, distance=distance, keep=keep, overwrite=overwrite, other_inputs=read
    )


def check_model_size(dataset: Dataset, given: Mapping[str, Any], arguments: Mapping[str, Any]) -> None:
    """It checks the arguments of the fit too."""
    from dkmeans.model.file import check_size
    from dkmeans.model.settings import checked

    settings = checked(arguments, dataset.n_features)
    if given["model"]:
        check_size(given["model"], settings, (settings["n_clusters"], dataset.n_features))


def _check_apart(paths: Mapping[str, str]) -> None:
    """Labels replace their whole folder, so nothing else may lie within them either."""
    real = {name: os.path.realpath(path) for name, path in paths.items()}
    for name, path in real.items():
        for other, place in real.items():
            if name != other and (path == place or (other == "labels" and path.startswith(place + os.sep))):
                raise click.UsageError(f"--{name} and --{other} need different places.")
