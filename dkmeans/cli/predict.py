"""dkmeans predict"""

from __future__ import annotations

from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import check_outputs
from dkmeans.cli.reporting import reported


@click.command(short_help="Label rows with a saved model.")
@click.argument("model_path", metavar="MODEL")
@click.argument("path", metavar="INPUT")
@click.option("--labels", metavar="OUT", required=True, help="Where to write: .zarr, .parquet, .csv or .npy.")
@options.LABELS
@options.OVERWRITE
@options.missing(None)
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def predict(model_path: str, path: str, **given: Any) -> None:
    """Label each row of INPUT with its cluster in MODEL. Named columns are matched by name."""
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.estimators.resources import resources_from
    from dkmeans.io.location import display
    from dkmeans.model.file import load_model

    dataset, out = options.open_input(path, given), given["labels"]
    model = load_model(model_path, dataset._options_for(model_path))
    if (writer := check_outputs(dataset, given, [model_path])) is None:
        raise click.UsageError("--labels needs a path.")
    predictor = Predictor.of(model.with_missing(given["missing"] or model.preparation.missing))
    with connected(given), resources_from(given) as resources:
        n_rows, n_skipped = predictor.write(dataset, writer, resources)
    skipped = f", {n_skipped:,} of them -1 for rows skipped as missing" if n_skipped else ""
    click.echo(f"Wrote {n_rows:,} labels to {display(out)}{skipped}.")
