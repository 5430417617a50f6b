"""Sorts a run's rows by mini-batch.

A hash of a row's values puts it in one of `n_slots` slots, and a batch is a range of slots.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, arrays_of, known_dense
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Run
from dkmeans.io.scratch import Scratch
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.minibatch.batches import place_rows
from dkmeans.kernels.parallel.team import share
from dkmeans.prepare.blocks import UNWEIGHTED, Block

_ENOUGH_ROWS = 1024  # to share the loading of the centres
_THREAD_ROWS = 1 << 16  # fewer are not worth a thread to put them in order


@dataclass(frozen=True)
class _Copy:
    """Rows in the scratch file, of which any range can be read."""

    like: Matrix  # without rows
    offsets: Sequence[int]  # of its arrays

    def read(self, scratch: Scratch, first: int, stop: int) -> Matrix:
        if not isinstance(like := self.like, Csr):
            return _read(scratch, self.offsets[0], like, first, stop)
        starts = _read(scratch, self.offsets[0], like.starts, first, stop + 1)
        columns = _read(scratch, self.offsets[1], like.columns, starts[0], starts[-1])
        values = _read(scratch, self.offsets[2], like.values, starts[0], starts[-1])
        return Csr(starts - starts[0], columns, values, like.width)


@dataclass(frozen=True)
class _Sorted:
    """A block's rows, sorted by slot: through an index, or as a copy in the scratch file."""

    ends: Array  # slot s has the rows from ends[s] to ends[s + 1]
    order: Array
    block: Block | None = None  # if it stays in memory
    copies: Sequence[_Copy] = ()  # of the values and any weights

    @staticmethod
    def by(hashes: Array, n_slots: int) -> _Sorted:
        slots = (hashes >> np.uint64(32)).astype(np.uint16) & (n_slots - 1)  # the top bits choose samples
        ends = np.concatenate([[0], np.bincount(slots, minlength=n_slots).cumsum()])
        return _Sorted(ends.astype(np.int32), np.argsort(slots, kind="stable").astype(np.int32))

    def rows(self, slots: range, block: Block | None, scratch: Scratch) -> tuple[Matrix, Array]:
        first, stop = int(self.ends[slots.start]), int(self.ends[slots.stop])
        if block is None:
            x, *w = (copy.read(scratch, first, stop) for copy in self.copies)
            return x, known_dense(w[0]) if w else UNWEIGHTED
        rows = self.order[first:stop]
        return block.x.take(rows, axis=0), block.w[rows] if len(block.w) else block.w


def sorting(run: Run, n_slots: int) -> Iterator[tuple[Block, Array]]:
    """Sort the run's rows for `batch`, as far as there is room. Yields each block with its hashes."""
    found: list[_Sorted] = []
    n_bytes = 0
    for at, block in enumerate(run.blocks()):
        yield block, (hashes := hash_rows(block.x))
        if len(found) < at:  # there was no room for an earlier one
            continue
        one = _Sorted.by(hashes, n_slots)
        if run.n_blocks and not run.keeps(at) and (copies := _copied(run.scratch, block, one.order)):
            found.append(_Sorted(one.ends, one.order[:0].copy(), None, copies))
        elif n_bytes + one.order.nbytes <= run.room:
            found.append(replace(one, block=block if run.keeps(at) else None))
            n_bytes += one.order.nbytes
    run.remember(sorting, (found, run.n_blocks == len(found)), min(n_bytes, run.room))


def batch(run: Run, slots: range, n_slots: int) -> Iterator[tuple[Matrix, Array]]:
    """Yield the values and weights of the rows in these slots, in blocks."""
    waiting: list[tuple[Matrix, Array]] = []
    for rows in _by_block(run, slots, n_slots):
        waiting += [rows] if len(rows[0]) else []
        if sum(len(x) for x, _ in waiting) >= min(_ENOUGH_ROWS, run.block_rows // 2):
            yield _joined(waiting)
            waiting = []
    if waiting:
        yield _joined(waiting)


def rows_by_slot(runs: JoinedRuns, ranges: Sequence[range], n_slots: int) -> tuple[Array, Array] | None:
    """Return `rows` and `ends`, such that range r of slots has the rows `rows[ends[r] : ends[r + 1]]`.

    They are numbered as in the stack of all blocks. None if there is no room to keep the blocks sorted.
    """
    unsorted = [run for run in runs.runs if run.peek(sorting) is None]
    share(lambda run: deque(sorting(run, n_slots), 0), unsorted, runs.n_threads)
    blocks = [one for run in runs.runs for one in (run.peek(sorting) or ([], False))[0]]
    # A block that was sorted into the scratch file has no order, though it may be in memory by now.
    if [len(one.order) for one in blocks] != [len(one.x) for one in runs.blocks] or runs.n_rows >= 2**31:
        return None
    starts = np.cumsum([0, *(len(one.order) for one in blocks[:-1])]).tolist()
    edges = np.array([[some.start, some.stop] for some in ranges])
    spans = np.array([one.ends[edges] for one in blocks])  # (blocks, ranges, 2)
    sizes = spans[:, :, 1] - spans[:, :, 0]
    ends = np.append(0, sizes.sum(axis=0).cumsum())
    places, rows = ends[:-1] + sizes.cumsum(axis=0) - sizes, np.empty(ends[-1], np.int32)

    def place(at: int) -> None:
        place_rows(blocks[at].order, starts[at], spans[at], places[at], rows)

    share(place, range(len(blocks)), min(runs.n_threads, len(rows) // _THREAD_ROWS + 1))
    return rows, ends


def _by_block(run: Run, slots: range, n_slots: int) -> Iterator[tuple[Matrix, Array]]:
    if run.n_blocks and run.peek(sorting) is None:  # as after a checkpoint, or on another worker
        for _ in sorting(run, n_slots):
            pass
    found, is_whole = run.peek(sorting) or ([], False)
    if is_whole and all(one.block or one.copies for one in found):
        run.scanned = len(slots) / n_slots
        for at, one in enumerate(found):
            run.between_blocks(at * (run.n_rows or 0) // len(found))
            yield one.rows(slots, one.block, run.scratch)
        return
    for at, block in enumerate(run.blocks()):
        one = (
            found[at] if at < len(found) and len(found[at].order) else _Sorted.by(hash_rows(block.x), n_slots)
        )
        yield one.rows(slots, block, run.scratch)


def _copied(scratch: Scratch, block: Block, order: Array) -> list[_Copy]:
    """Write a block to the scratch file in this order. Returns no copies if there is no room."""
    copies = []
    for array in (block.x, block.w) if len(block.w) else (block.x,):
        offsets: list[Any] = [scratch.append(each) for each in arrays_of(array.take(order, axis=0))]
        if None in offsets:
            return []
        copies.append(_Copy(array.take(order[:0], axis=0), offsets))
    return copies


def _read(scratch: Scratch, offset: int, like: Array, first: int, stop: int) -> Array:
    out = np.empty((stop - first, *like.shape[1:]), like.dtype)
    return scratch.read(offset + int(first) * like.itemsize * math.prod(like.shape[1:]), out)


def _joined(blocks: list[tuple[Matrix, Array]]) -> tuple[Matrix, Array]:
    x, w = (np.concatenate(arrays) if len(arrays) > 1 else arrays[0] for arrays in zip(*blocks, strict=True))
    return frozen(x), frozen(w)
