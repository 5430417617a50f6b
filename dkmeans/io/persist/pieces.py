"""Groups a source's parts into pieces, and reads one piece into a store."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dkmeans._floats import default_floats
from dkmeans.csr import VALUE_BYTES
from dkmeans.errors import size_text
from dkmeans.io.checksums import checksum_of, hashes_of
from dkmeans.io.graphs.scheduling import current_worker
from dkmeans.io.persist.store import HeldBlock, Store, StoreSpec
from dkmeans.io.reading import read_blocks
from dkmeans.io.source import Checksum, Deferred, Part, RawBlock, ScratchDir, Source, joined

if TYPE_CHECKING:
    from dask.highlevelgraph import HighLevelGraph

    pass

_LARGEST_PIECE = 1 << 26  # bytes, unless a single part is larger
_LARGEST_DEFERRED_PIECE = 1 << 22  # Dask computes all the chunks of a piece before it starts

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

    @property
    def memory_bytes(self) -> int:
        return sum(block.memory_bytes for block in self.blocks)

    def __sizeof__(self) -> int:
        """Dask asks twice. At the end of the task it learns what moving the piece would take: all its bytes.

        Then, outside any task, the worker asks what the piece takes of its memory.
        """
        return self.facts.n_bytes if current_worker() else self.memory_bytes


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


def size_of(group: Group) -> int:
    """Return an estimate of a piece's bytes, which is never 0."""
    return sum(part.n_bytes for part in group) + 1


def graph_of(
    name: str, groups: Sequence[Group], function_for: Callable[[int], Callable[..., Any]]
) -> tuple[list[Any], HighLevelGraph]:
    """Return a task for each piece, which is given the chunks of any Dask collection that it is made of."""
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    tasks, collections = dict[Any, Any](), dict[int, Any]()
    for index, group in enumerate(groups):
        chunks = [chunk for part in group if isinstance(part, Deferred) for chunk in part.inputs]
        collections.update({id(chunk.dask): chunk for chunk in chunks})
        tasks[name, index] = Task((name, index), function_for(index), *(TaskRef(c.key) for c in chunks))
    return [*tasks], HighLevelGraph.from_collections(name, tasks, [*collections.values()])


def makers_of(group: Group) -> list[Any]:
    """Return the parts, with a function and its number of chunks in place of each deferred one."""
    return [(part.make, len(part.inputs)) if isinstance(part, Deferred) else part for part in group]


def _parts_of(makers: Sequence[Any], chunks: Sequence[Any]) -> Iterator[Part]:
    left = iter(chunks)
    for each in makers:
        yield each[0](*(next(left) for _ in range(each[1]))) if type(each) is tuple else each


@default_floats()
def read_piece(
    store: Store, makers: Sequence[Any], chunks: Sequence[Any], between_blocks: Callable[[int], None]
) -> Piece:
    """Read and hold a piece. `between_blocks` gets its bytes so far, and may raise to end the reading."""
    blocks, waiting = list[HeldBlock](), list[RawBlock]()
    checksum, with_empty_lines, n_bytes, n_waiting = Checksum(), Checksum(), 0, 0
    plan = replace(store.plan, check_cancelled=lambda: between_blocks(n_bytes))
    try:
        with store.turn:
            for raw in read_blocks([*_parts_of(makers, chunks)], plan):
                hashes, is_empty = hashes_of(raw), raw.is_empty_line
                with_empty_lines += (own := checksum_of(hashes, store.spec.is_ordered))
                checksum += own if is_empty is None else checksum_of(hashes[~is_empty], store.spec.is_ordered)
                waiting.append(raw)
                n_bytes, n_waiting = n_bytes + raw.nbytes, n_waiting + raw.nbytes
                if n_waiting >= 3 * store.block_bytes // 4:
                    blocks.append(store.hold(joined(waiting, 0)))
                    waiting, n_waiting = [], 0
                store.heap.trim()
                between_blocks(n_bytes)
            blocks += [store.hold(joined(waiting, 0))] if waiting else []
    except BaseException:
        blocks.clear()  # or the traceback would keep them
        raise
    n_left_out, n_bytes = sum(b.n_left_out for b in blocks), sum(b.values.nbytes for b in blocks)
    return Piece(tuple(blocks), Facts(checksum, with_empty_lines, n_left_out, n_bytes))


def sizes_in_words(in_memory: int, in_scratch: int) -> str:
    """Say how many bytes lie in memory and in scratch files."""
    sizes = [f"{size_text(in_memory)} in memory"] if in_memory or not in_scratch else []
    return " and ".join([*sizes, f"{size_text(in_scratch)} in scratch files"] if in_scratch else sizes)
