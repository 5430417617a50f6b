"""The flags that commands share. Each has the name of the Python argument that it sets."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.io.dataset import Dataset


class Group:
    """Flags that belong together: a decorator, and the way to pick their values out again."""

    def __init__(self, *options: click.Option | Group) -> None:
        self._options: list[click.Option] = []
        for option in options:
            self._options += option._options if isinstance(option, Group) else [option]

    def __call__(self, command: Any) -> Any:
        command.__click_params__ = [*getattr(command, "__click_params__", []), *reversed(self._options)]
        return command

    def values(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Pick the values of this group's flags from all of a command's."""
        return {option.name: given[option.name] for option in self._options if option.name}


def flag(*names: str, help: str, **more: Any) -> click.Option:
    """Make an option whose help shows its default, if it has one."""
    return click.Option(names, help=help, show_default=more.get("default") is not None, **more)


def names(_: click.Context, __: click.Parameter, values: Iterable[str]) -> list[str] | None:
    """Parse a flag's lists of names. Commas separate names, and a backslash protects a comma within one."""
    split = (name for value in values for name in value.replace("\\,", "\0").split(","))
    return [name.replace("\0", ",") for name in split if name] or None


def _number_or_text(_: click.Context, __: click.Parameter, value: str | None) -> Any:
    if value is not None and value.lstrip("-").isdecimal():
        return int(value)
    return {"true": True, "false": False}.get((value or "").lower(), value)


def _axes(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Parse the flags of feature dimensions. A lone one is split by the reader, which knows the names."""
    if len(distinct := list(dict.fromkeys(texts))) > 1:
        return names(context, option, distinct)
    return _number_or_text(context, option, distinct[0]) if distinct else None


def _json_object(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        if text is None or isinstance(value := json.loads(text), dict):
            return text and value
    except ValueError:
        pass
    raise click.BadParameter(
        """it must be a JSON object, such as '{"anon": true}'."""
    )  # the text may be secret


def _none_as_word(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    return None if value == "none" else value


def listed(name: str, help: str) -> click.Option:
    """Make an option that takes a list of names."""
    return flag(name, help=help, multiple=True, callback=names, metavar="A,B")


def scale(default: str) -> Group:
    """Make the flag `--scale` with this default."""
    choices = click.Choice(["none", "minmax", "zscore", "robust"])
    return Group(
        flag("--scale", type=choices, default=default, callback=_none_as_word, help="Scale each column.")
    )


def missing(default: str | None) -> Group:
    """Make the flag `--missing` with this default. None stands for the rule of a saved model."""
    text = "Refuse incomplete rows, label them -1, or fill in the column's mean."
    choices = click.Choice(["raise", "skip", "mean"])
    return Group(
        flag(
            "--missing",
            type=choices,
            default=default,
            help=text + " [default: as in the fit]" * (not default),
        )
    )


def keep(help: str) -> Group:
    """Make the flag `--keep` with this help."""
    return Group(listed("--keep", f"{help} '*' is all."))


DATA = Group(
    listed("--columns", "The columns to use. [default: all numeric ones]"),
    listed("--exclude", "Columns to leave out."),
    flag(
        "--filter",
        "filters",
        multiple=True,
        metavar="CONDITION",
        help='Use only the rows of a table that pass, such as "day>=3" or "origin in EWR,JFK". Repeat it for '
        "conditions that must all hold.",
    ),
    listed(
        "--variable", "The array of a Zarr, HDF5, netCDF or .npz file, or several that are one feature each."
    ),
    flag(
        "--feature-dim",
        metavar="DIM",
        multiple=True,
        callback=_axes,
        help="The axis of a grid that holds the features, or several such as lat,lon to cluster whole maps.",
    ),
    flag("--nodata", type=float, multiple=True, metavar="VALUE", help="A stored value that means missing."),
    flag("--storage-options", metavar="JSON", callback=_json_object, help="For the object store of a URL."),
    flag("--encoding", metavar="NAME", help="Of a CSV file. [default: detected]"),
    flag("--delimiter", metavar="CHAR", help="Of a CSV file. [default: detected]"),
    flag("--decimal", metavar="CHAR", help="The decimal mark of a CSV file. [default: detected]"),
    flag(
        "--header",
        metavar="LINE",
        callback=_number_or_text,
        help="The CSV line with the names, or true or false. [default: detected]",
    ),
)
WEIGHTS = Group(flag("--weights", metavar="COLUMN", help="The column or array that holds each row's weight."))
START = Group(
    flag(
        "--algorithm",
        type=click.Choice(["lloyd", "minibatch"]),
        default="lloyd",
        help="minibatch is quicker on many wide rows. Its --max-iter counts epochs, 5 by default.",
    ),
    flag(
        "--init",
        default="auto",
        metavar="NAME",
        help="otsu-pca-part, otsu-var-part, pca-part, var-part, maximin, first, k-means++, 'k-means||', "
        "forgy, macqueen (or random); or a file of starting centres; or a saved model, whose clusters keep "
        "their numbers. auto is the first of these, or above 4,096 columns the second.",
    ),
    flag(
        "--n-init",
        default=1,
        type=str,
        metavar="N",
        callback=_number_or_text,
        help="Runs of a random initialiser, of which the best is kept; or auto.",
    ),
    flag("--checkpoint", metavar="FOLDER", help="Save progress here; the same command resumes from it."),
)
METHOD = Group(
    flag(
        "--metric",
        type=click.Choice(["euclidean", "cosine"]),
        default="euclidean",
        help="Cosine ignores rows' lengths.",
    ),
    flag("--refine", is_flag=True, help="Split and merge clusters to leave a poor optimum."),
    flag("--thorough", is_flag=True, help="Refine, then also swap centres and move single rows."),
    flag("--sample-size", type=int, metavar="ROWS", help="Work on a sample first, then finish on all rows."),
    flag(
        "--balance",
        type=float,
        metavar="SHARE",
        help="Keep every cluster's size within this share of the mean.",
    ),
    flag("--max-iter", default=100, help="The most iterations."),
    flag("--tol", default=1e-6, help="Stop when an iteration lowers the SSE by at most this share."),
    flag("--n-bins", default=256, help="Bins for Otsu's threshold."),
    flag("--random-state", default=0, help="The seed of the random initialisers."),
)
RESOURCES = Group(
    flag(
        "--memory-limit",
        metavar="SIZE",
        help="For each process, such as 4GB. [default: a share of what there is]",
    ),
    flag(
        "--threads",
        "n_threads",
        type=int,
        metavar="N",
        help="For the work on this machine. [default: DASK_NUM_WORKERS, NUMBA_NUM_THREADS or all CPUs]",
    ),
    flag(
        "--scratch-dir",
        metavar="FOLDER",
        callback=lambda _, __, value: False if str(value).lower() == "false" else value,
        help="Where decoded rows spill, or false for nowhere. [default: the temporary folder]",
    ),
    flag(
        "--progress/--no-progress",
        default=None,
        callback=lambda _, __, value: "auto" if value is None else value,
        help="Show progress: a bar, or plain lines in a log. [default: in a terminal]",
    ),
)
ROW_OUTPUTS = Group(
    flag("--labels", metavar="OUT", help="Write a label for each row: .zarr, .parquet, .csv, .npy or .tif."),
    flag("--distance", is_flag=True, help="Add each row's distance from its centre to the labels."),
    flag("--n-nearest", type=int, metavar="N", help="Write each row's N best centres to the labels."),
    flag("--names", is_flag=True, help="Add the name of each row's cluster to the labels."),
    flag("--clusters", metavar="OUT", help="Write a folder of Parquet: each cluster's rows, nearest first."),
    flag("--features", is_flag=True, help="Add the features to the clusters."),
)
OVERWRITE = Group(flag("--overwrite", is_flag=True, help="Replace existing outputs."))
FITTING = Group(OVERWRITE, scale("none"), missing("raise"), WEIGHTS, START, METHOD, DATA, RESOURCES)


def open_input(path: str, given: Mapping[str, Any]) -> Dataset:
    """Open a command's input as the flags of `DATA` say. From here on, the command keeps to `--threads`."""
    from dkmeans.estimators.resources import threads_from
    from dkmeans.io.dataset import open_dataset
    from dkmeans.io.filters.conditions import parse_flag

    click.get_current_context().with_resource(threads_from(given))
    options = DATA.values(given)
    if options["variable"] and len(options["variable"]) == 1:
        (options["variable"],) = options["variable"]
    if options["columns"]:  # these need not be numeric, and the fit adds them
        converted = {*(given.get("categories") or ()), *(given.get("dates") or ())}
        options["columns"] = [name for name in options["columns"] if name not in converted]
    options["filters"] = list(map(parse_flag, options["filters"]))
    return open_dataset(path, **options | {"nodata": options["nodata"] or None})


def open_model(path: str, dataset: Dataset, given: Mapping[str, Any]) -> Predictor:
    """Load a model to apply to `dataset`, with the rule of `--missing` if that is given."""
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.model.file import load_model

    model = load_model(path, dataset._options_for(path))
    return Predictor.of(model.with_missing(given["missing"] or model.preparation.missing))


def fit_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `KMeans` that the flags set, except for K and those of `START`."""
    method = METHOD.values(given)
    if method.pop("thorough"):
        method["refine"] = "thorough"
    return method | RESOURCES.values(given) | {name: given[name] for name in ("scale", "missing")}
