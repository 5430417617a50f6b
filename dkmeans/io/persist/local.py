"""Reads and holds the pieces of a data set in this process."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

from dkmeans import dask_internals
from dkmeans.io.graphs.scheduling import thread_pool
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


@dataclass(frozen=True)
class LocalPieces:
    """The pieces of a data set that was persisted in this process."""

    pieces: Sequence[Piece]

    @property
    def place(self) -> str:
        """Where the rows lie, in words."""
        in_memory = sum(piece.memory_bytes for piece in self.pieces)
        in_scratch = sum(piece.facts.n_bytes for piece in self.pieces) - in_memory
        return f"{sizes_in_words(in_memory, in_scratch)}, in this process"


def load_here(spec: StoreSpec, groups: Sequence[Group], report: Report) -> tuple[LocalPieces, list[Facts]]:
    """Read the pieces on this process's threads."""
    from dask.task_spec import Task, TaskRef

    store, pieces, has_ended = Store.of(spec), dict[int, Piece](), threading.Event()
    sizes = [*map(size_of, groups)]
    done, total = [0] * len(groups), sum(sizes)

    def load(index: int, *chunks: Any) -> None:
        def between_blocks(n_bytes: int) -> None:
            if has_ended.is_set():
                raise CancelledError
            done[index] = min(n_bytes, sizes[index])
            report(sum(done) / total)

        piece = read_piece(store, makers_of(groups[index]), chunks, between_blocks)
        between_blocks(sizes[index])
        pieces[index] = piece

    keys, graph = graph_of(spec.key, groups, lambda index: partial(load, index))
    tasks = {**graph, spec.key: Task(spec.key, _nothing, *map(TaskRef, keys))}
    try:
        with thread_pool(store.n_threads) as pool:  # even one, as this thread must feel Ctrl-C
            dask_internals.run_graph(pool.submit, store.n_threads, tasks, spec.key, _nothing, _nothing)
    except BaseException:  # a notebook keeps the traceback, and with it all that these frames refer to
        has_ended.set()
        pieces.clear()
        store.close()
        raise
    return_freed()  # what the reading took
    in_order = [pieces.pop(index) for index in range(len(groups))]
    return LocalPieces(in_order), [piece.facts for piece in in_order]


def _nothing(*_: Any) -> None:
    """Do nothing: the last task of a graph, and a callback that is not needed."""
