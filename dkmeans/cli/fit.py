"""The command `dkmeans fit`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import Writers, check_added_columns, check_model_size, check_outputs, open_clusters
from dkmeans.cli.preparing import PREPARE
from dkmeans.cli.reporting import reported
from dkmeans.cli.starts import estimator_arguments, is_typed

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset
    from dkmeans.model.fitted import Model


@click.command(short_help="Cluster the rows of a file or store.")
@click.argument("path", metavar="INPUT")
@click.option("-k", "--n-clusters", default=8, show_default=True, help="The number of clusters.")
@click.option("--model", metavar="FILE", help="Save the model: .npz, or else JSON.")
@click.option("--centers", metavar="OUT", help="Write the centres alone: .npy, .csv or .parquet.")
@options.ROW_OUTPUTS
@click.option("--report", metavar="FILE", help="Write a self-contained HTML page with pictures.")
@options.keep("Columns to carry over to the labels and clusters, and to show of typical rows in the report.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@PREPARE
@options.FITTING
@CLUSTER
@reported
def fit(path: str, **given: Any) -> None:
    """Cluster the rows of INPUT: a path, folder, glob or URL.

    It reads Parquet, CSV, JSON Lines, Arrow, Delta, Lance, Hugging Face folders, .npy, .npz, .fvecs, .fbin,
    Zarr, HDF5, netCDF and GeoTIFF.
    """
    check_added_columns(given)
    from dkmeans.estimators.training import trained
    from dkmeans.explain.summary import summary
    from dkmeans.io.dataset import open_dataset
    from dkmeans.io.outputs.centers import save_centers
    from dkmeans.model.file import save_model
    from dkmeans.model.fitted import Model
    from dkmeans.model.settings import ALGORITHMS

    dataset = options.open_input(path, given)
    kept = set(dataset._kept_names(given["keep"])) - {*(given["categories"] or ()), *(given["dates"] or ())}
    if not given["prepare"] and (meant := kept & dataset.left_out.keys()):  # needs no warning
        dataset = open_dataset(dataset, exclude=meant)
    arguments = {"n_clusters": given["n_clusters"]} | estimator_arguments(given, dataset)
    if isinstance(start := arguments["init"], Model) and not is_typed("n_clusters"):
        arguments["n_clusters"] = len(start.centers)
    check_model_size(dataset, given, arguments)
    writers = check_outputs(dataset, given, n_clusters=arguments["n_clusters"])
    if given["report"]:
        import_module("dkmeans.explain.figures")  # says what to install if matplotlib is missing
    model = None
    try:
        with connected(given):
            fitting = trained(dataset, given["weights"], ALGORITHMS[given["algorithm"]], arguments)
            with fitting as ((model,), _):
                if out := given["model"]:  # first, so that no later fault loses the fit
                    save_model(model, out, dataset._options_for(out), given["overwrite"])
                if out := given["centers"]:
                    save_centers(
                        model.centers, model.column_names, out, dataset._options_for(out), given["overwrite"]
                    )
            if given["features"] and (arguments["prepare"] or dataset._field):  # only now are those known
                writers = writers._replace(clusters=open_clusters(dataset, given, (), model.preparation))
            write_rest(model, dataset, writers, given)
    except KeyboardInterrupt as interrupt:
        if model is not None and given["checkpoint"]:  # some outputs may be there already
            interrupt.add_note("Only the outputs are left: run the same fit again with --overwrite.")
        raise
    click.echo(json.dumps(as_object(model)) if given["as_json"] else summary(model))


def as_object(model: Model) -> dict[str, Any]:
    """Return what `--json` prints of a model."""
    solution = model.solution
    return {
        "n_rows": model.n_rows,
        "n_skipped": model.n_skipped,
        "n_features": model.n_columns,
        "n_clusters": len(solution.centers),
        "inertia": solution.inertia,
        "initial_inertia": solution.initial_inertia,
        "n_iter": len(solution.history),
        "converged": solution.converged,
        "n_passes": model.n_passes,
        "fingerprint": model.fingerprint,
        "columns": model.preparation.columns and model.column_names,
        "names": model.names,
        "counts": solution.counts.tolist(),
        "weights": solution.weights.tolist(),
        "centers": model.centers.tolist(),
        **({} if solution.offsets is None else {"offsets": solution.offsets.tolist()}),
    }


def write_rest(model: Model, dataset: Dataset, writers: Writers, given: Mapping[str, Any]) -> None:
    """Write the report, the labels and the clusters.

    These read the rows again, with any kept columns, once the fit has freed its memory.
    """
    from dkmeans.estimators.describing import write_report
    from dkmeans.estimators.predictor import Predictor
    from dkmeans.estimators.resources import resources_from
    from dkmeans.io.dataset import open_dataset

    predictor, rows = Predictor.of(model), open_dataset(dataset, exclude=given["weights"])
    if out := given.get("report"):
        asked = {name: given[name] for name in ("weights", "keep", "overwrite")}
        with resources_from(given) as resources:
            write_report(model, dataset, out, resources=resources, **asked)
    if any(writers):
        with resources_from(given) as resources:
            if writers.labels:
                predictor.write(rows, writers.labels, resources)
            if writers.clusters:
                predictor.write_clusters(rows, writers.clusters, resources)
