"""Real processes that start at once, as they are forked from one that has dkmeans and its kernels."""

import os
from contextlib import contextmanager
from multiprocessing import forkserver
from pathlib import Path

import dask

from benchmarks.harness import warm_forks

_METHOD = "distributed.worker.multiprocessing-method"
# The environment in which the nanny of `dask worker` replaces a dead worker by such a process.
FORKING_NANNY = {
    "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD": "forkserver",
    "DASK_DISTRIBUTED__NANNY__PRELOAD": f"[{__name__!r}]",
}


def _context():
    context = warm_forks(__name__, "dask.dataframe", "zarr")
    forkserver.ensure_running()  # now, or Dask would choose what it imports
    return context


def dask_setup(nanny):
    _context()


@contextmanager
def forked_client(n_workers=2, threads_per_worker=1, **options):
    """Yield the client of a `LocalCluster`."""
    from distributed import Client

    _context()
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "timeout": 120}
    with (
        dask.config.set({_METHOD: "forkserver"}),
        Client(n_workers=n_workers, threads_per_worker=threads_per_worker, **options) as client,
    ):
        yield client


def run_script(text, folder):
    """Run Python's text in a folder, and fail with its output unless it ends well."""
    log = Path(f"{folder}.log")
    (process := _context().Process(target=_run, args=(text, folder, log))).start()
    try:
        process.join()
    finally:
        process.kill()
    assert process.exitcode == 0, log.read_text()


def _run(text, folder, log):
    with log.open("w") as file:
        for stream in 1, 2:
            os.dup2(file.fileno(), stream)
    os.chdir(folder)
    exec(compile(text, "<script>", "exec"), {"__name__": "__main__"})
