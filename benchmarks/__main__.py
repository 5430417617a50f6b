"""Runs the benchmarks, prints their tables, and with --write puts them into the docs."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import click

from benchmarks import (
    balance,
    blas,
    cluster,
    components,
    data,
    embeddings,
    machine,
    memory,
    outputs,
    preparation,
    quality,
    reproduction,
    scaling,
    scheduler,
    serving,
    soak,
    sparse,
    speed,
    stores,
    threads,
    updates,
)
from benchmarks.harness import Bench, Unavailable
from benchmarks.pages import write_section

SECTIONS = {
    "versions": machine.versions,
    "embeddings": embeddings.default_fits,
    "large-k": embeddings.large_k,
    "growth": embeddings.growth,
    "many-clusters": embeddings.many_clusters,
    "many-clusters-stored": partial(embeddings.many_clusters, n_rows=10_000_000, against_all=False),
    "balance": balance.large,
    "balance-small": balance.small,
    "updates": updates.many_calls,
    "stable-numbers": updates.twice_the_rows,
    "files": embeddings.files,
    "serving": serving.serving,
    "write-clusters": outputs.clusters,
    "sparse": sparse.sparse,
    "small-vocabulary": sparse.small_vocabulary,
    "lloyd-real": partial(speed.lloyd, data.real_cases),
    "lloyd": partial(speed.lloyd, data.generated_cases),
    "tree": speed.tree,
    "whole-fit": speed.whole_fit,
    "preparation": preparation.preparation,
    "real-fields": components.real_fields,
    "components": components.variance,
    "large-field": components.large_field,
    "sparse-components": components.of_sparse_rows,
    "threads": threads.threads,
    "scaling": scaling.scaling,
    "memory": memory.memory,
    "beyond-memory": memory.beyond_memory,
    "stores": stores.stores,
    "cluster": cluster.cluster,
    "scheduler": scheduler.scheduler,
    "soak": soak.soak,
    "restarts": quality.restarts,
    "true-clusters": quality.true_clusters,
    "study": reproduction.study,
}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--toy", is_flag=True, help="Tiny data, only to see that the benchmarks work.")
@click.option("--write", is_flag=True, help="Replace the tables in docs/.")
@click.option(
    "--skip",
    multiple=True,
    metavar="NAME",
    help="Leave a contender, data set or type out of embeddings, lloyd, lloyd-real and threads, "
    "or a number of workers out of scheduler.",
)
@click.option(
    "--rounds", default=Bench.rounds, type=click.IntRange(1), help="Runs of each fit in threads and stores."
)
def main(sections: tuple[str, ...], toy: bool, write: bool, skip: tuple[str, ...], rounds: int) -> None:
    """Run SECTIONS, or all of them. Nothing else should run meanwhile."""
    if toy and write:
        raise click.UsageError("figures from --toy do not belong in the docs.")
    if skip and write:
        raise click.UsageError("tables with something left out do not belong in the docs.")
    click.echo(f"{machine.head()}\n")
    for name in sections or SECTIONS:
        try:
            with tempfile.TemporaryDirectory(prefix="dkmeans-benchmark-") as folder:
                text = SECTIONS[name](Bench(Path(folder), toy, write, skip, rounds))
        except Unavailable as cause:
            click.echo(f"## {name}\n\nNot run: {cause}.\n")
            continue
        if name != "versions":
            text += f"\n\n*{machine.hardware()}.*"
        click.echo(f"## {name}\n\n{text}\n")
        if write:
            write_section(name, text)
    if blas.were_tried():
        click.echo(blas.choices())


if __name__ == "__main__":
    main()
