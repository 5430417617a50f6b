"""Waits for ordinary tasks, which Dask places by itself and runs again if their worker goes."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError, wait
from typing import TYPE_CHECKING, Any, TypeVar

from dkmeans import dask_internals
from dkmeans.errors import ClusterError
from dkmeans.io.cluster.directory import Disconnected, WorkerDirectory
from dkmeans.io.progress import waiting

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
POLL = 0.25  # seconds between looks at the workers


def results_of(
    directory: WorkerDirectory,
    submit: Callable[[], list[Future[Any]]],
    name: str,
    poll: Callable[[], None] = lambda: None,
) -> list[Any]:
    """Submit tasks once there is a worker, return their results, and release them.

    `name` is that of the data that they read. `poll` is called now and then.
    """
    from distributed import KilledWorker

    client, futures = directory.client, []
    directory.workers()
    try:
        with directory.connected():  # it has run once some worker has had a thread free
            futures.append(probe := client.submit(int, key=f"dkmeans-probe-{uuid.uuid4().hex}", priority=1))
        futures += submit()
        # Not Dask's `wait`, whose timeout leaves a traceback that keeps the results until a collection.
        gathering = directory.start(gathered(client, futures[1:], client.direct_to_workers))
        with waiting() as waits_for:
            while not wait([gathering], POLL).done:
                is_stuck = all(map(directory.is_paused, directory.workers())) or not probe.done()
                waits_for(directory.why_none_is_free() if is_stuck else None)
                poll()
        return gathering.result()
    except KilledWorker as error:
        raise ClusterError(
            f"workers keep dying while they read the same rows of {name}. If their logs say that they ran "
            "out of memory, give them more, or lower memory_limit=."
        ) from error
    except CancelledError as error:
        if dask_internals.is_lost_connection(error):
            raise Disconnected.by(error) from error
        raise ClusterError(f"the cluster cancelled the reading of {name} ({error}). Try again.") from error
    finally:
        for future in futures:
            future.release()


async def gathered(client: Client, futures: Sequence[Future[Any]], direct: bool | None) -> list[Any]:
    """Wait for tasks, and fetch their results."""
    # A gather that is cancelled logs errors. Left alone, it ends when its futures are released.
    return await left_to_end(client.gather(futures, direct=direct, asynchronous=True))


async def left_to_end(work: Awaitable[T]) -> T:
    """Wait for some work that goes on if the wait is cancelled, and whose errors are then dropped."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    return await asyncio.shield(task)
