"""What workers fetch from stores, try again and compile, for the client's progress."""

from __future__ import annotations

import os
import socket
from typing import NamedTuple

from dkmeans.io.locations.waiting import traffic
from dkmeans.io.progress import compiling_workers
from dkmeans.kernels.jit import is_compiling


class Activity(NamedTuple):
    """What progress tells of a worker's process."""

    process: tuple[str, int]  # its host and id
    n_bytes: int  # fetched from stores since it started
    fault: str | None = None  # of a request that it is trying again
    is_compiling: bool = False

    @property
    def at_rest(self) -> Activity:
        """The same, once the process waits for nothing."""
        return Activity(self.process, self.n_bytes)


def own_process() -> tuple[str, int]:
    """Return the host and the id of this process."""
    return socket.gethostname(), os.getpid()


def own_activity() -> Activity:
    """Return the activity of this process."""
    return Activity(own_process(), traffic.n_bytes, traffic.fault, is_compiling())


class WorkerActivities:
    """Adds the activity of one job's workers to that of this process."""

    def __init__(self) -> None:
        self._fetched: dict[tuple[str, int], int] = {}
        self._addresses: set[str] = set()

    def note(self, address: str, activity: Activity | None) -> None:
        """Take in a worker's answer. Its bytes count from its first one."""
        if activity and activity.process != own_process():
            before = self._fetched.get(activity.process, activity.n_bytes)
            self._fetched[activity.process] = max(before, activity.n_bytes)
            traffic.n_bytes += max(0, activity.n_bytes - before)
            traffic.note(activity.fault, address)
            (compiling_workers.add if activity.is_compiling else compiling_workers.discard)(address)
            self._addresses.add(address)

    def forget(self, address: str) -> None:
        """Stop showing what a worker waits for."""
        self._addresses.discard(address)
        traffic.note(None, address)
        compiling_workers.discard(address)

    def close(self) -> None:
        for address in list(self._addresses):
            self.forget(address)
