"""Looks at a cluster, and acts on it, while a fit runs."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from dkmeans.estimators.training import trained
from tests.cluster import faults
from tests.cluster.processes import wait_until


def is_clean(client):
    held = [*client.run(faults.stores).values(), *client.run(faults.scratch_files).values()]
    return not client.run_on_scheduler(faults.n_tasks) and not any(held)


def workers(client):
    return sorted(client.nthreads())


@contextmanager
def one_death(client, among=None):
    """Gives a function that sets a deadly fault. The first worker to reach the fault dies, and one must.

    A test cannot name that worker, since Dask may give all of a small collection to the other.
    """
    before = set(workers(client))
    with tempfile.TemporaryDirectory() as folder:
        (lot := Path(folder, "lot")).touch()
        yield lambda fault, *arguments, **named: client.run(fault, lot, *arguments, workers=among, **named)
        assert not lot.exists(), "no worker reached the fault"
    wait_until(lambda: len(before - set(workers(client))) == 1)


def once(phase, action, iteration=None):
    """A progress callback that acts at the end of the first such pass."""
    pending = [action]

    def listen(event):
        if pending and (event.phase, event.iteration, event.fraction) == (phase, iteration, 1):
            pending.pop()()

    return listen


def times_read(case, **arguments):
    with trained(case.zarr, None, "KMeans", vars(case.model(**arguments))) as ((model,), data):
        assert model.fingerprint == case.local.fingerprint_
        return data.rows.bytes_read / case.x.nbytes
