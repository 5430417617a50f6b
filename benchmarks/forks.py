"""A scheduler and workers as real processes on 127.0.0.1, which are cheap to start.

They are forked from one process that has imported dkmeans and loaded its kernels, and share that memory.
"""

from __future__ import annotations

import asyncio
import faulthandler
import itertools
import logging
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, Scheduler, Worker

from benchmarks.harness import warm_forks

PATIENCE = 240  # seconds
_LOCAL = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


class Forks:
    """Starts the processes of one cluster. A worker's name is its number."""

    def __init__(self, folder: Path) -> None:
        self._context, self._folder = warm_forks(), folder
        self._started: list[Any] = []
        self._numbers = itertools.count()
        (file := folder / "scheduler.json").unlink(missing_ok=True)
        self.file = str(file)

    def scheduler(self) -> psutil.Process:
        return self._start(Scheduler, port=0)

    def worker(self, n_threads: int = 1) -> tuple[int, psutil.Process]:
        name, options = next(self._numbers), {"memory_limit": "4GB", "local_directory": str(self._folder)}
        return name, self._start(Worker, name=name, nthreads=n_threads, **options)

    def client(self, **options: Any) -> Client:
        return Client(scheduler_file=self.file, timeout=PATIENCE, **options)

    def exit_codes(self) -> list[int]:
        """Those of the processes that have ended. A signal's is negative."""
        return [code for process in self._started if (code := process.exitcode) is not None]

    def close(self) -> None:
        for process in reversed(self._started):
            process.kill()
            process.join()

    def _start(self, kind: type, **options: Any) -> psutil.Process:
        options |= {"scheduler_file": self.file, **_LOCAL}
        (process := self._context.Process(target=_serve, args=(kind, options), daemon=True)).start()
        self._started.append(process)
        return psutil.Process(process.pid)


def _serve(kind: type, options: dict[str, Any]) -> None:
    async def serve() -> None:
        async with kind(**options) as server:
            await server.finished()

    faulthandler.enable()
    logging.disable(logging.CRITICAL)
    dask.config.set({"distributed.worker.profile.enabled": False})  # it can crash Python 3.11
    asyncio.run(serve())
