"""Reads and holds the pieces of a data set on a cluster, as the results of tasks."""

from __future__ import annotations

import os
import pickle
import socket
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle

from dkmeans import dask_internals
from dkmeans.errors import ClusterError, ReadError, counted
from dkmeans.io.graphs.scheduling import can_wait_for, current_worker, settle, worker_timeout
from dkmeans.io.heap import return_freed
from dkmeans.io.locations.waiting import traffic
from dkmeans.io.persist.pieces import (
    Facts,
    Group,
    Piece,
    Report,
    graph_of,
    makers_of,
    read_piece,
    size_of,
    sizes_in_words,
)
from dkmeans.io.persist.store import Store, StoreSpec

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

_POLL = 0.25  # seconds between looks at the cluster
_WORKERS = "persist"  # stands for all of them, among those who try a request again
_READ: dict[Any, int] = {}  # on a worker, by task: the bytes so far of each piece that is being read


@dataclass(frozen=True)
class ClusterPieces:
    """The pieces of a data set that was persisted on a cluster.

    Dask frees them when this is dropped, moves them off a worker that retires, and runs their tasks again if
    a worker dies.
    """

    client: Client
    futures: Sequence[Future[Piece]]
    sizes: str  # in memory and in scratch files, as they were at first

    @property
    def place(self) -> str:
        """Where the rows lie, in words."""
        holders = {address for some in self.client.who_has(self.futures).values() for address in some}
        return f"{self.sizes}, on {counted(len(holders), 'worker')}"

    @property
    def is_usable(self) -> bool:
        """Whether the pieces are there, or on their way."""
        is_failed = any(future.status in ("error", "cancelled") for future in self.futures)
        return self.client.status == "running" and can_wait_for(self.client) and not is_failed

    def chunks(self) -> list[Delayed]:
        """Return the pieces as the chunks of one persisted collection, which keeps them all alive."""
        from dask.delayed import Delayed
        from dask.highlevelgraph import HighLevelGraph

        layer = f"dkmeans-pieces-{uuid.uuid4().hex}"
        graph = HighLevelGraph.from_collections(layer, {future.key: future for future in self.futures})
        return [Delayed(future.key, graph, layer=layer) for future in self.futures]


def load_on(
    client: Client, spec: StoreSpec, groups: Sequence[Group], report: Report | None
) -> tuple[ClusterPieces, list[Facts]]:
    """Read the pieces as tasks on a cluster, and wait for them."""
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    # The parts are pickled here, so that the scheduler opens none of them.
    keys, graph = graph_of(
        spec.key, groups, lambda index: partial(_on_worker, spec, cloudpickle.dumps(makers_of(groups[index])))
    )
    name = f"dkmeans-persisted-{uuid.uuid4().hex}"
    receipts: dict[Any, Any] = {
        (name, at): Task((name, at), _receipt, TaskRef(key)) for at, key in enumerate(keys)
    }
    graph = HighLevelGraph({**graph.layers, name: receipts}, {**graph.dependencies, name: {spec.key}})
    progress = report and _Progress(client, [*map(size_of, groups)], report)
    futures = client.get(graph, [*keys, *receipts], sync=False)
    held, awaited = futures[: len(keys)], futures[len(keys) :]
    try:
        found = _results(client, awaited, spec.name, lambda: progress.poll(held) if progress else None)
    except BaseException:
        awaited = futures
        raise
    finally:
        traffic.note(None, _WORKERS)
        for future in awaited:
            future.release()
        settle(client)
    facts, in_memory = [each[0] for each in found], sum(each[1] for each in found)
    sizes = sizes_in_words(in_memory, sum(each.n_bytes for each in facts) - in_memory)
    return ClusterPieces(client, held, sizes), facts


class _Progress:
    """Asks the workers how far they are, and adds what they fetch from stores to this process's traffic."""

    def __init__(self, client: Client, sizes: Sequence[int], report: Report) -> None:
        self._client, self._sizes, self._report, self._asked = client, sizes, report, time.monotonic()
        self._done = [0] * len(sizes)
        self._fetched = {answer.process: answer.n_fetched for answer in self._answers()}

    def poll(self, pieces: Sequence[Future[Piece]]) -> None:
        """Report how much of these pieces has been read."""
        if time.monotonic() - self._asked < _POLL:
            return
        answers, self._asked = self._answers(), time.monotonic()
        for answer in answers:
            if answer.process != _answer().process:
                traffic.n_bytes += answer.n_fetched - self._fetched.get(answer.process, 0)
                self._fetched[answer.process] = answer.n_fetched
        traffic.note(next((answer.fault for answer in answers if answer.fault), None), _WORKERS)
        read = {key: n_bytes for answer in answers for key, n_bytes in answer.read}
        for at, (piece, size) in enumerate(zip(pieces, self._sizes, strict=True)):
            self._done[at] = size if piece.done() else max(self._done[at], min(size, read.get(piece.key, 0)))
        self._report(sum(self._done) / sum(self._sizes))

    def _answers(self) -> list[_Answer]:
        return [*self._client.run(_answer, on_error="ignore").values()]


@dataclass(frozen=True)
class _Answer:
    """How far a worker's process is."""

    process: tuple[str, int]  # its host and id
    n_fetched: int
    fault: str | None  # as in `Traffic`
    read: list[tuple[Any, int]]


def _answer() -> _Answer:
    return _Answer((socket.gethostname(), os.getpid()), traffic.n_bytes, traffic.fault, [*_READ.items()])


def _results(
    client: Client, futures: Sequence[Future[Any]], name: str, poll: Callable[[], None]
) -> list[Any]:
    """Wait for tasks. Raise the first error that arises, or one of our own if there are no workers."""
    from distributed import KilledWorker

    patience, seen = worker_timeout(), time.monotonic()
    try:
        while waiting := [future for future in futures if future.status != "finished"]:
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            poll()
            # Not Dask's `wait`, whose timeout leaves a traceback that keeps the pieces until a collection.
            looked = time.monotonic()
            while not waiting[0].done() and time.monotonic() - looked < _POLL:
                time.sleep(0.005)
            if waiting[0].status != "finished" and client.nthreads():
                seen = time.monotonic()
            if time.monotonic() - seen > patience and not client.nthreads():
                raise ClusterError(
                    f"the cluster has had no workers for {patience:g} s. Start some, or wait longer, for "
                    "example with DASK_DKMEANS__WORKER_TIMEOUT=10m."
                )
        return list(client.gather(futures))
    except KilledWorker as error:
        raise ClusterError(
            f"workers keep dying while they read the same rows of {name}. If their logs say that they ran "
            "out of memory, give them more, or lower memory_limit=."
        ) from error
    except CancelledError as error:
        raise ClusterError(f"the cluster cancelled the reading of {name} ({error}). Try again.") from error


def _on_worker(spec: StoreSpec, makers: bytes, *chunks: Any) -> Piece:
    """The task that reads a piece on a worker."""
    worker: Any = current_worker()
    key = worker.get_current_task()

    def between_blocks(n_bytes: int) -> None:
        _READ[key] = n_bytes
        if dask_internals.task_state(worker, key) == "cancelled":
            raise CancelledError

    try:
        return read_piece(Store.of(spec), pickle.loads(makers), chunks, between_blocks)
    except ReadError as error:
        raise ReadError(
            f"{error}\nThis happened while the worker at {worker.address} read rows to persist them. Every "
            "worker must be able to read the data under the same path or URL as the client."
        ) from error
    finally:
        _READ.pop(key, None)
        return_freed()  # or a fit would find the worker as full as the reading left it


def _receipt(piece: Piece) -> tuple[Facts, int]:
    """The task that tells the client of a piece: its facts, and its bytes in memory."""
    return piece.facts, piece.memory_bytes
