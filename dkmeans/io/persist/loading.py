"""Reads a source once, and holds its rows in this process or on a cluster's workers."""

from __future__ import annotations

import os
import pickle
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dkmeans import dask_internals
from dkmeans._floats import default_floats
from dkmeans.csr import VALUE_BYTES
from dkmeans.errors import ClusterError, ReadError, counted, size_text
from dkmeans.io.checksums import checksum_of, hashes_of
from dkmeans.io.graphs.scheduling import can_wait_for, current_worker, settle, thread_pool, worker_timeout
from dkmeans.io.locations.waiting import traffic
from dkmeans.io.persist.store import HeldBlock, Store, StoreSpec
from dkmeans.io.reading import read_blocks
from dkmeans.io.source import Checksum, Deferred, Part, RawBlock, ScratchDir, Source, joined

if TYPE_CHECKING:
    from distributed import Client, Future

_LARGEST_PIECE = 1 << 26  # bytes, unless a single part is larger
_LARGEST_DEFERRED_PIECE = 1 << 22  # Dask computes all the chunks of a piece before it starts
_POLL = 0.25  # seconds between looks at a cluster
_WORKERS = "persist"  # stands for all of them, among those who try a request again

Report = Callable[[float], None]  # gets the share of the work that is done
Group = Sequence[Part | Deferred]  # the parts of one piece


@dataclass(frozen=True)
class Facts:
    """What was found in reading a piece."""

    checksum: Checksum
    with_empty_lines: Checksum  # of a CSV file, which are rows for missing="skip"
    n_left_out: int
    n_bytes: int


@dataclass(frozen=True)
class Piece:
    """The held rows of some consecutive parts."""

    blocks: tuple[HeldBlock, ...]
    facts: Facts

    def __sizeof__(self) -> int:  # by which Dask counts a worker's memory
        return sum(block.memory_bytes for block in self.blocks)


@dataclass(frozen=True)
class LocalPieces:
    """The pieces of a data set that was persisted in this process."""

    pieces: Sequence[Piece]

    @property
    def place(self) -> str:
        """Where the rows lie, in words."""
        in_memory = sum(piece.__sizeof__() for piece in self.pieces)
        in_scratch = sum(piece.facts.n_bytes for piece in self.pieces) - in_memory
        return f"{_sizes_in_words(in_memory, in_scratch)}, in this process"


@dataclass(frozen=True)
class ClusterPieces:
    """The pieces of a data set that was persisted on a cluster.

    Dask frees them when this is dropped, moves them off a worker that retires, and runs their tasks again if
    a worker dies.
    """

    client: Client
    futures: Sequence[Future[Piece]]
    place: str  # as it was at first

    @property
    def is_usable(self) -> bool:
        """Whether the pieces are there, or on their way."""
        is_failed = any(future.status in ("error", "cancelled") for future in self.futures)
        return self.client.status == "running" and can_wait_for(self.client) and not is_failed

    def chunks(self) -> list[Delayed]:
        """Return the pieces as the chunks of one persisted collection, which keeps them all alive."""
        layer = f"dkmeans-pieces-{uuid.uuid4().hex}"
        graph = HighLevelGraph.from_collections(layer, {future.key: future for future in self.futures})
        return [Delayed(future.key, graph, layer=layer) for future in self.futures]


def spec_of(source: Source, memory_limit: int | None, scratch_dir: ScratchDir) -> StoreSpec:
    """Describe a source for the stores that are to hold it."""
    row_bytes = 8 * source.n_features if source.row_values is None else VALUE_BYTES * source.row_values + 8
    key, is_ordered = f"dkmeans-persist-{uuid.uuid4().hex}", not (source.any_order and source.order_caveat)
    return StoreSpec(
        key,
        source.name,
        memory_limit,
        scratch_dir,
        source.chunk_bytes,
        int(row_bytes),
        is_ordered,
        source.is_remote,
    )


def grouped(parts: Group, n_pieces: int) -> list[Group]:
    """Group consecutive small parts, so that about `n_pieces` remain, or more if those would be large."""
    is_deferred = any(isinstance(part, Deferred) for part in parts)
    largest = _LARGEST_DEFERRED_PIECE if is_deferred else _LARGEST_PIECE
    most, n_bytes = min(largest, sum(part.n_bytes for part in parts) // n_pieces), 0
    groups: list[list[Part | Deferred]] = []
    for part in parts:
        if not groups or n_bytes + part.n_bytes > most:
            groups.append([])
            n_bytes = 0
        groups[-1].append(part)
        n_bytes += part.n_bytes
    return [*groups]


def load_here(spec: StoreSpec, groups: Sequence[Group], report: Report) -> tuple[LocalPieces, list[Facts]]:
    """Read the pieces on this process's threads."""
    store, pieces, has_ended = Store.of(spec), dict[int, Piece](), threading.Event()
    sizes = [sum(part.n_bytes for part in group) + 1 for group in groups]
    done, total = [0] * len(groups), sum(sizes)

    def load(index: int, *chunks: Any) -> None:
        def between_blocks(n_bytes: int) -> None:
            if has_ended.is_set():
                raise CancelledError
            done[index] = min(n_bytes, sizes[index])
            report(sum(done) / total)

        piece = _read(store, _parts_of(_makers(groups[index]), chunks), between_blocks)
        between_blocks(sizes[index])
        pieces[index] = piece

    keys, graph = _graph(spec.key, groups, lambda index: partial(load, index))
    tasks = {**graph, spec.key: Task(spec.key, _nothing, *map(TaskRef, keys))}
    try:
        with thread_pool(store.n_threads) as pool:  # even one, as this thread must feel Ctrl-C
            dask_internals.run_graph(pool.submit, store.n_threads, tasks, spec.key, _nothing, _nothing)
    except BaseException:  # a notebook keeps the traceback, and with it all that these frames refer to
        has_ended.set()
        pieces.clear()
        store.close()
        raise
    in_order = [pieces.pop(index) for index in range(len(groups))]
    return LocalPieces(in_order), [piece.facts for piece in in_order]


def load_on(
    client: Client, shows_traffic: bool, spec: StoreSpec, groups: Sequence[Group], report: Report
) -> tuple[ClusterPieces, list[Facts]]:
    """Read the pieces as tasks on a cluster, and wait for them."""
    # The parts are pickled here, so that the scheduler opens none of them.
    keys, graph = _graph(
        spec.key, groups, lambda index: partial(_on_worker, spec, cloudpickle.dumps(_makers(groups[index])))
    )
    name = f"dkmeans-persisted-{uuid.uuid4().hex}"
    receipts: dict[Any, Any] = {
        (name, at): Task((name, at), _receipt, TaskRef(key)) for at, key in enumerate(keys)
    }
    graph = HighLevelGraph({**graph.layers, name: receipts}, {**graph.dependencies, name: {spec.key}})
    traffic_of_workers = _WorkersTraffic(client) if shows_traffic else None

    def poll(done: float) -> None:
        if traffic_of_workers:
            traffic_of_workers.update()
        report(done)

    futures = client.get(graph, [*keys, *receipts], sync=False)
    held, awaited = futures[: len(keys)], futures[len(keys) :]
    try:
        found = _results(client, awaited, spec.name, poll)
    except BaseException:
        awaited = futures
        raise
    finally:
        traffic.note(None, _WORKERS)
        for future in awaited:
            future.release()
        settle(client)
    facts, in_memory = [each[0] for each in found], sum(each[1] for each in found)
    sizes = _sizes_in_words(in_memory, sum(each.n_bytes for each in facts) - in_memory)
    return ClusterPieces(client, held, f"{sizes}, on {counted(len({e[2] for e in found}), 'worker')}"), facts


class _WorkersTraffic:
    """Adds what a cluster's workers fetch from stores to the traffic of this process, for progress."""

    def __init__(self, client: Client) -> None:
        self._client, self._asked = client, time.monotonic()
        self._counted = {process: n_bytes for process, n_bytes, _ in self._answers()}

    def update(self) -> None:
        if time.monotonic() - self._asked >= _POLL:
            answers, self._asked = self._answers(), time.monotonic()
            for process, n_bytes, _ in answers:
                traffic.n_bytes += n_bytes - self._counted.get(process, 0)
                self._counted[process] = n_bytes
            traffic.note(next((fault for _, _, fault in answers if fault), None), _WORKERS)

    def _answers(self) -> list[tuple[Any, int, str | None]]:
        answers = self._client.run(_own_traffic, on_error="ignore").values()
        return [answer for answer in answers if answer[0] != _own_traffic()[0]]


def _own_traffic() -> tuple[Any, int, str | None]:
    return (socket.gethostname(), os.getpid()), traffic.n_bytes, traffic.fault


def _results(client: Client, futures: Sequence[Future[Any]], name: str, report: Report) -> list[Any]:
    """Wait for tasks. Raise the first error that arises, or one of our own if there are no workers."""
    from distributed import KilledWorker, wait

    patience, seen = worker_timeout(), time.monotonic()
    try:
        while waiting := [future for future in futures if future.status != "finished"]:
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            report(1 - len(waiting) / len(futures))
            try:
                wait(waiting[0], _POLL)
            except TimeoutError:
                seen = time.monotonic() if client.nthreads() else seen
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


def _graph(
    name: str, groups: Sequence[Group], function_for: Callable[[int], Callable[..., Any]]
) -> tuple[list[Any], HighLevelGraph]:
    """Return a task for each piece, which is given the chunks of any Dask collection that it is made of."""
    tasks, collections = dict[Any, Any](), dict[int, Any]()
    for index, group in enumerate(groups):
        chunks = [chunk for part in group if isinstance(part, Deferred) for chunk in part.inputs]
        collections.update({id(chunk.dask): chunk for chunk in chunks})
        tasks[name, index] = Task((name, index), function_for(index), *(TaskRef(c.key) for c in chunks))
    return [*tasks], HighLevelGraph.from_collections(name, tasks, [*collections.values()])


def _makers(group: Group) -> list[Any]:
    """Return the parts, with a function and its number of chunks in place of each deferred one."""
    return [(part.make, len(part.inputs)) if isinstance(part, Deferred) else part for part in group]


def _parts_of(makers: Sequence[Any], chunks: Sequence[Any]) -> Iterator[Part]:
    left = iter(chunks)
    for each in makers:
        yield each[0](*(next(left) for _ in range(each[1]))) if type(each) is tuple else each


def _on_worker(spec: StoreSpec, makers: bytes, *chunks: Any) -> Piece:
    """The task that reads a piece on a worker."""
    worker: Any = current_worker()
    key = worker.get_current_task()

    def between_blocks(_: int) -> None:
        if dask_internals.task_state(worker, key) == "cancelled":
            raise CancelledError

    try:
        return _read(Store.of(spec), _parts_of(pickle.loads(makers), chunks), between_blocks)
    except ReadError as error:
        raise ReadError(
            f"{error}\nThis happened while the worker at {worker.address} read rows to persist them. Every "
            "worker must be able to read the data under the same path or URL as the client."
        ) from error


def _receipt(piece: Piece) -> tuple[Facts, int, str]:
    """The task that tells the client of a piece: its facts, its bytes in memory, and its worker."""
    return piece.facts, piece.__sizeof__(), getattr(current_worker(), "address", "")


@default_floats()
def _read(store: Store, parts: Iterator[Part], between_blocks: Callable[[int], None]) -> Piece:
    """Read and hold a piece. `between_blocks` gets its bytes so far, and may raise to end the reading."""
    blocks, waiting = list[HeldBlock](), list[RawBlock]()
    checksum, with_empty_lines, n_bytes, n_waiting = Checksum(), Checksum(), 0, 0
    plan = replace(store.plan, check_cancelled=lambda: between_blocks(n_bytes))
    try:
        with store.turn:
            for raw in read_blocks([*parts], plan):
                hashes, is_empty = hashes_of(raw), raw.is_empty_line
                with_empty_lines += (own := checksum_of(hashes, store.spec.is_ordered))
                checksum += own if is_empty is None else checksum_of(hashes[~is_empty], store.spec.is_ordered)
                waiting.append(raw)
                n_bytes, n_waiting = n_bytes + raw.nbytes, n_waiting + raw.nbytes
                if n_waiting >= 3 * store.block_bytes // 4:
                    blocks.append(store.hold(joined(waiting, 0)))
                    waiting, n_waiting = [], 0
                between_blocks(n_bytes)
            blocks += [store.hold(joined(waiting, 0))] if waiting else []
    except BaseException:
        blocks.clear()  # or the traceback would keep them
        raise
    n_left_out, n_bytes = sum(b.n_left_out for b in blocks), sum(b.values.nbytes for b in blocks)
    return Piece(tuple(blocks), Facts(checksum, with_empty_lines, n_left_out, n_bytes))


def _sizes_in_words(in_memory: int, in_scratch: int) -> str:
    sizes = [f"{size_text(in_memory)} in memory"] if in_memory or not in_scratch else []
    return " and ".join([*sizes, f"{size_text(in_scratch)} in scratch files"] if in_scratch else sizes)


def _nothing(*_: Any) -> None:
    """Do nothing: the last task of a graph, and a callback that is not needed."""
