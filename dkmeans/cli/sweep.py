"""The command `dkmeans sweep`."""

from __future__ import annotations

from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.outputs import check_model_size, check_outputs
from dkmeans.cli.preparing import PREPARE
from dkmeans.cli.reporting import reported
from dkmeans.cli.starts import estimator_arguments


def _ks(_: click.Context, __: click.Parameter, text: str) -> list[int]:
    """Parse the values of K from numbers and ranges such as 2:20 or 10:100:10, with commas between."""
    ks: list[int] = []
    try:
        for item in text.split(","):
            first, *rest = map(int, item.split(":"))
            last, step = [*rest, 1][:2] if rest else (first, 1)
            if len(rest) > 2 or step < 1 or not first <= last <= first + 100_000:
                raise ValueError(item)
            ks += range(first, last + 1, step)
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a range such as 2:20 or 10:100:10, or a list such as 4,8,16."
        ) from None
    return ks


@click.command(short_help="Fit and score many K, and suggest one.")
@click.argument("path", metavar="INPUT")
@click.option(
    "-k",
    "--n-clusters",
    "ks",
    metavar="KS",
    default="2:20",
    show_default=True,
    callback=_ks,
    help="FIRST:LAST[:STEP] with both ends included, or a list such as 4,8,16.",
)
@click.option("--model", metavar="FILE", help="Save the model of the suggested K.")
@click.option("--csv", metavar="FILE", help="Write the table as CSV.")
@PREPARE
@options.FITTING
@CLUSTER
@reported
def sweep(path: str, ks: list[int], **given: Any) -> None:
    """Fit INPUT for many K in shared passes, score each, and suggest one.

    A + after the iterations marks a fit that stopped at --max-iter.
    """
    from dkmeans.analysis.sweep import sweep
    from dkmeans.io.locations.files import write_atomic
    from dkmeans.model.file import save_model

    dataset = options.open_input(path, given)
    check_outputs(dataset, given)
    arguments = estimator_arguments(given, dataset)
    check_model_size(dataset, given, arguments | {"n_clusters": max(ks)})
    with connected(given):
        result = sweep(dataset, ks, sample_weight=given["weights"], **arguments)
    click.echo(str(result))
    if out := given["model"]:
        model = result.models[result.suggested_k]._current_model()
        save_model(model, out, dataset._options_for(out), given["overwrite"])
    if out := given["csv"]:
        table = result.table.to_csv().encode()
        write_atomic(out, table, storage_options=dataset._options_for(out), overwrite=given["overwrite"])
