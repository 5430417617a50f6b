"""A run is the consecutive rows that one task scans. Between passes it keeps what its allowance holds."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import aligned_empty, frozen
from dkmeans.engine.blocks import Block
from dkmeans.engine.memory import MemoryPlan
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.reading import read_blocks
from dkmeans.engine.spill import Spilled, spill
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import Part, RawBlock
from dkmeans.kernels.hashing import checksum


class Cancelled(Exception):
    """Nobody waits for this task any more."""


@dataclass(frozen=True)
class Reading:
    """What one reading of a run from its source found."""

    n_rows: int
    n_bytes: int
    checksum: int


class Cache:
    """All of it is disposable: losing it costs time and changes no result."""

    def __init__(self) -> None:
        self.lock = threading.Lock()  # a task that runs twice waits for its twin
        self.parts: Sequence[Part] | None = None
        self.clear()

    def clear(self) -> None:
        self.entries: list[Block | RawBlock | Spilled] | None = None
        self.gave_up = False  # there was room neither in memory nor on disk
        self.row_bytes = 0  # of the entries in memory, with room for their rows' state
        self.block_bytes = 0  # of those entries alone
        self.state: tuple[Hashable, Any, int] | None = None  # key, value and size


@dataclass
class Run:
    """A run's rows, as one pass sees them."""

    index: int
    first_row: int | None  # None until the rows before it are counted
    n_rows: int | None
    _preparation: Preparation
    _allowance: int
    _plan: MemoryPlan
    _cache: Cache
    _scratch: Scratch
    _cancelled: Callable[[], bool]
    scanned: bool = False
    reading: Reading | None = None

    def blocks(self) -> Iterator[Block]:
        """The prepared rows, in the same blocks each time."""
        cache = self._cache
        for at, entry in enumerate(self._entries()):
            if isinstance(entry, Block):
                yield entry
                continue
            raw = entry.read(self._scratch) if isinstance(entry, Spilled) else entry
            block = self._preparation.apply(raw, self.first_row)
            growth = block.nbytes - raw.nbytes
            held = max(cache.row_bytes, cache.block_bytes + (cache.state[2] if cache.state else 0))
            if cache.entries is not None and raw is entry and held + growth <= self._allowance:
                cache.entries[at] = block
                cache.row_bytes += growth
                cache.block_bytes += growth
            yield block

    def raw_blocks(self) -> Iterator[RawBlock]:
        """The rows as stored. Only for passes that come before the first call of `blocks`."""
        for entry in self._entries():
            assert not isinstance(entry, Block)
            yield entry.read(self._scratch) if isinstance(entry, Spilled) else entry

    @property
    def is_resident(self) -> bool:
        entries = self._cache.entries
        return entries is not None and not (entries and isinstance(entries[0], Spilled))

    @property
    def room(self) -> int:
        """The bytes that `keep` may take."""
        cache = self._cache
        if cache.entries is None and not cache.gave_up:  # the rows are yet to take their share
            return 0
        if cache.entries is not None and not self.is_resident:
            return self._allowance + self._allowance * self._plan.idle_bytes // max(1, self._plan.cache_bytes)
        return max(0, self._allowance - cache.block_bytes)

    def take(self, key: Hashable) -> Any:
        """What was last kept, if it has this key. It is gone until it is kept again, so that a task
        that fails halfway leaves nothing half updated."""
        state, self._cache.state = self._cache.state, None
        return state[1] if state is not None and state[0] == key else None

    def keep(self, key: Hashable, value: Any, n_bytes: int) -> None:
        if n_bytes <= self.room:
            self._cache.state = key, value, n_bytes

    def _entries(self) -> Iterator[Block | RawBlock | Spilled]:
        self.scanned = True
        for entry in self._read() if self._cache.entries is None else self._cache.entries:
            if self._cancelled():
                raise Cancelled
            yield entry

    def _read(self) -> Iterator[RawBlock]:
        cache, plan = self._cache, self._plan
        assert cache.parts is not None
        entries: list[Any] | None = [] if plan.needs.reread and not cache.gave_up else None
        n_rows = n_bytes = digest = 0
        spilling = False
        for raw in read_blocks(cache.parts, plan.read):
            n_rows, n_bytes = n_rows + len(raw.values), n_bytes + raw.nbytes
            if plan.needs.reread and not plan.in_memory:
                for array in (raw.values, raw.weights):
                    if array is not None:
                        digest = checksum(frozen(array.reshape(-1).view(np.uint8)), np.uint64(digest))
            if entries is not None:
                entries.append(raw)
                expected = (n_bytes / n_rows + plan.needs.row_bytes) * max(n_rows, self.n_rows or 0)
                if spilling or expected > self._allowance:
                    # All rows leave, as the room is worth more to those near a cluster's boundary.
                    entries = self._spilled(entries, len(entries) - 1 if spilling else 0)
                    spilling = True
                elif not plan.in_memory:  # a copy keeps no larger buffer of the reader's alive
                    values = aligned_empty(raw.values.shape, raw.values.dtype)
                    values[...] = raw.values
                    raw = entries[-1] = replace(raw, values=values)
            yield raw
        cache.entries, cache.gave_up = entries, entries is None
        if entries is not None and not spilling:
            cache.block_bytes, cache.row_bytes = n_bytes, n_bytes + n_rows * plan.needs.row_bytes
        self.reading = Reading(n_rows, n_bytes, int(digest))

    def _spilled(self, entries: list[Any], start: int) -> list[Any] | None:
        for at in range(start, len(entries)):
            entries[at] = None if self._plan.in_memory else spill(entries[at], self._scratch)
            if entries[at] is None:
                return None
        return entries
