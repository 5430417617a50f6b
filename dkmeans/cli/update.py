"""The command `dkmeans update`."""

from __future__ import annotations

import json
from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.fit import as_object, write_rest
from dkmeans.cli.outputs import check_added_columns, check_outputs
from dkmeans.cli.reporting import reported


@click.command(short_help="Take new rows into a saved model.")
@click.argument("model_path", metavar="MODEL")
@click.argument("path", metavar="INPUT")
@click.option(
    "--model",
    metavar="NEW",
    required=True,
    help="Save the updated model: .npz, or else JSON. With --overwrite it may be MODEL itself.",
)
@click.option("--forget", default=0.0, metavar="SHARE", help="The share of the old rows' weight to drop.")
@click.option("--add", default=0, metavar="N", help="More clusters, where the new rows fit worst.")
@click.option("--max-iter", type=int, help="The most iterations. [default: as in MODEL]")
@options.ROW_OUTPUTS
@options.keep("Columns to carry over to the labels and clusters.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@options.OVERWRITE
@options.missing(None)
@options.WEIGHTS
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def update(model_path: str, path: str, **given: Any) -> None:
    """Take the rows of INPUT into MODEL, without its old rows. Clusters keep their numbers.

    Named columns are matched by name. The new model is written last, and in one step.
    """
    check_added_columns(given)
    from dkmeans.estimators.updating import updated
    from dkmeans.explain.summary import summary
    from dkmeans.io.locations.location import display
    from dkmeans.model.file import load_model, save_model

    out = given["model"]
    try:
        dataset = options.open_input(path, given)
        old = load_model(model_path, dataset._options_for(model_path))
        old = old.with_missing(given["missing"] or old.preparation.missing)
        most = len(old.centers) + old.room + max(given["add"], 0)
        writers = check_outputs(
            dataset, given, [model_path], old.preparation, n_clusters=most, replaces_model=True
        )
        arguments = old.settings.arguments() | options.RESOURCES.values(given)
        if given["max_iter"] is not None:
            arguments["max_iter"] = given["max_iter"]
        how = old.settings.estimator, arguments, given["forget"], given["add"]
        with connected(given):
            with updated(old, dataset, given["weights"], *how) as ((model,), _):
                pass
            write_rest(model, dataset, writers, given)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Nothing was written to {display(out)}, so run the same update again.")
        raise
    save_model(model, out, dataset._options_for(out), given["overwrite"])
    click.echo(json.dumps(as_object(model)) if given["as_json"] else summary(model))
