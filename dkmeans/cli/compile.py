"""The command `dkmeans compile`."""

from __future__ import annotations

import gc
import multiprocessing
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import click

from dkmeans.cli.reporting import reported
from dkmeans.errors import DkmeansWarning

_MOST_PROCESSES = 6  # each takes memory, and more would mostly compile the same kernels at the same time
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Numba makes millions, and keeps most


@click.command("compile", short_help="Compile all kernels now, so that no fit has to.")
@reported
def compile_kernels() -> None:
    """Compile every kernel that a fit or a model may need, for this kind of CPU.

    They go to the folder that NUMBA_CACHE_DIR names, or else beside the package, or else among the user's
    caches. Run it when an image is built, or once for a folder that a cluster's workers share.
    """
    from dkmeans.kernels.code_files import folders, writable_folder

    folder = writable_folder()
    if folder != folders()[0]:
        message = f"{folders()[0]} cannot be written, so new kernels go where only this user looks for them."
        warnings.warn(message, DkmeansWarning, stacklevel=1)
    click.echo("Compiling kernels. The first time, this takes some minutes of CPU time.", err=True)
    try:
        _run_small_fits(folder)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("The kernels that are done are kept.")
        raise
    click.echo(f"The kernels are in {folder}")


def _run_small_fits(folder: Path) -> None:
    """Share the fits among processes, as Numba compiles on one thread in each."""
    from dask.system import CPU_COUNT

    from dkmeans.cli.small_fits import JOBS

    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(
        min(CPU_COUNT, _MOST_PROCESSES),
        multiprocessing.get_context("spawn"),
        signal.signal,
        (signal.SIGINT, signal.SIG_IGN),
    ) as pool:
        try:
            jobs = [pool.submit(_run, name, folder) for name in JOBS]
            for count, job in enumerate(as_completed(jobs), 1):
                click.echo(f"{count} of {len(jobs)}: {job.result()}", err=True)
        except BaseException:  # the pool would first finish its jobs
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def _run(name: str, folder: Path) -> str:
    from dkmeans.cli.small_fits import run
    from dkmeans.kernels.code_files import require

    require(folder)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    run(name)
    return name
