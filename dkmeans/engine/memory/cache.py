"""What one fit keeps in one process."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable

from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.run_cache import RunCache
from dkmeans.io.heap import WORTH_RETURNING, Heap, return_freed
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock

_CLOSING_SECONDS = 1.0
_SHARED: weakref.WeakSet[Cache] = weakref.WeakSet()


class Cache:
    """The caches of a process's runs, and their scratch file."""

    def __init__(self, plan: MemoryPlan) -> None:
        self.plan, self.most_bytes = plan, plan.cache_bytes
        self.runs: dict[int, RunCache] = {}
        self.scratch = Scratch(plan.read.scratch_dir)
        self.heap = Heap(plan.limit)
        self.closed = False
        self.between_blocks: Callable[[], None] = lambda: None
        if plan.shared and plan.needs.reread:
            _SHARED.add(self)

    def replan(self, plan: MemoryPlan) -> None:
        """Go on with the same rows under another plan."""
        self.plan, self.most_bytes = plan, plan.cache_bytes

    @property
    def capacity(self) -> int:
        """The bytes that all runs may keep. Fits in one worker's tasks divide its memory."""
        return self.most_bytes // max(1, len(_SHARED)) if self.plan.shared else self.most_bytes

    @property
    def n_bytes(self) -> int:
        return sum(kept.n_bytes for kept in list(self.runs.values()))

    def is_resident(self) -> bool:
        """Tell whether all the rows lie prepared in memory."""
        return all(run.is_prepared for run in self.runs.values())

    def free_bytes(self) -> int:
        """Return the room that is left: none while blocks are unprepared, as they may grow into it."""
        if any(isinstance(block, RawBlock) for run in list(self.runs.values()) for block in run.blocks or ()):
            return 0
        return self.capacity - self.n_bytes

    def close(self) -> None:
        """Free everything. A scan that is slow to notice frees its own run when it does."""
        self.closed, deadline = True, time.monotonic() + _CLOSING_SECONDS
        _SHARED.discard(self)
        n_bytes = self.n_bytes
        for index, kept in list(self.runs.items()):
            if kept.lock.acquire(timeout=max(0, deadline - time.monotonic())):
                kept.clear()
                kept.lock.release()
            self.runs.pop(index, None)
        self.scratch.close()
        self.between_blocks = lambda: None  # or the two would keep each other alive
        if n_bytes >= WORTH_RETURNING:  # the next job would count them as the caller's
            return_freed()
