"""A run as a pass sees it, and what it keeps between passes.

A run is the consecutive rows that one task scans. It keeps what fits in its share of the cache.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dkmeans.arrays import aligned_empty, frozen
from dkmeans.csr import Csr, Matrix, arrays_of
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.spill import Spilled, spill
from dkmeans.errors import DkmeansError
from dkmeans.io.heap import WORTH_RETURNING, return_freed
from dkmeans.io.reading import read_blocks
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import Checksum, Part, RawBlock
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import checksum
from dkmeans.prepare.blocks import Block
from dkmeans.prepare.preparation import Preparation
from dkmeans.prepare.zero_rows import in_portions


class Cancelled(DkmeansError):
    """The error that ends a task which nobody waits for any more.

    It is one of our own, since readers let those through as they are.
    """


@dataclass(frozen=True)
class Reading:
    """What one reading of a run from its source found."""

    n_rows: int
    n_bytes: int
    checksum: int
    n_left_out: int
    of_persisted: Checksum  # see `Source.checksum`


@dataclass
class Shared:
    """What a pass over `JoinedRuns` has remembered. Each of those runs holds the same one."""

    value: Any  # None while a pass has it
    starts: dict[int, int]  # by run: the number of its first prepared row among those of all


class RunCache:
    """What one run keeps between passes. All of it is disposable: losing it costs only time."""

    def __init__(self) -> None:
        self.lock = threading.Lock()  # a task that runs twice waits for its twin
        self.parts: Sequence[Part] | None = None
        self.share = 0.0  # of the process's cache
        self.done = 0.0  # the share of its rows that the current scan has got through
        self.is_cut = False  # some block is prepared in portions, so passes see more blocks than are held
        self.clear()

    def clear(self) -> None:
        self.blocks: list[Block | RawBlock | Spilled] | None = None
        self.gave_up = False  # there was room neither in memory nor on disk
        self.is_projected = False  # principal components have taken the place of the stored rows
        self.row_bytes = 0  # of the blocks in memory, with room for their rows' state
        self.block_bytes = 0  # of those blocks alone
        self.lent: dict[int, int] = {}  # by block: bytes that are persisted anyway, and are not counted
        self.lenders: Sequence[Hashable] = ()  # the keys of the chunks that hold them on a worker
        self.remembered: dict[Hashable, tuple[Any, int]] = {}  # by pass, with its size; the oldest first

    @property
    def remembered_bytes(self) -> int:
        return sum(n_bytes for _, n_bytes in list(self.remembered.values()))

    @property
    def n_bytes(self) -> int:
        return self.block_bytes + self.remembered_bytes

    @property
    def is_resident(self) -> bool:
        return self.blocks is not None and not (self.blocks and isinstance(self.blocks[0], Spilled))

    @property
    def is_prepared(self) -> bool:
        """Whether all its rows lie prepared in memory."""
        return self.blocks is not None and all(isinstance(block, Block) for block in self.blocks)

    @property
    def needs_preparation(self) -> bool:
        """Whether any of its rows may have to be projected in the next pass."""
        return self.blocks is None or not self.is_projected

    def room(self, allowance: int, plan: MemoryPlan) -> int:
        """Return the bytes that passes may remember."""
        if self.blocks is None and not self.gave_up:  # the rows are yet to take their share
            return 0
        if self.blocks is None and plan.any_order:  # the next reading may not match what is remembered
            return 0
        if self.blocks is not None and not self.is_resident:
            return allowance + allowance * plan.idle_bytes // max(1, plan.cache_bytes)
        return max(0, allowance - self.block_bytes)

    def grow(self, n_bytes: int) -> None:
        self.row_bytes += n_bytes
        self.block_bytes += n_bytes

    def count_lent(self) -> None:
        """Count the lent bytes as this run's own, now that Dask has let go of their chunks."""
        self.grow(sum(self.lent.values()))
        self.lent, self.lenders = {}, ()

    def trim(self, allowance: int, plan: MemoryPlan, scratch: Scratch) -> None:
        """Keep to an allowance that has shrunk, as when a worker takes on more runs or other work."""
        if self.blocks and self.row_bytes > allowance and self.block_bytes > sum(self.lent.values()):
            blocks = self.blocks
            self.clear()
            self.blocks = _spilled(blocks, 0, plan, scratch)
        elif self.remembered and self.remembered_bytes > self.room(allowance, plan):
            self.remembered = {}


@dataclass
class Run:
    """A run's rows, as one pass sees them."""

    index: int
    first_row: int | None  # None until the rows before it are counted
    n_rows: int | None
    _preparation: Preparation | None  # as in `Job`
    _allowance: int
    _plan: MemoryPlan
    _cache: RunCache
    scratch: Scratch
    between_blocks: Callable[[int], None]  # gets the number of rows so far, and may raise Cancelled
    _persisted: Mapping[Hashable, Any]  # the chunks behind its parts that Dask keeps anyway
    scanned: float = 0.0  # the share of its rows that were looked at
    reading: Reading | None = None

    def blocks(self) -> Iterator[Block]:
        """Yield the prepared rows, in the same blocks each time."""
        cache, needs = self._cache, self._plan.needs
        if needs.is_projected and needs.reread and not cache.is_projected:
            yield from self._projecting()
            return
        for at, held in enumerate(self._held()):
            raw = held.read(self.scratch) if isinstance(held, Spilled) else held
            if isinstance(raw, Block):
                yield raw
                continue
            if len(portions := self._portions(raw)) > 1:
                cache.is_cut = True
                yield from map(self._prepared, portions)
                continue
            block = self._prepared(raw)
            is_copy = at in cache.lent and not _share_values(block.x, raw.values)
            growth = block.nbytes - raw.nbytes + (cache.lent[at] if is_copy else 0)
            fits = growth <= 0 or max(cache.row_bytes, cache.n_bytes) + growth <= self._allowance
            if cache.blocks is not None and raw is held and fits and not needs.keeps_stored:
                cache.blocks[at] = block
                cache.grow(growth)
                if is_copy:
                    del cache.lent[at]
            yield block

    def raw_blocks(self) -> Iterator[RawBlock]:
        """Yield the rows as stored. Only for passes that come before the first call of `blocks`."""
        for held in self._held():
            raw = held.read(self.scratch) if isinstance(held, Spilled) else held
            assert isinstance(raw, RawBlock)
            yield from self._portions(raw)

    @property
    def is_resident(self) -> bool:
        return self._cache.is_resident

    @property
    def resident_blocks(self) -> list[Block]:
        """The blocks of a run that `RunCache.is_prepared`."""
        return cast(list[Block], self._cache.blocks)

    @property
    def is_sparse(self) -> bool:
        return self._plan.is_sparse

    @property
    def n_blocks(self) -> int | None:
        """The number of blocks, or None unless they are cached as such, in memory or in the scratch file."""
        return None if self._cache.blocks is None or self._cache.is_cut else len(self._cache.blocks)

    def keeps(self, at: int) -> bool:
        """Tell whether this block stays in memory as it was prepared."""
        blocks = self._cache.blocks
        return blocks is not None and not self._cache.is_cut and isinstance(blocks[at], Block)

    @property
    def block_rows(self) -> int:
        return self._plan.read.block_rows

    @property
    def room(self) -> int:
        """The bytes that passes may remember."""
        return self._cache.room(self._allowance, self._plan)

    def recall(self, kind: Hashable, n_bytes: int) -> Any:
        """Take out what this kind of pass last remembered, or None. Older passes make way for `n_bytes`.

        It is gone until it is remembered again, so that a task that fails leaves nothing half updated.
        """
        value = self.take_out(kind, n_bytes)
        return None if isinstance(value, Shared) else value

    def take_out(self, kind: Hashable, n_bytes: int) -> Any:
        """Do what `recall` does, but also return a value that is `Shared` with other runs."""
        remembered, room = self._cache.remembered, self.room
        value, _ = remembered.pop(kind, (None, 0))
        while remembered and n_bytes <= room < n_bytes + self._cache.remembered_bytes:
            del remembered[next(kind for kind, (_, size) in remembered.items() if size)]
        return value

    def peek(self, kind: Hashable) -> Any:
        """Return what this kind of pass remembered, and leave it there. For what is never updated."""
        return self._cache.remembered.get(kind, (None, 0))[0]

    def remember(self, kind: Hashable, value: Any, n_bytes: int) -> None:
        """Keep a value of `n_bytes` for the next pass of this kind, if there is room."""
        if n_bytes <= self.room:
            self.take_out(kind, n_bytes)
            self._cache.remembered[kind] = value, n_bytes

    def _projecting(self) -> Iterator[Block]:
        """Yield the rows' components, and cache those in place of the rows, which take far more."""
        cache, plan, stored = self._cache, self._plan, self._cache.blocks
        blocks: list[Any] | None = []
        n_rows = n_bytes = n_spilled = 0
        for at, held in enumerate(self._held(caches=False)):
            raw = held.read(self.scratch) if isinstance(held, Spilled) else held
            block = raw if isinstance(raw, Block) else self._prepared(raw)
            n_rows, n_bytes = n_rows + block.n_raw, n_bytes + block.nbytes
            if blocks is not None:
                blocks.append(block)
                if n_bytes + n_rows * plan.needs.row_bytes > self._allowance:
                    blocks, n_spilled = _spilled(blocks, n_spilled, plan, self.scratch), at + 1
            if stored and blocks and raw is held:  # which frees the stored rows at once
                stored[at] = blocks[at]
            yield block
        cache.blocks, cache.gave_up, cache.is_projected = blocks, blocks is None, True
        cache.lent, cache.lenders = {}, ()
        cache.block_bytes = 0 if n_spilled else n_bytes
        cache.row_bytes = 0 if n_spilled else n_bytes + n_rows * plan.needs.row_bytes

    def _prepared(self, raw: RawBlock) -> Block:
        assert self._preparation is not None
        return self._preparation.apply(raw, self.first_row)

    def _portions(self, raw: RawBlock) -> list[RawBlock]:
        assert self._preparation is not None
        return in_portions(raw, self._preparation, self._plan.read.buffer_bytes)

    def _held(self, caches: bool = True) -> Iterator[Block | RawBlock | Spilled]:
        self.scanned = 1.0
        for held in self._read(caches) if self._cache.blocks is None else self._cache.blocks:
            self.between_blocks(held.start)
            yield held

    def _read(self, caches: bool) -> Iterator[RawBlock]:
        """Yield the blocks from the source, and cache them in memory or in the scratch file if they fit."""
        cache, plan = self._cache, self._plan
        assert cache.parts is not None
        blocks: list[Any] | None = [] if caches and plan.needs.reread and not cache.gave_up else None
        n_rows = n_bytes = n_own = digest = n_left_out = 0
        spilling, lent, n_copied, of_persisted = False, dict[int, int](), 0, Checksum()
        chunks = [chunk for chunk in self._persisted.values() if isinstance(chunk, np.ndarray)]
        read = replace(plan.read, check_cancelled=lambda: self.between_blocks(n_rows))
        for at, raw in enumerate(read_blocks(cache.parts, read)):
            if raw.is_held or any(_share_values(raw.values, chunk) for chunk in chunks):
                lent[at] = sum(array.nbytes for array in arrays_of(raw.values)[-2:])  # not a slice's starts
            else:
                n_copied += raw.values.nbytes
            of_persisted += raw.checksum
            n_rows, n_bytes = n_rows + len(raw.values), n_bytes + raw.nbytes
            n_own, n_left_out = n_own + raw.nbytes - lent.get(at, 0), n_left_out + raw.n_left_out
            if plan.needs.reread and not plan.in_memory:
                digest = (_digest_in_any_order if plan.any_order else _digest)(raw, digest)
            if blocks is not None:
                blocks.append(raw)
                expected = (n_own / n_rows + plan.needs.row_bytes) * max(n_rows, self.n_rows or 0)
                is_full = n_copied > self._allowance or (expected > self._allowance and 2 * n_own > n_bytes)
                if spilling or is_full:
                    # All rows leave, as the room is worth more to those near a cluster's boundary.
                    blocks = _spilled(blocks, at if spilling else 0, plan, self.scratch)
                    spilling = True
                elif not (plan.in_memory or isinstance(raw.values, Csr) or at in lent):
                    # A copy keeps no larger buffer alive.
                    values = aligned_empty(raw.values.shape, raw.values.dtype)
                    values[...] = raw.values
                    raw = blocks[-1] = replace(raw, values=values)
            yield raw
        cache.blocks, cache.gave_up = blocks, blocks is None
        if spilling and n_bytes >= WORTH_RETURNING:  # later passes count on the room that decoding took
            return_freed()  # on this thread, as Arrow keeps memory for each
        if blocks is not None and not spilling:
            cache.block_bytes, cache.row_bytes = n_own, n_own + n_rows * plan.needs.row_bytes
            cache.lent, cache.lenders = lent, tuple(self._persisted) if lent else ()
        self.reading = Reading(n_rows, n_bytes, digest, n_left_out, of_persisted)


def _share_values(a: Matrix, b: Matrix) -> bool:
    return np.may_share_memory(arrays_of(a)[-1], arrays_of(b)[-1])


def _spilled(blocks: list[Any], start: int, plan: MemoryPlan, scratch: Scratch) -> list[Any] | None:
    """Move the blocks from `start` on to the scratch file. Returns None if they cannot all go there."""
    for at in range(start, len(blocks)):
        blocks[at] = None if plan.in_memory else spill(blocks[at], scratch)
        if blocks[at] is None:
            return None
    return blocks


def _digest(raw: RawBlock, before: int) -> int:
    for array in (*arrays_of(raw.values), raw.weights):
        if array is not None:
            before = int(checksum(frozen(array.reshape(-1).view(np.uint8)), np.uint64(before)))
    return before


def _digest_in_any_order(raw: RawBlock, before: int) -> int:
    hashes = hash_rows(raw.floats())
    if raw.weights is not None:
        hashes *= hash_rows(frozen(raw.weights.reshape(-1, 1))) | np.uint64(1)
    return (before + int(hashes.sum())) % 2**64
