"""Decides where Dask computes: on the active client if waiting for it cannot hang, and else on threads."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans import dask_internals
from dkmeans.errors import ClusterError, InputError, warn

if TYPE_CHECKING:
    from distributed import Client, Worker

# Readers open pools far below the estimator that was given `n_threads`, so it is not handed down to each.
_n_threads: ContextVar[int | None] = ContextVar("n_threads", default=None)


@contextmanager
def using_threads(n_threads: int | None) -> Iterator[None]:
    """Make `local_threads` return this number within the context. None changes nothing."""
    token = _n_threads.set(n_threads or _n_threads.get())
    try:
        yield
    finally:
        _n_threads.reset(token)


def local_threads() -> int:
    """Return how many threads to use in this process, which may be more than it has cores.

    The first of these decides: `using_threads`, Dask's settings, the worker whose task this is,
    NUMBA_NUM_THREADS and the CPUs. OMP_NUM_THREADS does not count, as Dask sets it to 1 for BLAS's sake.
    """
    if asked := _n_threads.get():
        return asked
    import dask.system

    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    if configured := dask.config.get("num_workers", None):
        return int(configured)
    if worker := current_worker():
        return dask_internals.worker_threads(worker)
    return _numba_threads() or dask.system.CPU_COUNT


def _numba_threads() -> int | None:
    """Return NUMBA_NUM_THREADS if it is set, as it is in joblib's workers."""
    if not (text := os.environ.get("NUMBA_NUM_THREADS", "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise InputError(
            f"NUMBA_NUM_THREADS must be a whole number of at least 1, not {text!r}. Change or unset it, or "
            "give n_threads= (--threads)."
        )
    return int(text)


def current_worker() -> Worker | None:
    """Return the worker whose task this thread runs, if any."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError, AttributeError):
            return distributed.get_worker()
    return None


def active_client(*collections: Any) -> Client | None:
    """Return the client to compute on, or None to compute on local threads.

    It is None also in a task on a worker, since tasks that wait for tasks can take up all the threads there
    are.

    A task does use the cluster once it has given up its thread, as `worker_client` does. It is made to if any
    of `collections` lies on the cluster.
    """
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client, in_task = _chosen_client(), current_worker() is not None
    has_seceded = in_task and dask_internals.has_seceded()
    is_usable = client is not None and can_wait_for(client)
    if is_usable and (has_seceded or not (in_task or dask_internals.belongs_to_worker(client))):
        return client
    if not (futures := distributed.futures_of(collections)):
        return None
    if in_task and not has_seceded:
        distributed.secede()
    client = distributed.get_client() if in_task else futures[0].client
    if client is None or not can_wait_for(client):
        raise ClusterError(
            "the data is persisted on a cluster whose client cannot be waited for here, as it is "
            "asynchronous, closed or a parent process's. Give the path of the data instead."
        )
    return client


def _chosen_client() -> Client | None:
    """Return the client that Dask's own `compute` would take, whether it can be waited for or not."""
    import dask
    from distributed import Client

    client, chosen = None, dask.config.get("scheduler", None)
    # Dask does not name its client in the settings once an earlier one has been closed.
    if current_worker() is None and chosen in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            client = Client.current()
    elif isinstance(chosen, Client):
        client = chosen
    elif chosen is not None:
        with suppress(RuntimeError):  # the client is an asynchronous one
            client = dask_internals.client_of(dask.base.get_scheduler())
    return client if isinstance(client, Client) else None


def warn_of_unused_client() -> None:
    """Warn if there is a client that work would run on, but for the fact that it cannot be waited for."""
    if "distributed" not in sys.modules or current_worker() or (client := _chosen_client()) is None:
        return
    if dask_internals.belongs_to_worker(client) or can_wait_for(client):
        return
    if not dask_internals.is_of_this_process(client):
        why = "belongs to the process from which this one was forked. Make a new Client here"
    elif client.status == "running" and client.asynchronous:
        why = "is asynchronous. Make the call in a thread, as in `await asyncio.to_thread(model.fit, path)`"
    else:
        why = "is closed, or its event loop has stopped. Make a new Client"
    warn(f"the work runs in this process and not on the cluster, as the Dask client {why}.")


def can_wait_for(client: Any) -> bool:
    """Return whether the client's event loop runs, and in another thread.

    A forked child inherits the client, but not that thread.
    """
    with suppress(AttributeError, RuntimeError):
        alive = {None, *(thread.ident for thread in threading.enumerate())}
        is_here = (
            dask_internals.is_of_this_process(client) and dask_internals.event_loop_thread(client) in alive
        )
        return is_here and dask_internals.event_loop(client).is_running() and not client.asynchronous
    return False


@contextmanager
def thread_pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    """Open a new thread pool. Leaving the block does not wait for its work.

    Its threads inherit `using_threads`. The pools that Dask keeps are dead in a forked child.
    """
    pool = ThreadPoolExecutor(n_threads, "dkmeans", _n_threads.set, (_n_threads.get(),))
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def compute(*collections: Any) -> tuple[Any, ...]:
    """Compute Dask collections on the `active_client`, or on local threads if there is none."""
    import dask

    if (client := active_client(*collections)) is None:
        if (n_threads := local_threads()) == 1:
            return dask.compute(*collections, scheduler="sync")
        with thread_pool(n_threads) as pool:
            return dask.compute(*collections, scheduler="threads", pool=pool)
    from dkmeans.io.cluster.directory import WorkerDirectory
    from dkmeans.io.cluster.results import results_of

    with closing(directory := WorkerDirectory(client)):

        def get(graph: Any, keys: list[Any]) -> list[Any]:
            return results_of(directory, lambda: client.get(graph, keys, sync=False), "the data")

        results = dask.compute(*collections, scheduler=get)
    settle(client)
    return results


def settle(client: Client) -> None:
    """Wait until the client has released the tasks that it no longer needs.

    It does so one turn of its loop later. A graph that overtook the release, and shared chunks with the
    released one, would strand them on the scheduler.
    """
    if client.status == "running":
        client.sync(asyncio.sleep, 0)


def with_known_chunks(array: Any) -> Any:
    """Return a Dask array with known chunk lengths, as `compute_chunk_sizes` does but through `compute`."""
    import dask
    import dask.array as da

    if not np.isnan(array.shape).any():
        return array
    shapes = np.reshape(
        compute(*map(dask.delayed(np.shape), array.to_delayed().ravel())), (*array.numblocks, -1)
    )
    chunks = [
        np.moveaxis(shapes[..., axis], axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(array.numblocks)
    ]
    return da.Array(
        array.dask,
        array.name,
        tuple(tuple(sizes.tolist()) for sizes in chunks),
        meta=dask_internals.meta_of(array),
    )
