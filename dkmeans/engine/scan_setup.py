"""Decides where a source is scanned, in how many runs, and with how much memory."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dkmeans.engine.graphs import chunks_of
from dkmeans.engine.memory.plan import MemoryPlan, Needs, least_limit, plan_memory
from dkmeans.errors import InputError
from dkmeans.io.cluster.directory import Worker, WorkerDirectory
from dkmeans.io.conversion.parts import NO_CONVERSION, Conversion
from dkmeans.io.dataset import Dataset
from dkmeans.io.graphs.scheduling import active_client, current_worker, local_threads
from dkmeans.io.persist.reader import client_for
from dkmeans.io.persist.store import persisted_bytes
from dkmeans.io.progress import Listener
from dkmeans.io.resources import default_limit, limit_of_worker, worker_share
from dkmeans.io.source import ScratchDir, Source

if TYPE_CHECKING:
    from distributed import Client

_RUNS_PER_THREAD = 2
_MANY_THREADS = 8  # with so many, a second run each costs rows in memory more Python than it evens out
_MOST_ROW_WORK = 1 << 11  # that centres add to a row in memory, since even one run's search is shared
_SMALL_WORK = 1 << 20  # values; below it, handing a pass to threads costs more than it saves
_WORTH_A_WORKER = 1 << 26  # values of work in a run, about 40 ms
_ROWS_PER_CENTER = 8  # in such a run, so that its summary stays much smaller than its rows


@dataclass(frozen=True)
class Resources:
    """The settings that never change a result."""

    memory_limit: int | None = None
    scratch_dir: ScratchDir = None
    listener: Listener | None = None


@dataclass(frozen=True)
class ScanSetup:
    """Where the rows of a source will be scanned."""

    source: Source
    n_runs: int
    directory: WorkerDirectory | None  # None for this process

    @staticmethod
    def of(
        dataset: Dataset, n_clusters: int, conversion: Conversion = NO_CONVERSION, **selection: Any
    ) -> ScanSetup:
        """Choose between this process and a cluster, and open the source in enough parts for it.

        `selection` goes to the data set: the features, weights and columns to keep.
        """
        client = client_for(dataset._reader)
        directory = None if client is None else _directory(client)
        with _closed_on_failure(directory):
            if directory is not None:
                n_runs = directory.n_parts(dataset.n_rows, _rows_worth_a_worker(dataset, n_clusters))
            else:
                n_runs = _local_runs(dataset, n_clusters)
            source = conversion.source(dataset, n_parts=n_runs, **selection)
        chunks = chunks_of(source.parts[:1])
        if directory is None and chunks and (client := active_client(*chunks)):  # they are persisted there
            directory = _directory(client)
        return ScanSetup(source, n_runs, directory)

    def plan(self, needs: Needs, resources: Resources, first: MemoryPlan | None = None) -> MemoryPlan:
        """Plan the memory of this process, or of the worker with the least for each thread, yet enough.

        Blocks keep the size of any `first` plan.
        """
        if self.directory is None and resources.memory_limit is None and (own := current_worker()):
            worker = Worker(min(local_threads(), self.n_runs), limit_of_worker(own))
            return replace(self.plan_for(worker, needs, resources, first), shared=True)
        if self.directory is None:
            limit, threads = resources.memory_limit or _default_limit(), min(local_threads(), self.n_runs)
            needs = replace(needs, listing_bytes=self.source.listing_bytes)  # a worker has only its parts
            read = first.read if first else None
            return plan_memory(self.source, needs, limit, threads, self.n_runs, resources.scratch_dir, read)
        workers = list(self.directory.workers().values())
        for worker in sorted(workers, key=lambda one: worker_share(one.memory_limit, one.used) / one.threads):
            with suppress(InputError):
                return self.plan_for(worker, needs, resources, first)
        with self.directory.closed_on_failure():  # as this raises
            return self.plan_for(max(workers, key=lambda one: one.memory_limit), needs, resources, first)

    def plan_for(
        self, worker: Worker, needs: Needs, resources: Resources, first: MemoryPlan | None
    ) -> MemoryPlan:
        """Plan a worker's memory by what it has free, with the block size of any `first` plan.

        If the fit cannot do with what is free, Dask will spill other data for it.
        """
        free = max(worker_share(worker.memory_limit, worker.used), 2 * least_limit(self.source, needs))
        own, asked = worker_share(worker.memory_limit, 0), resources.memory_limit or math.inf
        settings = int(min(free, own, asked)), worker.threads, self.n_runs, resources.scratch_dir
        return plan_memory(self.source, needs, *settings, first.read if first else None, own < asked)

    def holders(self) -> dict[Any, str | None] | None:
        """Return the source's persisted chunks, each with its worker unless it is still being computed."""
        if self.directory is None:
            return None
        from distributed import futures_of

        keys = {chunk.key for chunk in chunks_of(self.source.parts)}
        persisted = [
            *keys.intersection(future.key for future in futures_of(chunks_of(self.source.parts[:1])))
        ]
        found = self.directory.who_has(persisted) if persisted else {}
        return {key: min(found.get(key, ()), default=None) for key in persisted}


def _directory(client: Client) -> WorkerDirectory:
    # To unpickle `describe`, a worker imports the engine. It would seem busy if it did that in a task.
    from dkmeans.engine.cluster.worker_state import describe

    return WorkerDirectory(client, describe)


def _closed_on_failure(directory: WorkerDirectory | None) -> AbstractContextManager[None]:
    return nullcontext() if directory is None else directory.closed_on_failure()


def _rows_worth_a_worker(dataset: Dataset, n_clusters: int) -> float:
    """Return the fewest rows of a run that is cut for a worker that has yet to join."""
    row_work = (dataset.n_features + 4) * (1 + n_clusters / 32)
    return max(_WORTH_A_WORKER / row_work, _ROWS_PER_CENTER * n_clusters)


def _default_limit() -> int:
    """Return the default memory limit less what persisted rows take of it, but at least a quarter."""
    return max(default_limit() - persisted_bytes(), default_limit() // 4)


def _local_runs(dataset: Dataset, n_clusters: int) -> int:
    """Return into how many runs this process's threads divide a data set."""
    width, threads = dataset.n_features + 4, local_threads()
    of_centers, most = width * n_clusters / 32, _RUNS_PER_THREAD * threads
    if dataset._reader.in_memory:
        of_centers, most = min(of_centers, _MOST_ROW_WORK), most if threads < _MANY_THREADS else threads
    elif dataset._is_remote:  # a run fetches ahead only within itself
        most = threads
    n_runs = int(max(1, min((dataset.n_rows or math.inf) * (width + of_centers) / _SMALL_WORK, most)))
    return n_runs if n_runs in (1, threads) else n_runs - n_runs % 2
