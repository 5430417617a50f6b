"""The flags that make a `Prepare`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from dkmeans.cli.options import Group, flag, listed, names

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset
    from dkmeans.prepare.request import Prepare

_STEPS = ("log", "clip", "fill", "categories", "dates", "column_weights", "components")


def _values(context: click.Context, option: click.Parameter, texts: Iterable[str]) -> Any:
    """Parse one value for all columns, a list with one for each, or pairs such as age=0,income=median."""

    def value(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text  # `Prepare` says what it may be

    pairs = [item.rpartition("=") for item in names(context, option, texts) or ()]
    if not pairs:
        return None
    if all(name for name, _, _ in pairs):
        return {name: value(text) for name, _, text in pairs}
    if any(sign for _, sign, _ in pairs) or (option.name == "fill" and len(pairs) > 1):
        raise click.BadParameter("name the column of every value, as in age=0,income=2.")
    return value(pairs[0][2]) if option.name == "fill" else [value(text) for _, _, text in pairs]


def _count_or_share(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    for kind in int, float:
        with suppress(ValueError):
            return text and kind(text)
    return text  # `Prepare` says what it may be


PREPARE = Group(
    flag("--prepare", type=click.Choice(["auto"]), help="Choose how to prepare a table of mixed columns."),
    listed("--log", "Columns to take the log of, as for a long tail."),
    flag(
        "--clip", type=float, metavar="SHARE", help="Move values beyond this quantile, at either end, to it."
    ),
    flag(
        "--fill",
        multiple=True,
        callback=_values,
        metavar="VALUE",
        help="What stands in for a missing value: median or a number, or by column as in age=median,debt=0.",
    ),
    listed("--categories", "Columns whose levels become a column each."),
    listed("--dates", "Columns of dates, which become days since 1970."),
    flag(
        "--column-weights",
        multiple=True,
        callback=_values,
        metavar="A=2,B=0.5",
        help="Factors on the scaled columns, or the name of a variable or coordinate that holds them.",
    ),
    flag(
        "--components",
        callback=_count_or_share,
        metavar="N|SHARE",
        help="Cluster by so many principal components, or by those that explain a share such as 0.9.",
    ),
)


def prepare_from(given: Mapping[str, Any], dataset: Dataset) -> Prepare | str | None:
    """Return the `prepare` that the flags ask for. `--exclude` and `--scale` work without one."""
    from dkmeans.prepare.request import Prepare

    if not (
        steps := {name.removeprefix("column_"): given[name] for name in _STEPS if given[name] is not None}
    ):
        return given["prepare"]
    if given["prepare"] and [*steps] == ["components"]:
        raise click.UsageError(
            "--prepare auto does not go with --components. Fit without --components first, and then give the "
            "steps that it chose as flags."
        )
    if given["prepare"]:
        raise click.UsageError(
            f"--prepare auto chooses --{next(iter(steps)).replace('weights', 'column-weights')} too. Leave "
            "one of the two out. --exclude, --scale and --missing go with either."
        )
    weights = steps.get("weights")
    if isinstance(weights, dict):
        steps["weights"] = {name: _read_if_named(value, dataset) for name, value in weights.items()}
    elif weights and len(weights) == 1 and isinstance(weights[0], str):
        steps["weights"] = _read_if_named(weights[0], dataset)
    return Prepare(**steps)


def _read_if_named(weight: float | str, dataset: Dataset) -> Any:
    """Return a number as it is, and for a name the weights that the input holds under it."""
    from dkmeans.errors import InputError
    from dkmeans.io.arrays.feature_axes import weights_named
    from dkmeans.io.cells.grid import FeatureGrid
    from dkmeans.io.columns import listing

    grid = FeatureGrid.of(dataset._reader.fields, dataset._features)
    if not isinstance(weight, str) or grid is None:
        return weight  # `Prepare` says what it may be
    if (found := weights_named(weight, grid.axes)) is None:
        known = {*grid.axes.others, *(name for name, each in grid.axes.coords.items() if each.dims)}
        raise InputError(
            f"--column-weights names {weight!r}, which is no array of numbers along the feature dimensions "
            f"of {dataset._reader.name} alone. Along those it has {listing(sorted(known))}."
        )
    return found
