"""What a cluster's manager will do about its size, and how a job asks it for workers."""

from __future__ import annotations

import itertools
import math
import time
import uuid
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dkmeans import dask_internals

if TYPE_CHECKING:
    from distributed import Client, Future

_NO_SUCH_RESOURCE = {"dkmeans-demand": 1}
_MOST_TASKS = 20_000  # with Dask's defaults they ask for 2,000 threads
_GATEWAY_SECONDS = 5.0  # between two questions about a gateway, as the scheduler logs each


def configured_seconds(name: str, default: str) -> float:
    """Return a length of time from Dask's settings."""
    import dask

    return float(dask.utils.parse_timedelta(dask.config.get(name, default)))


@dataclass(frozen=True)
class Outlook:
    """What is known of the workers that a cluster does not have yet."""

    most_workers: float | None = None  # None if the client cannot see who starts them
    n_coming: int = 0  # asked for and not yet seen, such as jobs in a queue
    is_adaptive: bool = False
    have_ended: bool = False  # all that were started, and nothing replaces them
    target_seconds: float | None = None  # in which an adaptive cluster means to finish its tasks


class Scaling:
    """Reads a cluster's manager, and states one job's demand for workers.

    An adaptive cluster sizes itself by the expected duration of the tasks that its scheduler holds. A pass
    has only one task for each worker that is there. So the demand is a number of *placeholder tasks*, which
    need a resource that no worker has. They never run, and each counts for Dask's `unknown-task-duration`.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._name = client, f"dkmeans-demand-{uuid.uuid4().hex}"
        self._placeholders: list[Future[Any]] = []
        self._numbers = itertools.count()
        self._seen: set[Any] = set()  # the names of workers that have come
        self._gateway: Any = None
        self._ask_gateway_at = -math.inf

    def note_arrivals(self) -> None:
        """Remember the workers that are there. A batch job that has ended may look like one that waits."""
        if started := dask_internals.started_workers(self._client.cluster):
            self._seen |= started.present

    def outlook(self, n_present: int) -> Outlook:
        """Look at the cluster's manager, given the number of workers that the scheduler has."""
        if started := dask_internals.started_workers(cluster := self._client.cluster):
            n_coming = len(started.alive - self._seen)
            if adaptive := dask_internals.adaptive_settings(cluster):
                return Outlook(adaptive[0], n_coming, adaptive[0] > 0, target_seconds=adaptive[1])
            have_ended = bool(started.planned) and not started.alive
            return Outlook(max(n_present, len(started.planned)), n_coming, have_ended=have_ended)
        if time.monotonic() >= self._ask_gateway_at:
            self._gateway = self._client.run_on_scheduler(dask_internals.gateway_scaling)
            self._ask_gateway_at = time.monotonic() + _GATEWAY_SECONDS if self._gateway else math.inf
        if self._gateway:
            n_asked, adaptive = self._gateway
            most, target_seconds = adaptive or (n_asked, None)
            return Outlook(most, max(0, n_asked - n_present), bool(adaptive and most), False, target_seconds)
        # Another kind of manager, such as Kubernetes' operator, keeps its plans elsewhere.
        return Outlook() if cluster is None else Outlook(math.inf, is_adaptive=True)

    def ask_for_one(self) -> None:
        """Wake a cluster that has no workers. It would take a demand for threads as one for workers."""
        self._keep(1)

    def ask_for(self, seconds: float, most_threads: float, n_present: int) -> None:
        """Declare so many seconds of one thread's work, which so many threads could share."""
        outlook = self.outlook(n_present)
        target = outlook.target_seconds or configured_seconds("distributed.adaptive.target-duration", "5s")
        each = configured_seconds("distributed.scheduler.unknown-task-duration", "500ms")
        seconds = min(seconds, most_threads * target)
        if seconds > target and (outlook.is_adaptive or outlook.most_workers is None):
            n_tasks = math.ceil(seconds / max(min(each, target), 1e-3))  # Dask wants a task for each thread
            self._keep(min(_MOST_TASKS, max(len(self._placeholders), n_tasks)))

    def close(self) -> None:
        """Withdraw the demand, so that the cluster may shrink."""
        self._keep(0)

    def _keep(self, n_tasks: int) -> None:
        if self._placeholders and self._placeholders[0].done():  # by a restart, or Dask's no-workers-timeout
            self._drop_to(0)
        self._drop_to(n_tasks)
        if keys := [(self._name, next(self._numbers)) for _ in range(n_tasks - len(self._placeholders))]:
            graph = dict.fromkeys(keys, (int,))
            self._placeholders += self._client.get(graph, keys, resources=_NO_SUCH_RESOURCE, sync=False)

    def _drop_to(self, n_tasks: int) -> None:
        while len(self._placeholders) > n_tasks:
            self._placeholders.pop().release()
