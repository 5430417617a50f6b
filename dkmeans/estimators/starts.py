"""Centres that the user gives: as a table, a file or a model to start from, or in place of a fit."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from dkmeans.algorithms.automatic import resolved
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.cells.matching import columns_in, not_a_field_error
from dkmeans.io.columns import Key, listing
from dkmeans.io.dataset import open_dataset
from dkmeans.io.reader import is_instance
from dkmeans.io.source import default_plan
from dkmeans.model.fitted import Model
from dkmeans.model.results import Solution
from dkmeans.model.settings import Settings, whole_number
from dkmeans.prepare.preparation import Preparation

_OTHER = ...  # stands for the levels of a category that have no column of their own


def is_labelled(centers: Any) -> bool:
    """Return whether centres are a table or an xarray object, either of which may name its columns."""
    return hasattr(centers, "columns") or is_instance(centers, "xarray", "DataArray", "Dataset")


def read_centers(
    table: Any,
    names: Sequence[str] | None,
    keys: Sequence[Key] | None,
    field: FeatureGrid | None = None,
    argument: str = "init= (--init)",
) -> Array:
    """Read labelled centres, with their columns in the order of the data's `names`, `keys` or `field`."""
    from dkmeans.io.graphs.lazy import to_dask

    try:
        centers = open_dataset(table, feature_dim=_feature_dims(table, field))
        if centers.columns and names:
            centers = open_dataset(centers, columns=names)
        source = centers._source(
            features=None if centers.columns else names, keys=keys, feature_grid=field, quiet=True
        )
        return to_dask(source, default_plan(source)).compute(scheduler="sync")
    except InputError as error:
        raise InputError(f"{argument} cannot be used: {error}") from None


def _feature_dims(table: Any, field: FeatureGrid | None) -> list[str] | None:
    """Return the feature dimensions of centres as `to_xarray` gives them: a field's, or any second one."""
    dims = list(table.dims) if is_instance(table, "xarray", "DataArray", "Dataset") else []
    if field and dims and {*field.axes.sizes} <= {*dims}:
        return list(field.axes.sizes)
    return dims[1:] if is_instance(table, "xarray", "Dataset") and len(dims) == 2 else None


def model_in(value: Any, argument: str) -> Model | None:
    """Return the model of an argument that is an estimator or a model, and None for anything else."""
    if isinstance(value, Model):
        return value
    if isinstance(value, str | os.PathLike) and str(value).lower().endswith((".npz", ".json")):
        raise InputError(f"{argument} is a path. Read the model with dkmeans.load, and pass that.")
    if not hasattr(type(value), "get_params") or isinstance(value, type):
        return None
    if isinstance(model := getattr(value, "_model", None), Model):
        return model
    kind = type(value).__name__
    if type(value).__module__ == "dkmeans":
        raise InputError(f"{argument} is a {kind} that is not fitted. Fit it first, or load a saved model.")
    raise InputError(
        f"{argument} is a {kind} of another library, not a dkmeans model. Assign its cluster_centers_ to a "
        "dkmeans.KMeans, and pass that."
    )


def starting_from(model: Model, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return an estimator's arguments with a model's centres as `init`, if they ask for as many."""
    if (asked := whole_number("n_clusters", arguments["n_clusters"], 1)) != (k := len(model.centers)):
        raise InputError(
            f"the model of init= (--init) has {k:,} clusters, so n_clusters= (-k) must be {k}, not {asked}. "
            "An update can add clusters, with add= (--add)."
        )
    return {**arguments, "init": model.centers}


def centers_by_name(model: Model, wanted: Preparation, argument: str) -> Array:
    """Return a model's centres in the data's own units, with the columns that another preparation gives.

    They go by position unless both sides have keys or names.
    """
    own = model.preparation
    theirs, ours = _identities(own), _identities(wanted)
    if own.field and wanted.field:
        cells = columns_in(own.field, wanted.field, argument)
        return np.hstack([model.centers[:, cells], model.centers[:, own.field.n_columns :]])
    if (field := own.field or wanted.field) and (theirs or ours):
        raise not_a_field_error(argument if theirs else "this fit", field)
    if not theirs or not ours or theirs == ours:
        return model.centers
    columns = dict(zip(theirs, model.centers.T, strict=True))
    for category in own.conversion.levels.keys() & wanted.conversion.levels.keys():
        # Each fit finds its own levels. One that is gone joins the others, and a new one has no share yet.
        old, new = (one.conversion.levels[category] for one in (own, wanted))
        gone = [columns[category, level] for level in old if level not in new]
        columns[category, _OTHER] = sum(gone, columns[category, _OTHER])
        columns |= {(category, level): np.zeros(len(model.centers)) for level in new if level not in old}
    if not (absent := [at for at, name in enumerate(ours) if name not in columns]):
        return np.column_stack([columns[name] for name in ours])
    if not (own.columns and wanted.columns):  # other coordinates are no other features
        return model.centers
    raise InputError(
        f"{argument} has no column {listing(wanted.names(0)[at] for at in absent)}: its columns are "
        f"{listing(model.column_names)}. Fit on those, with columns= (--columns) and the same preparation."
    )


def _identities(preparation: Preparation) -> list[Hashable]:
    """Return the key, the name, or the category and level of each prepared column, if it has any."""
    levels = preparation.conversion.levels.items()
    shares = [(category, level) for category, own in levels for level in (*own, _OTHER)]
    if preparation.keys and not preparation.conversion.names:
        return list(preparation.keys)
    return [*preparation.amounts, *shares] if preparation.columns else []


def without_start(estimator: str, arguments: Mapping[str, Any]) -> Settings:
    """Check an estimator's arguments, but for those that only the start of a fit uses."""
    return Settings.of(estimator, {**arguments, "init": "auto", "sample_size": None})


def unfitted_model(estimator: str, arguments: Mapping[str, Any], centers: Array) -> Model:
    """Make a model that has seen no rows, and labels them by these centres."""
    k, d = centers.shape
    has_model = model_in(arguments["init"], "init=") is not None  # which settings cannot hold
    settings = (without_start if has_model else Settings.of)(estimator, arguments)
    is_prepared = settings.prepare is not None or "prepare" in settings.automatic
    if settings.scale is not None or is_prepared or settings.missing == "mean":
        raise InputError(
            "with prepare=, scale= or missing='mean', cluster_centers_ can be assigned only after a fit, "
            "which learns those from the data. Fit with init=centres and max_iter=0 instead."
        )
    preparation = Preparation(None, settings.missing, np.zeros(d), cosine=settings.metric == "cosine")
    solution = Solution(np.zeros((k, d)), np.zeros(k, np.int64), np.zeros(k), 0.0, 0.0, [], False)
    return Model(resolved(settings, d), preparation, solution, None, 0, 0, None)
