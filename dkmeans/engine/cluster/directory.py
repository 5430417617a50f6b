"""Finds the workers of a cluster that can take part in a job."""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dkmeans import dask_internals
from dkmeans._version import CODE, METHOD_VERSION, __version__
from dkmeans.engine.graphs import task_name
from dkmeans.errors import ClusterError, warn
from dkmeans.io.graphs.scheduling import current_worker, local_threads, worker_timeout
from dkmeans.io.resources import limit_of_worker

if TYPE_CHECKING:
    from distributed import Client

_OUR_CODE = [__version__, METHOD_VERSION, CODE]
_LONGEST_PAUSE = 30.0  # seconds, after which a paused worker counts as gone


@dataclass(frozen=True)
class Worker:
    """What the memory plan needs to know of a worker."""

    threads: int
    memory_limit: int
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
    """The workers that are running, and that have been found to have the client's dkmeans."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._known: dict[str, Worker] = {}
        self._patience = worker_timeout()
        self._paused_since: dict[str, float] = {}
        self._trouble = ""  # why a worker that is there is of no use
        self._excluded: set[str] = set()
        self._clocks: dict[tuple[str, int], float] = {}
        with self.connected():
            _check_code("the scheduler", client.run_on_scheduler(_inspection(), False)[0])

    def workers(self) -> dict[str, Worker]:
        """Return the usable workers by address. If there are none, wait a while for one."""
        deadline, demand = time.monotonic() + self._patience, None
        try:
            with self.connected():
                while not self._refresh():
                    if time.monotonic() > deadline:
                        raise ClusterError(
                            f"the cluster has had no workers for {self._patience:g} s{self._trouble}. Start "
                            "some, or wait longer, for example with DASK_DKMEANS__WORKER_TIMEOUT=10m."
                        )
                    # A waiting task wakes an adaptive cluster.
                    demand = demand or self.client.submit(int, key=task_name("wait"))
                    time.sleep(0.1)
        finally:
            if demand is not None:
                demand.release()
        return self._known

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
            answers = self.client.run(_clock, on_error="ignore").values()
        self._clocks.update(answers)
        return sum(seconds for process, seconds in self._clocks.items() if process != _clock()[0])

    def _refresh(self) -> bool:
        """Drop the workers that have gone, check those that are new, and tell whether any is usable."""
        self._trouble, threads = "", self._threads()
        self._known = {address: worker for address, worker in self._known.items() if address in threads}
        for address in self._excluded & threads.keys():
            self._trouble = f", but for {address}, which has too little memory"
        if new := list(threads.keys() - self._known.keys() - self._excluded):
            for address, answer in self.client.run(
                _inspection(), True, workers=new, on_error="return"
            ).items():
                if isinstance(answer, Exception):  # most likely it is on its way out
                    self._trouble = f", but for {address}, which fails with {answer!r}"
                else:
                    _check_code(f"the worker at {address}", answer[0])
                    self._known[address] = Worker(threads[address], *answer[1:])
        return bool(self._known)

    def _threads(self) -> dict[str, int]:
        """Return each worker's threads, but for those that Dask keeps paused, whose scans would never run."""
        running, now = dask_internals.running_threads(self.client), time.monotonic()
        if self._known and running.keys() - self._excluded == self._known.keys():
            self._paused_since = {}
            return running
        threads = self.client.nthreads()
        self._paused_since = {at: self._paused_since.get(at, now) for at in threads.keys() - running.keys()}
        for address, since in self._paused_since.items():
            if address not in self._known or now - since > min(self._patience, _LONGEST_PAUSE):
                self._trouble = f", but for {address}, which Dask has paused, most likely for lack of memory"
                del threads[address]
        return threads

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


def own_worker() -> Worker | None:
    """Return the worker whose task this thread runs, if any."""
    if (worker := current_worker()) is None:
        return None
    return Worker(local_threads(), limit_of_worker(worker))


def _clock() -> tuple[tuple[str, int], float]:
    return (platform.node(), os.getpid()), time.process_time()


def _inspection() -> Callable[..., Any]:
    """Make the function that asks a scheduler or a worker for its dkmeans, and a worker for its memory.

    It is nested so that it travels by value, to hosts that lack dkmeans too.
    """

    def inspect(is_worker: bool, dask_worker: Any = None) -> Any:
        try:
            import dkmeans
        except ImportError:
            return ([],)
        facts = getattr(dkmeans, "_version", None)
        found = [
            dkmeans.__version__,
            *(getattr(facts, name, "unknown") for name in ("METHOD_VERSION", "CODE")),
        ]
        if not is_worker or found != _OUR_CODE:
            return (found,)
        # Now, so that a worker which is slow to import does not seem busy.
        from dkmeans.engine.cluster.worker_state import describe

        return found, *describe(dask_worker)

    return inspect


def _check_code(who: str, found: list[Any]) -> None:
    """Refuse any other copy of dkmeans, even one of the same version number."""
    if found != _OUR_CODE:
        form = "dkmeans {} (method {}, code {})"
        theirs = f"has {form.format(*found)}" if found else "does not have dkmeans installed"
        raise ClusterError(
            f"{who} {theirs}, but the client has {form.format(*_OUR_CODE)}. Install the client's very copy "
            "on the scheduler and on every worker, and restart them."
        )
