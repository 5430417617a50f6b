"""Reads and holds the pieces of a data set on a cluster, as the results of tasks."""

from __future__ import annotations

import concurrent.futures
import pickle
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle

from dkmeans import dask_internals
from dkmeans.errors import ReadError, counted
from dkmeans.io.cluster.activity import Activity, own_activity
from dkmeans.io.cluster.directory import WorkerDirectory
from dkmeans.io.cluster.results import results_of
from dkmeans.io.graphs.scheduling import can_wait_for, current_worker, settle
from dkmeans.io.heap import return_freed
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
    directory: WorkerDirectory, spec: StoreSpec, groups: Sequence[Group], report: Report | None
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
    client, held = directory.client, list[Any]()

    def submit() -> list[Future[Any]]:
        futures = client.get(graph, [*keys, *receipts], sync=False)
        held.extend(futures[: len(keys)])
        return futures[len(keys) :]

    progress = _Progress(directory, [*map(size_of, groups)], report) if report else None
    try:
        found = results_of(directory, submit, spec.name, lambda: progress.poll(held) if progress else None)
    except BaseException:
        for future in held:
            future.release()
        raise
    finally:
        settle(client)
    facts, in_memory = [each[0] for each in found], sum(each[1] for each in found)
    sizes = sizes_in_words(in_memory, sum(each.n_bytes for each in facts) - in_memory)
    return ClusterPieces(client, held, sizes), facts


class _Progress:
    """Asks the workers how far they are, without waiting for their answers."""

    def __init__(self, directory: WorkerDirectory, sizes: Sequence[int], report: Report) -> None:
        self._directory, self._sizes, self._report = directory, sizes, report
        self._done = [0] * len(sizes)
        self._asking: concurrent.futures.Future[Any] | None = None

    def poll(self, pieces: Sequence[Future[Piece]]) -> None:
        """Report how much of these pieces has been read."""
        read: dict[Any, int] = {}
        if self._asking is None or self._asking.done():
            answers = self._asking.result() if self._asking and not self._asking.exception() else {}
            workers = self._directory.workers()
            for address in answers.keys() & workers.keys():
                self._directory.activities.note(address, answers[address][1])
                read.update(answers[address][0])
            self._asking = self._directory.ask([*workers], _progress)
        for at, (piece, size) in enumerate(zip(pieces, self._sizes, strict=True)):
            self._done[at] = size if piece.done() else max(self._done[at], min(size, read.get(piece.key, 0)))
        self._report(sum(self._done) / sum(self._sizes))


def _progress() -> tuple[list[tuple[Any, int]], Activity]:
    """Tell the bytes so far of each piece that this worker is reading, and what else it is doing."""
    return [*_READ.items()], own_activity()


def _on_worker(spec: StoreSpec, makers: bytes, *chunks: Any) -> Piece:
    """The task that reads a piece on a worker."""
    from distributed import Reschedule

    worker: Any = current_worker()
    key = worker.get_current_task()

    def between_blocks(n_bytes: int) -> None:
        _READ[key] = n_bytes
        if dask_internals.task_state(worker, key) == "cancelled":
            raise Reschedule  # no error, as Dask may come to want the task again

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
