"""All the runs of a process as one, for a pass whose kernels share their work among the threads.

Such a pass has one summary and one state however many threads there are, and needs no task for each run.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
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
        self.n_rows = sum(self._lengths)
        self.scanned = 1.0  # the share of the rows that the pass looks at

    def stack(self, some: slice = slice(None)) -> Stack:
        """Return all blocks, or some, as one stack."""
        blocks = self.blocks[some]
        return Stack([known_dense(block.x) for block in blocks], [block.w for block in blocks])

    def waves(self, is_copied: bool = False) -> Iterator[Stack]:
        """Yield the rows in stacks of whole blocks: one for each thread, if the caller copies a wave."""
        most = self.n_threads * self.runs[0].block_rows if is_copied else self.wave_rows
        first = n_done = n_rows = 0
        for at, block in enumerate(self.blocks):
            if at > first and n_rows + len(block.x) > most:
                yield self.stack(slice(first, at))
                first, n_done, n_rows = at, n_done + n_rows, 0
                self.between_waves(n_done / max(1, self.n_rows))
            n_rows += len(block.x)
        yield self.stack(slice(first, None))

    @property
    def room(self) -> int:
        """The bytes that passes may remember, if each run has to hold its rows' share of them."""
        rooms = (run.room * self.n_rows // n for run, n in zip(self.runs, self._lengths, strict=True) if n)
        return min(rooms, default=0)

    def recall(self, kind: Hashable, n_bytes: int) -> Any:
        """Do what `Run.recall` does. A value is lost if any run has dropped it, or if the runs are others."""
        found = [run.take_out(kind, self._share(n_bytes, at)) for at, run in enumerate(self.runs)]
        first = found[0]
        is_whole = isinstance(first, Shared) and all(one is first for one in found)
        return first.value if is_whole and [*first.starts] == [run.index for run in self.runs] else None

    def remember(self, kind: Hashable, value: Any, n_bytes: int) -> None:
        """Do what `Run.remember` does. Each run is charged with its rows' share."""
        shared, start = Shared(value, {}), 0
        for at, run in enumerate(self.runs):
            shared.starts[run.index], start = start, start + self._lengths[at]
            run.remember(kind, shared, self._share(n_bytes, at))

    def _share(self, n_bytes: int, at: int) -> int:
        return n_bytes * self._lengths[at] // max(1, self.n_rows)
