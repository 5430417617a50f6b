"""The command `dkmeans predict`."""

from __future__ import annotations

from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import check_added_columns, check_outputs
from dkmeans.cli.reporting import reported


@click.command(short_help="Label rows with a saved model.")
@click.argument("model_path", metavar="MODEL")
@click.argument("path", metavar="INPUT")
@options.ROW_OUTPUTS
@options.keep("Columns to carry over to the labels and clusters.")
@options.OVERWRITE
@options.missing(None)
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def predict(model_path: str, path: str, **given: Any) -> None:
    """Label each row of INPUT with its cluster in MODEL. Named columns are matched by name."""
    if not (given["labels"] or given["clusters"]):
        raise click.UsageError("say where to write, with --labels or --clusters.")
    check_added_columns(given)
    from dkmeans.estimators.resources import resources_from
    from dkmeans.io.locations.location import display

    dataset = options.open_input(path, given)
    predictor = options.open_model(model_path, dataset, given)
    k, lines = len(predictor.labeller.centers), []
    writers = check_outputs(dataset, given, [model_path], predictor.preparation, n_clusters=k)
    with connected(given), resources_from(given) as resources:
        if writers.labels:
            n_rows, n_skipped = predictor.write(dataset, writers.labels, resources)
            skipped = f", {n_skipped:,} of them -1 for rows skipped as missing" if n_skipped else ""
            lines.append(f"Wrote {n_rows:,} labels to {display(given['labels'])}{skipped}.")
        if writers.clusters:
            n_rows, n_skipped = predictor.write_clusters(dataset, writers.clusters, resources)
            skipped = f", {n_skipped:,} of them under cluster=-1, skipped as missing" if n_skipped else ""
            lines.append(f"Wrote {n_rows:,} rows by cluster to {display(given['clusters'])}{skipped}.")
    click.echo("\n".join(lines))
