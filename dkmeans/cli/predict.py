"""dkmeans predict"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.reporting import reported

if TYPE_CHECKING:
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.io.dataset import Dataset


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
    from dkmeans.io.labels import check_output
    from dkmeans.io.location import display
    from dkmeans.model.file import load_model

    dataset, out = options.open_input(path, given), given["labels"]
    model = load_model(model_path, dataset._options_for(model_path))
    inputs = [model_path, *dataset._paths]
    check_output(out, overwrite=given["overwrite"], inputs=inputs, storage_options=dataset._options_for(out))
    predictor = model.with_missing(given["missing"] or model.preparation.missing).predictor()
    with connected(given):
        n_rows, n_skipped = write_labels(predictor, dataset, given)
    skipped = f", {n_skipped:,} of them -1 for rows skipped as missing" if n_skipped else ""
    click.echo(f"Wrote {n_rows:,} labels to {display(out)}{skipped}.")


def write_labels(predictor: Predictor, dataset: Dataset, given: Mapping[str, Any]) -> tuple[int, int]:
    from dkmeans.estimators.resources import resources_from

    what = {"distance": given["distance"], "keep": given["keep"] or (), "overwrite": given["overwrite"]}
    with resources_from(given) as resources:
        return predictor.write(dataset, given["labels"], resources, storage_options=None, **what)
