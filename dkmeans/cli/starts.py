"""Turns the flags of `fit` and `sweep` into the arguments of their estimator."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from dkmeans.cli.options import START, fit_arguments
from dkmeans.cli.preparing import prepare_from

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset


_LLOYDS_OWN = ("tol", "refine", "thorough")


def is_typed(name: str) -> bool:
    """Tell whether the running command was given a flag, as opposed to having its default."""
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def estimator_arguments(given: Mapping[str, Any], dataset: Dataset) -> dict[str, Any]:
    """Return the estimator's arguments, except for K. `--init` names a method, a model or centres."""
    import pandas as pd

    from dkmeans.estimators.starts import read_centers
    from dkmeans.io.dataset import open_dataset
    from dkmeans.io.outputs.centers import saved_table
    from dkmeans.model.file import is_model, load_model

    arguments = fit_arguments(given) | START.values(given)
    arguments["prepare"] = prepare_from(given, dataset)
    if arguments["algorithm"] == "minibatch":
        typed = set(filter(is_typed, given))
        if refused := [name.replace("_", "-") for name in _LLOYDS_OWN if name in typed]:
            raise click.UsageError(f"--{refused[0]} is for --algorithm lloyd. Leave one of the two out.")
        arguments = {name: value for name, value in arguments.items() if name not in _LLOYDS_OWN}
        arguments["max_iter"] = arguments["max_iter"] if "max_iter" in typed else 5
    if os.path.splitext(path := arguments["init"])[1]:  # no method's name has a suffix
        options, names = dataset._options_for(path), dataset.columns or ()
        if is_model(path, options):
            return arguments | {"init": load_model(path, options)}
        features = [name for name in names if name != given["weights"]]
        saved = saved_table(path, features, options) if features else None
        centers = open_dataset(path, storage_options=options) if saved is None else saved
        if arguments["prepare"] is None and not dataset._field:
            arguments["init"] = read_centers(centers, features, None)
        else:  # the fit matches the columns, once it knows the levels or the cells
            own = open_dataset(centers).columns
            values = read_centers(centers, None, None)
            arguments["init"] = pd.DataFrame(values, columns=list(own)) if own else values
    return arguments
