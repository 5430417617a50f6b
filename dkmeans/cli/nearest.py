"""The command `dkmeans nearest`."""

from __future__ import annotations

from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import check_outputs
from dkmeans.cli.reporting import reported


@click.command(short_help="Show each cluster's most typical rows.")
@click.argument("model_path", metavar="MODEL")
@click.argument("path", metavar="INPUT")
@click.option("-n", "n", default=5, show_default=True, help="The rows to show of each cluster.")
@click.option("--farthest", is_flag=True, help="Show the least typical rows instead.")
@click.option("--sample", is_flag=True, help="Show a random sample of each cluster instead.")
@click.option("--random-state", type=click.IntRange(0), help="The seed of --sample. [default: 0]")
@options.keep("Columns to show, such as a title or the text.")
@click.option("--csv", metavar="FILE", help="Write the table as CSV, with nothing cut short.")
@options.OVERWRITE
@options.missing(None)
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def nearest(model_path: str, path: str, **given: Any) -> None:
    """Show the rows of INPUT that lie nearest to each centre of MODEL. Rows count from 0."""
    if given["sample"] and given["farthest"]:
        raise click.UsageError("choose one of --sample and --farthest.")
    if given["random_state"] is not None and not given["sample"]:
        raise click.UsageError("--random-state needs --sample.")
    from dkmeans.errors import InputError
    from dkmeans.estimators.resources import resources_from
    from dkmeans.explain.examples import examples_text
    from dkmeans.io.locations.files import replacing
    from dkmeans.io.outputs.labels.csv_file import fits_a_cell, save_csv

    dataset, keep, out = options.open_input(path, given), given["keep"] or (), given["csv"]
    predictor = options.open_model(model_path, dataset, given)
    check_outputs(dataset, given, [model_path])
    for column in (out and dataset._kept_source(keep).kept_schema) or ():
        if not fits_a_cell(column.type):
            raise InputError(
                f"a cell of --csv cannot hold column {column.name!r}, of type {column.type}. "
                "Leave it out of --keep."
            )
    with connected(given), resources_from(given) as resources:
        seed = (given["random_state"] or 0) if given["sample"] else None
        found = predictor.nearest(dataset, given["n"], keep, given["farthest"], resources, seed)
    if out:
        with replacing(out, dataset._options_for(out), overwrite=given["overwrite"]) as file:
            save_csv(found, file)
    click.echo(examples_text(found))
