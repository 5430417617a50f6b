"""Looks at a cluster, and acts on it, while a fit runs."""

from dkmeans.estimators.training import trained
from tests.cluster import faults


def is_clean(client):
    held = [*client.run(faults.stores).values(), *client.run(faults.scratch_files).values()]
    return not client.run_on_scheduler(faults.n_tasks) and not any(held)


def workers(client):
    return sorted(client.nthreads())


def once(phase, action, iteration=None):
    """A progress callback that acts at the end of the first such pass."""
    pending = [action]

    def listen(event):
        if pending and (event.phase, event.iteration, event.fraction) == (phase, iteration, 1):
            pending.pop()()

    return listen


def times_read(case, **arguments):
    with trained(case.zarr, None, vars(case.model(**arguments))) as ((model,), data):
        assert model.fingerprint == case.local.fingerprint_
        return data.rows.bytes_read / case.x.nbytes
