"""The command `dkmeans inspect`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import click

from dkmeans.cli import options
from dkmeans.cli.connecting import CLUSTER, connected
from dkmeans.cli.fit import as_object
from dkmeans.cli.reporting import reported

_ONLY_THE_START = (
    "These rules are where the fit started, and not its final clusters: predict may give a row another one. "
    "For rules that are the model, fit a DivisiveClustering."
)


@click.command(short_help="Show what a fit would read, or what a model holds.")
@click.argument("path", metavar="INPUT|MODEL")
@click.option(
    "-k",
    "--n-clusters",
    type=click.IntRange(min=1),
    default=8,
    show_default=True,
    help="The K to plan memory for.",
)
@click.option("--tree", is_flag=True, help="Print a model's tree as rules.")
@click.option("--json", "as_json", is_flag=True, help="Print a model as `fit --json` does.")
@options.WEIGHTS
@options.DATA
@options.RESOURCES
@CLUSTER
@reported
def inspect(path: str, **given: Any) -> None:
    """Show the columns of INPUT that would be used or left out, and the memory plan; or summarise a MODEL."""
    from dkmeans.model.file import is_model

    if is_model(path, given["storage_options"]):
        click.echo(_describe_model(path, given))
    elif given["tree"] or given["as_json"]:
        raise click.UsageError("--tree and --json are for a model file.")
    else:
        with connected(given):
            click.echo(_describe_data(path, given))


def _describe_model(path: str, given: Mapping[str, Any]) -> str:
    from dkmeans.errors import InputError
    from dkmeans.explain.rules import rules_text
    from dkmeans.explain.summary import summary
    from dkmeans.model.file import load_model
    from dkmeans.model.settings import DIVISIVE_CLUSTERING

    model = load_model(path, given["storage_options"])
    if not given["tree"]:
        return json.dumps(as_object(model)) if given["as_json"] else summary(model)
    if model.tree is None:
        raise InputError("this model has no tree. Only a divisive --init without --sample-size keeps one.")
    if model.settings.estimator != DIVISIVE_CLUSTERING:
        click.echo(_ONLY_THE_START, err=True)
    return rules_text(model.tree)


def _describe_data(path: str, given: Mapping[str, Any]) -> str:
    import numpy as np

    from dkmeans.algorithms.automatic import resolved
    from dkmeans.csr import VALUE_BYTES
    from dkmeans.engine.scan_setup import ScanSetup
    from dkmeans.errors import size_text
    from dkmeans.estimators.resources import resources_from
    from dkmeans.estimators.training import needs_of
    from dkmeans.explain.text import table
    from dkmeans.model.settings import KMEANS, Settings

    dataset, k = options.open_input(path, given), given["n_clusters"]
    setup = ScanSetup.of(dataset, k, weights=given["weights"])
    source = setup.source
    needs = needs_of(resolved(Settings(KMEANS, k, "auto"), source.n_features), [k], source)
    with resources_from({**given, "progress": False}) as resources:
        plan = setup.plan(needs, resources)
    n_processes = 1 if setup.directory is None else len(setup.directory.workers())
    row_bytes, kind = source.n_features * np.dtype(source.dtype).itemsize, str(np.dtype(source.dtype))
    if source.row_values is not None:
        row_bytes, kind = round(VALUE_BYTES * source.row_values) + 8, "sparse float64"
    row_bytes += 8 * source.weighted
    size = sum(part.n_bytes for part in source.parts) if source.n_rows is None else source.n_rows * row_bytes
    if size * (1 + needs.row_bytes / row_bytes) <= plan.cache_bytes * n_processes:
        fate = "stay in memory between passes"
    else:
        fate = "are read again for each pass" if resources.scratch_dir is False else "spill to a scratch file"
    facts = [
        *dataset._facts(),
        ("decoded", f"{'about ' * (source.n_rows is None)}{size_text(size)} of {kind}"),
        (
            "memory limit",
            size_text(plan.limit) + (f" on each of {n_processes} workers" if setup.directory else ""),
        ),
        ("threads", f"{plan.threads}, on blocks of up to {plan.read.block_rows:,} rows"),
        ("cache", f"{size_text(plan.cache_bytes)}, so with K={k} the rows {fate}"),
    ]
    return table(facts, 2)
