"""The command line: arguments in, text out. Heavy modules load only once a command runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from dkmeans._version import __version__
from dkmeans.cli.compare import compare
from dkmeans.cli.compile import compile_kernels
from dkmeans.cli.fit import fit
from dkmeans.cli.inspect import inspect
from dkmeans.cli.nearest import nearest
from dkmeans.cli.predict import predict
from dkmeans.cli.sweep import sweep
from dkmeans.cli.update import update


class _Commands(click.Group):
    """The commands, with advice for a pattern of files that the shell has expanded."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            if not error.message.startswith("Got unexpected extra argument"):
                raise
            advice = "To read several files as one, give their folder, or a pattern in quotes: 'days/*.nc'."
            raise click.UsageError(f"{error.message}\n{advice}", error.ctx) from None


@click.group(
    cls=_Commands,
    commands=[fit, update, predict, nearest, inspect, sweep, compare, compile_kernels],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Example: dkmeans fit events.parquet -k 32 --scale minmax --model model.json --labels out.parquet",
)
@click.version_option(__version__, prog_name="dkmeans")
def _dkmeans() -> None:
    """Deterministic k-means for data larger than memory: tables, arrays, embeddings and rasters."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command line, by default the process's own, and exit with its status."""
    _dkmeans.main(arguments, prog_name="dkmeans")
