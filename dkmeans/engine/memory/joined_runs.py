"""All the runs of a process as one, for a pass whose kernels share their work among the threads.

Such a pass has one summary and one state however many threads there are, and needs no task for each run.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

from dkmeans.csr import known_dense
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.run_cache import Run, Shared
from dkmeans.kernels.stack import Stack
from dkmeans.prepare.blocks import Block


class JoinedRuns:
    """Runs whose rows all lie dense and prepared in memory."""

    def __init__(self, runs: Sequence[Run], plan: MemoryPlan, between_waves: Callable[[float], None]) -> None:
        self.runs = runs
        self.wave_rows, self.n_threads = plan.wave_rows, plan.threads  # that the memory limit allows
        self.between_waves = between_waves  # gets the share that is done, and may raise Cancelled
        self.blocks: list[Block] = [block for run in runs for block in run.resident_blocks]
        self._lengths = [sum(len(block.x) for block in run.resident_blocks) for run in runs]
        *self.starts, self.n_rows = accumulate(self._lengths, initial=0)  # the number of each run's first row
        self.n_stored_rows = sum(run.n_rows or 0 for run in runs)  # with those that preparation leaves out
        self.scanned = 1.0  # the share of the rows that the pass looks at
        self._waves: dict[int, list[Stack]] = {}  # by their most rows
        self._sizes: dict[Hashable, int] = {}  # of what each kind of pass last remembered

    @cached_property
    def value_sizes(self) -> set[int]:
        """The bytes of a value, in any of the blocks."""
        return {known_dense(block.x).itemsize for block in self.blocks}

    @cached_property
    def stack(self) -> Stack:
        """All blocks as one stack."""
        return _stacked(self.blocks)

    def waves(self, is_copied: bool = False) -> Iterator[Stack]:
        """Yield the rows in stacks of whole blocks: one for each thread, if the caller copies a wave."""
        most, n_done = self.n_threads * self.runs[0].block_rows if is_copied else self.wave_rows, 0
        if most not in self._waves:
            self._waves[most] = [*map(_stacked, _cut(self.blocks, most))]
        for stack in self._waves[most]:
            if n_done:
                self.between_waves(n_done / self.n_rows)
            yield stack
            n_done += len(stack)

    @cached_property
    def room(self) -> int:
        """The bytes that passes may remember, if each run has to hold its rows' share of them."""
        rooms = (run.room * self.n_rows // n for run, n in zip(self.runs, self._lengths, strict=True) if n)
        return min(rooms, default=0)

    def recall(self, kind: Hashable, n_bytes: int) -> Any:
        """Do what `Run.recall` does. A value is lost if any run has dropped it, or if the runs are others."""
        if shared := self._still_held(kind, n_bytes):
            value, shared.value = shared.value, None
            return value
        found = [run.take_out(kind, self._share(n_bytes, at)) for at, run in enumerate(self.runs)]
        first = found[0]
        is_whole = isinstance(first, Shared) and all(one is first for one in found)
        return first.value if is_whole and [*first.starts] == [run.index for run in self.runs] else None

    def remember(self, kind: Hashable, value: Any, n_bytes: int) -> None:
        """Do what `Run.remember` does. Each run is charged with its rows' share."""
        if shared := self._still_held(kind, n_bytes):
            shared.value = value
            return
        shared = Shared(value, {run.index: start for run, start in zip(self.runs, self.starts, strict=True)})
        for at, run in enumerate(self.runs):
            run.remember(kind, shared, self._share(n_bytes, at))
        self._sizes[kind] = n_bytes

    def _still_held(self, kind: Hashable, n_bytes: int) -> Shared | None:
        """Return what all runs hold for this kind of pass, if they are charged with this size for it."""
        first = self.runs[0].peek(kind)
        is_same = self._sizes.get(kind) == n_bytes and all(run.peek(kind) is first for run in self.runs)
        return first if is_same and isinstance(first, Shared) else None

    def _share(self, n_bytes: int, at: int) -> int:
        return n_bytes * self._lengths[at] // max(1, self.n_rows)


def _stacked(blocks: Sequence[Block]) -> Stack:
    return Stack([known_dense(block.x) for block in blocks], [block.w for block in blocks])


def _cut(blocks: list[Block], most_rows: int) -> Iterator[list[Block]]:
    """Yield consecutive blocks that have at most so many rows together, or one alone."""
    first = n_rows = 0
    for at, block in enumerate(blocks):
        if at > first and n_rows + len(block.x) > most_rows:
            yield blocks[first:at]
            first, n_rows = at, 0
        n_rows += len(block.x)
    yield blocks[first:]
