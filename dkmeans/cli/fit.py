"""dkmeans fit"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import check_model_size, check_outputs
from dkmeans.cli.reporting import reported
from dkmeans.cli.starts import estimator_arguments

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset
    from dkmeans.model.fitted import Model


@click.command(short_help="Cluster the rows of a file or store.")
@click.argument("path", metavar="INPUT")
@click.option("-k", "--n-clusters", default=8, show_default=True, help="The number of clusters.")
@click.option("--model", metavar="FILE", help="Save the model: .npz, or else JSON.")
@click.option("--labels", metavar="OUT", help="Write a label for each row: .zarr, .parquet, .csv or .npy.")
@options.LABELS
@click.option("--report", metavar="FILE", help="Write a self-contained HTML page with pictures.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@options.FITTING
@CLUSTER
@reported
def fit(path: str, **given: Any) -> None:
    """Cluster the rows of INPUT: a Parquet, Zarr, CSV or .npy path, folder, glob or URL."""
    if not given["labels"] and (given["distance"] or given["keep"]):
        raise click.UsageError("--distance and --keep add columns to the labels, so they need --labels.")
    from dkmeans.display.summary import summary
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.estimators.resources import resources_from
    from dkmeans.estimators.training import trained
    from dkmeans.io.files import write_atomic
    from dkmeans.model.file import save_model

    dataset = options.open_input(path, given)
    arguments = {"n_clusters": given["n_clusters"]} | estimator_arguments(given, dataset)
    check_model_size(dataset, given, arguments)
    writer = check_outputs(dataset, given)
    if given["report"]:
        from dkmeans.display.report import render  # says what to install if matplotlib is missing
    with connected(given):
        with trained(dataset, given["weights"], arguments) as ((model,), data):
            if given["model"]:  # first, so that no later fault loses the fit
                save_model(model, given["model"], dataset._options_for(given["model"]))
            if given["report"]:
                page = render(model, data).encode()
                write_atomic(given["report"], page, storage_options=dataset._options_for(given["report"]))
        if writer:
            features = dataset if given["weights"] is None else _without(dataset, given["weights"])
            try:
                with resources_from(given) as resources:
                    Predictor.of(model).write(features, writer, resources)
            except KeyboardInterrupt as interrupt:
                if given["checkpoint"]:
                    interrupt.add_note("Only the labels are left: run the same fit again with --overwrite.")
                raise
    click.echo(json.dumps(as_object(model)) if given["as_json"] else summary(model))


def as_object(model: Model) -> dict[str, Any]:
    solution = model.solution
    return {
        "n_rows": model.n_rows,
        "n_skipped": model.n_skipped,
        "n_features": solution.centers.shape[1],
        "n_clusters": len(solution.centers),
        "inertia": solution.inertia,
        "initial_inertia": solution.initial_inertia,
        "n_iter": len(solution.history),
        "converged": solution.converged,
        "n_passes": model.n_passes,
        "fingerprint": model.fingerprint,
        "columns": model.preparation.columns,
        "counts": solution.counts.tolist(),
        "weights": solution.weights.tolist(),
        "centers": model.centers.tolist(),
    }


def _without(dataset: Dataset, column: str) -> Dataset:
    from dkmeans.io.dataset import open_dataset

    return open_dataset(dataset, exclude=column)
