"""Checks, before any work, the places where a command will write."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

if TYPE_CHECKING:
    from dkmeans.io.columns import Pick
    from dkmeans.io.dataset import Dataset
    from dkmeans.io.outputs.clusters.writer import ClusterWriter
    from dkmeans.io.outputs.labels.writer import Writer
    from dkmeans.prepare.preparation import Preparation

_FILES = ("model", "centers", "report", "csv")
_FOLDERS = ("labels", "clusters")  # replaced whole


class Writers(NamedTuple):
    """The writers of `--labels` and `--clusters`, where those are asked for."""

    labels: Writer | None
    clusters: ClusterWriter | None


def check_added_columns(given: Mapping[str, Any]) -> None:
    """Refuse a flag that adds columns to an output that is not asked for.

    If it were quietly ignored, it would look as if it had worked.
    """
    users = {
        "distance": _FOLDERS,
        "names": ("labels",),
        "features": ("clusters",),
        "keep": (*_FOLDERS, "report"),
    }
    for flag, outputs in users.items():
        if given[flag] and not any(map(given.get, outputs)):
            needed = " or ".join(f"--{name}" for name in outputs if name in given)
            raise click.UsageError(f"the columns that --{flag} adds need {needed}.")
    if given["n_nearest"] is not None and not given["labels"]:
        raise click.UsageError("the columns that --n-nearest adds need --labels.")


def check_outputs(
    dataset: Dataset,
    given: Mapping[str, Any],
    read: Sequence[str] = (),
    saved: Preparation | None = None,
    *,
    n_clusters: int = 1,
    replaces_model: bool = False,
) -> Writers:
    """Check that every output can be written, and return the writers of labels and clusters.

    `read` are inputs beside the data, and `saved` is a saved model's preparation of the rows. `n_clusters`
    is the most that `--n-nearest` may ask for. With `replaces_model`, `--model` may be one of `read`.
    """
    from dkmeans.estimators.predictor import checked_n_nearest
    from dkmeans.io.outputs.centers import centers_suffix
    from dkmeans.io.outputs.labels.formats import open_writer
    from dkmeans.io.outputs.protection import check_new_file

    paths = {name: given[name] for name in (*_FILES, *_FOLDERS, "checkpoint") if given.get(name)}
    _check_apart(paths)
    if os.path.splitext(given.get("init", ""))[1]:  # a file of starting centres
        read = [*read, given["init"]]
    overwrite = given["overwrite"]
    if "centers" in paths:
        centers_suffix(paths["centers"])
    for name, path in ((name, paths[name]) for name in _FILES if name in paths):
        others, storage = () if replaces_model and name == "model" else read, dataset._options_for(path)
        check_new_file(path, [dataset], others, overwrite=overwrite, storage_options=storage)
    labels = clusters = None
    common: dict[str, Any] = {"keep": given.get("keep") or (), "overwrite": overwrite, "other_inputs": read}
    if "labels" in paths:
        n = 1 if given["n_nearest"] is None else checked_n_nearest(given["n_nearest"], n_clusters)
        added = {"distance": given["distance"], "names": given["names"], "n_nearest": n}
        labels = open_writer(paths["labels"], dataset, **added | common)
    if "clusters" in paths:
        clusters = open_clusters(dataset, given, read, saved)
    if "report" in paths:
        dataset._select(None, None, common["keep"])
    return Writers(labels, clusters)


def open_clusters(
    dataset: Dataset, given: Mapping[str, Any], read: Sequence[str], saved: Preparation | None
) -> ClusterWriter:
    """Check that `--clusters` can be written, and return its writer. The rest is as in `check_outputs`."""
    from dkmeans.io.outputs.clusters.writer import open_cluster_writer
    from dkmeans.prepare.preparation import Preparation

    keep: Sequence[str] = given.get("keep") or ()
    features: Sequence[Pick] = ()
    if given["features"]:
        keep, features = (saved or Preparation()).as_stored(dataset, keep, given.get("weights"))
    return open_cluster_writer(
        given["clusters"],
        dataset,
        keep=keep,
        features=features,
        overwrite=given["overwrite"],
        other_inputs=read,
    )


def check_model_size(dataset: Dataset, given: Mapping[str, Any], arguments: Mapping[str, Any]) -> None:
    """Check the arguments of the fit, and refuse JSON for a model that would be too large for it."""
    from dkmeans.algorithms.automatic import resolved
    from dkmeans.estimators.starts import starting_from
    from dkmeans.model.file import check_size
    from dkmeans.model.fitted import Model
    from dkmeans.model.settings import ALGORITHMS, Settings

    if isinstance(start := arguments["init"], Model):
        arguments = starting_from(start, arguments)
    settings = resolved(Settings.of(ALGORITHMS[given["algorithm"]], arguments), dataset.n_features)
    d, n_projected = dataset.n_features, 0
    if settings.prepare and (asked := settings.prepare.components):
        # The least that it can be: a share may take one component, and sparse rows may use few columns.
        is_sparse = any(field.row_values for field in dataset._reader.fields)
        d, n_projected = min(d, math.ceil(asked)), 0 if is_sparse else d
    if given["model"]:
        check_size(given["model"], settings, (settings.n_clusters, d), n_projected)


def _check_apart(paths: Mapping[str, str]) -> None:
    """Refuse two outputs in the same place.

    Labels and clusters replace their whole folder, so nothing else may lie within them either.
    """
    real = {name: os.path.realpath(path) for name, path in paths.items()}
    for name, path in real.items():
        for other, place in real.items():
            if name != other and (path == place or (other in _FOLDERS and path.startswith(place + os.sep))):
                raise click.UsageError(f"--{name} and --{other} need different places.")
