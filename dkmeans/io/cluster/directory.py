"""Finds the workers of a cluster that can take part in a job, and waits for them if there are none."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from dkmeans import dask_internals
from dkmeans.errors import ClusterError, warn
from dkmeans.io.cluster.activity import WorkerActivities, own_activity, own_process
from dkmeans.io.cluster.scaling import Scaling, configured_seconds
from dkmeans.io.cluster.versions import check_versions
from dkmeans.io.progress import waiting

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_LOOK = 0.1  # seconds between looks at a cluster that has no usable worker
_LONGEST_PAUSE = 30.0  # seconds, after which a paused worker counts as gone
_LONGEST_CHECK = 30.0  # seconds, after which a job begins without the workers that have not answered
_LONGEST_GAP = 2.0  # seconds between the end of a manager's workers and its start of new ones
_PARTS_PER_THREAD = 2
_MOST_PARTS = 1 << 11
_UNCOUNTED_PARTS = 32  # for workers that have yet to join, if the number of rows is not known
_UNSEEN_GROWTH = 64  # parts for workers of which there is no sign must be so many times as large


@dataclass(frozen=True)
class Worker:
    """What the memory plan needs to know of a worker."""

    threads: int
    memory_limit: int = 0
    used: int = 0  # bytes, when the fit began or the worker came
    id: str = ""


class Disconnected(ClusterError):
    """The error of a lost connection. The scheduler has forgotten this client's tasks, if it is there."""

    @staticmethod
    def by(error: BaseException) -> Disconnected:
        return Disconnected(
            f"the connection to the Dask scheduler was lost ({error}). Check the scheduler and the network, "
            "and try again; a fit with checkpoint= (--checkpoint) resumes where it stopped."
        )


class WorkerDirectory:
    """The workers that are running, and that have been found to have the client's Python and dkmeans.

    New workers are checked in the background, since one may take long to import, or die meanwhile.
    """

    def __init__(self, client: Client, describe: Callable[..., tuple[int, int, str]] | None = None) -> None:
        """Check the scheduler. `describe` runs on each worker, and gives the last fields of `Worker`."""
        self.client, self.activities, self._scaling = client, WorkerActivities(), Scaling(client)
        self._describe, self._patience = describe, configured_seconds("dkmeans.worker-timeout", "30s")
        self._known: dict[str, Worker] = {}
        self._checks: dict[str, futures.Future[Any]] = {}
        self._failures: dict[str, str] = {}  # of checks, which are made again
        self._paused_since: dict[str, float] = {}
        self._trouble = ""  # a worker that is there, and why it is of no use
        self._n_present = 0
        self._excluded: set[str] = set()
        self._clocks: dict[tuple[str, int], float] = {}
        with self.connected():
            client.sync(check_versions, "the scheduler", client.run_on_scheduler)

    def close(self) -> None:
        """Withdraw the job's demand for workers. The directory can still serve another job."""
        self._scaling.close()
        self.activities.close()

    @contextmanager
    def closed_on_failure(self) -> Iterator[None]:
        """Close it if the block fails, as a traceback that is kept would keep a worker too."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def workers(self) -> dict[str, Worker]:
        """Return the usable workers by address. If there are none, wait for one."""
        with self.closed_on_failure(), self.connected():
            had_none = not self._known
            if not self.look():
                self._wait_for_one()
            deadline = time.monotonic() + _LONGEST_CHECK
            while had_none and self._is_checking and time.monotonic() < deadline:  # those that came together
                futures.wait(self._checks.values(), _LOOK)
                if not self.look():
                    self._wait_for_one()
        return self._known

    def n_parts(self, n_rows: int | None, fewest_rows: float) -> int:
        """Return into how many parts to cut rows: enough for the workers that may yet join, too.

        A part of fewer than `fewest_rows` is not worth another worker.
        """
        threads = sum(worker.threads for worker in self.workers().values())
        fewest = _PARTS_PER_THREAD * max(2, threads)
        n_worthwhile = _UNCOUNTED_PARTS if n_rows is None else n_rows / fewest_rows
        if n_worthwhile <= fewest:
            return fewest
        with self.connected():
            most_workers = self._scaling.outlook(self._n_present).most_workers
        if most_workers is None:
            return fewest * max(1, int(min(n_worthwhile / _UNSEEN_GROWTH, _MOST_PARTS) / fewest))
        for_all = _PARTS_PER_THREAD * most_workers * threads / len(self._known)
        return max(fewest, int(min(n_worthwhile, for_all, _MOST_PARTS)))

    def ask_for(self, seconds: float, most_threads: float) -> None:
        """Tell an adaptive cluster of so many seconds of work, which so many threads could share."""
        with self.connected():
            self._scaling.ask_for(seconds, most_threads, self._n_present)

    def is_paused(self, address: str) -> bool:
        return address in self._paused_since

    def why_none_is_free(self) -> str:
        """Return what a job waits for while no worker starts its tasks."""
        if self._known and all(map(self.is_paused, self._known)):
            return "a worker: Dask has paused all, most likely for lack of memory"
        return "a free thread: the workers are busy with other tasks"

    def has_died(self, address: str) -> bool:
        """Tell whether the scheduler has lost a worker, which is not so for one that has retired."""
        with self.connected():
            return dask_internals.has_died(self.client, address)

    def id_of(self, address: str) -> str:
        return self._known[address].id

    def who_has(self, keys: list[Any]) -> dict[Any, list[str]]:
        """Return the workers that hold each of these keys."""
        with self.connected():
            return dask_internals.who_has(self.client, keys)

    def exclude(self, address: str, why: Exception) -> None:
        """Stop using a worker, with a warning."""
        del self._known[address]
        self._excluded.add(address)
        warn(f"the worker at {address} is not used: {why}")

    def cpu_seconds(self) -> float:
        """Return the CPU time of all workers' processes but this one, those that have left included."""
        with self.connected():
            answers = self.client.run(_clock, workers=[*self.workers()], on_error="ignore").values()
        self._clocks.update(answers)
        return sum(seconds for process, seconds in self._clocks.items() if process != own_process())

    def start(self, coroutine: Coroutine[Any, Any, T]) -> futures.Future[T]:
        """Run a coroutine on the client's event loop."""
        return asyncio.run_coroutine_threadsafe(coroutine, dask_internals.event_loop(self.client))

    def ask(self, addresses: list[str], function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        """Call a function on these workers, without waiting. Those that fail are left out of the answers."""

        async def run() -> Any:
            return await self.client.run(function, *arguments, workers=addresses, on_error="ignore")

        return self.start(run())

    def look(self) -> bool:
        """Drop the workers that have gone, check those that are new, and tell whether any is usable."""
        self._trouble = ""
        threads = self._threads()
        for address in self._known.keys() - threads.keys():
            del self._known[address]
            self.activities.forget(address)
        for address in self._excluded & threads.keys():
            self._trouble = f"{address}, which has too little memory"
        for address in self._checks.keys() - threads.keys():
            self._checks.pop(address).cancel()
        for address in threads.keys() - self._known.keys() - self._excluded:
            if address not in self._checks:
                self._checks[address] = self.start(self._check(address))
            elif self._checks[address].done():
                self._admit(address, threads[address])
            if address in self._failures and address not in self._known:
                self._trouble = f"{address}, which fails with {self._failures[address]}"
        return bool(self._known)

    @property
    def _is_checking(self) -> bool:
        return bool(self._checks.keys() - self._failures.keys())

    async def _check(self, address: str) -> Any:
        async def call(function: Callable[..., Any]) -> Any:
            return (await self.client.run(function, workers=[address]))[address]

        await check_versions(f"the worker at {address}", call)
        return await call(partial(_first_answer, self._describe))

    def _admit(self, address: str, threads: int) -> None:
        try:
            facts, activity = self._checks.pop(address).result()
        except ClusterError:
            raise
        except Exception as error:  # most likely it is on its way out
            self._failures[address] = repr(error)
        else:
            self._known[address] = Worker(threads, *facts)
            self.activities.note(address, activity.at_rest)
            self._scaling.note_arrivals()

    def _threads(self) -> dict[str, int]:
        """Return each worker's threads, but for those that retire or stay paused, and so start no tasks."""
        threads, now = dask_internals.running_threads(self.client), time.monotonic()
        self._n_present = len(threads)
        if threads and self._known.keys() <= threads.keys():
            self._paused_since = {}
            return threads
        paused = dask_internals.paused_workers(self.client) - threads.keys()
        self._n_present += len(paused)
        self._paused_since = {address: self._paused_since.get(address, now) for address in paused}
        for address, since in self._paused_since.items():
            if address in self._known and now - since <= min(self._patience, _LONGEST_PAUSE):
                threads[address] = self._known[address].threads
            else:
                self._trouble = f"{address}, which Dask has paused, most likely for lack of memory"
        return threads

    def _wait_for_one(self) -> None:
        """Wait for as long as a worker is on its way, and else for the timeout."""
        hoped_at = alive_at = time.monotonic()
        with waiting() as waits_for:
            while not self._known:
                coming, have_ended = self._prospect()
                now, but_for = time.monotonic(), self._trouble and f", but for {self._trouble}"
                hoped_at, alive_at = now if coming else hoped_at, alive_at if have_ended else now
                waits_for(coming or f"a worker, for up to {self._patience:g} s: there is none{but_for}")
                if now - alive_at > _LONGEST_GAP:
                    raise ClusterError(
                        "the cluster's workers have ended, and nothing will start new ones. Ctrl-C or a "
                        "notebook's stop button ends those of a LocalCluster. Make a new cluster and client."
                    )
                if now - hoped_at > self._patience:
                    raise ClusterError(
                        f"the cluster has had no workers for {self._patience:g} s{but_for}. Start some, or "
                        "wait longer, for example with DASK_DKMEANS__WORKER_TIMEOUT=10m."
                    )
                if self._is_checking:
                    futures.wait(self._checks.values(), _LOOK, futures.FIRST_COMPLETED)
                else:
                    time.sleep(_LOOK)
                self.look()

    def _prospect(self) -> tuple[str | None, bool]:
        """Ask for a worker. Describe any that is on its way, and tell whether all have ended for good."""
        if self._is_checking:
            return "the workers to answer, and to import dkmeans", False
        self._scaling.ask_for_one()
        if self._n_present:
            self._scaling.note_arrivals()
        outlook = self._scaling.outlook(self._n_present)
        if outlook.n_coming:
            return f"a worker: the cluster has asked for {outlook.n_coming:,}, which may be in a queue", False
        if outlook.is_adaptive and not self._n_present:
            return "a worker: the cluster is to start one", False
        return None, outlook.have_ended and not self._n_present

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Turn the errors of a lost connection into `Disconnected`."""
        try:
            yield
        except ClusterError:
            raise
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            raise Disconnected.by(error) from error

    def is_back(self) -> bool:
        """Tell whether the client has connected again. It tries by itself, for as long as its `timeout`."""
        while self.client.status == "connecting":
            time.sleep(0.1)
        with suppress(Disconnected), self.connected():
            return self.client.status == "running" and self.client.nthreads() is not None
        return False


def _first_answer(describe: Callable[..., Any] | None, dask_worker: Any) -> tuple[Any, ...]:
    return describe(dask_worker) if describe else (), own_activity()


def _clock() -> tuple[tuple[str, int], float]:
    return own_process(), time.process_time()
