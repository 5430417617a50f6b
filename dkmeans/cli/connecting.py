"""The flags that join or start a cluster."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from dkmeans.cli.options import Group, flag
from dkmeans.dask_internals import reset_connect_timeout
from dkmeans.errors import ClusterError

_FILE = click.Path(exists=True, dir_okay=False)
_CONNECT_SECONDS = 10
# A terminal interrupts the workers too, and each would print a traceback. The client stops them.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"

CLUSTER = Group(
    flag(
        "--scheduler", metavar="ADDRESS", help="Join this Dask scheduler. [default: DASK_SCHEDULER_ADDRESS]"
    ),
    flag("--scheduler-file", type=_FILE, help="Join the scheduler that wrote this file."),
    flag("--workers", type=click.IntRange(min=1), metavar="N", help="Start so many worker processes here."),
    flag("--tls-ca-file", type=_FILE, help="The cluster's certificate authority, for a tls:// scheduler."),
    flag("--tls-cert", type=_FILE, help="This client's certificate."),
    flag("--tls-key", type=_FILE, help="This client's private key."),
)


@contextmanager
def connected(given: Mapping[str, Any]) -> Iterator[None]:
    """Make a client the active one, if the flags or the environment ask for a cluster."""
    address, file, n_workers = given["scheduler"], given["scheduler_file"], given["workers"]
    if sum(map(bool, (address, file, n_workers))) > 1:
        raise click.UsageError("give only one of --scheduler, --scheduler-file and --workers.")
    if not (address or file or n_workers or (address := os.environ.get("DASK_SCHEDULER_ADDRESS"))):
        yield
        return
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # what goes wrong comes back as an error
    with ExitStack() as stack:
        if n_workers:
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=max(1, (given["n_threads"] or CPU_COUNT) // n_workers),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_CTRL_C],
            )
            address = stack.enter_context(cluster)
        elif address and "://" not in address and given["tls_ca_file"]:
            address = f"tls://{address}"
        try:
            # A default client that fails to connect stays the default.
            client = Client(
                address,
                scheduler_file=file,
                security=_security(given),
                timeout=_timeout(),
                set_as_default=False,
            )
        except Exception as error:
            cause = (str(error.__cause__ or "") or str(error) or "no answer").rstrip(".")
            raise ClusterError(
                f"cannot connect to the Dask scheduler {f'of {file}' if file else f'at {address}'}: {cause}. "
                "Check that it is running and reachable; a tls:// one needs --tls-ca-file, --tls-cert and "
                "--tls-key."
            ) from error
        reset_connect_timeout(client)  # a scheduler that has answered may later be busy
        stack.callback(client.close, timeout=_CONNECT_SECONDS)
        with client.as_current(), dask.config.set(scheduler=client):
            yield


def _timeout() -> Any:
    """Return how long to wait for the scheduler: the user's own setting, or else a short time.

    The setting comes from the environment or Dask's files. Dask's default is long to wait for a typo.
    """
    import dask

    chosen = dask.config.collect(dask.config.paths)
    return dask.config.get("distributed.comm.timeouts.connect", _CONNECT_SECONDS, config=chosen)


def _security(given: Mapping[str, Any]) -> Any:
    from distributed import Security

    files = {
        "tls_ca_file": given["tls_ca_file"],
        "tls_client_cert": given["tls_cert"],
        "tls_client_key": given["tls_key"],
    }
    files = {name: path for name, path in files.items() if path}
    return Security(require_encryption=True, **files) if files else None
