"""The command `dkmeans compare`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.reporting import reported


def _bins(_: click.Context, __: click.Parameter, text: str) -> list[int]:
    try:
        return [] if text in ("", "none") else [int(item) for item in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list such as 64,256, or none.") from None


def _tolerance(_: click.Context, __: click.Parameter, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@click.command(short_help="Compare the initialisers, as the paper does.")
@click.argument("paths", metavar="INPUT...", nargs=-1, required=True)
@click.option("-k", "--n-clusters", type=int, help="The number of clusters.")
@click.option("--class-column", metavar="NAME", help="Take K from this column's distinct values instead.")
@click.option("--runs", default=100, show_default=True, help="Runs of each random method.")
@click.option(
    "--methods", multiple=True, callback=options.names, metavar="A,B", help="[default: the paper's eight]"
)
@click.option(
    "--bins",
    default="64,128,256,512,1024",
    show_default=True,
    callback=_bins,
    metavar="A,B",
    help="Run the Otsu methods again with these numbers of bins, or none.",
)
@click.option(
    "--tolerance",
    default="0.001",
    show_default=True,
    callback=_tolerance,
    metavar="SHARE",
    help="Figures this close count as the same; or integers, to compare them rounded.",
)
@click.option("--csv", metavar="FOLDER", help="Write the tables as CSV files.")
@options.OVERWRITE
@options.scale("minmax")
@options.missing("raise")
@options.WEIGHTS
@options.METHOD
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def compare(paths: Sequence[str], **given: Any) -> None:
    """Run Celebi and Kingravi's experiment on each INPUT: initial SSE, final SSE, iterations and CPU time."""
    from dkmeans.analysis.compare import PAPER_METHODS, compare
    from dkmeans.analysis.study import csv_paths

    datasets, folder = [options.open_input(path, given) for path in paths], given["csv"]
    if folder:
        storage = datasets[0]._options_for(folder)
        csv_paths(folder, given["overwrite"], datasets, storage)
    arguments = {name: given[name] for name in ("n_clusters", "class_column", "runs", "bins", "tolerance")}
    arguments |= options.fit_arguments(given) | {"methods": given["methods"] or PAPER_METHODS}
    with connected(given):
        study = compare(datasets, sample_weight=given["weights"], **arguments)
    if folder:
        study.to_csv(folder, overwrite=given["overwrite"], storage_options=storage)
    click.echo(str(study))
