"""Which worker scans which run."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.run_table import RunTable
from dkmeans.engine.tasks import Outcome

if TYPE_CHECKING:
    from dkmeans.engine.cluster.pool import WorkerPool
    from dkmeans.engine.cluster.workload import Workload

READ_SPEED = 1e8  # bytes a second and thread, as a guess at what moving a run costs
_LEAST_WORK = 5.0  # seconds of one thread, before which a job moves no persisted chunk to an idle worker
_WORTH_A_RESTART = 1.25  # times the speed, for scans under way to be shared with new workers


class Placement:
    """Keeps each run on one worker from pass to pass, so that its cache is of use.

    Stored rows are shared out evenly. A persisted chunk is scanned where it lies, unless a long job would
    leave workers idle. Any other chunk of a Dask collection goes where Dask chooses, as it knows where that
    was made.
    """

    def __init__(self, run_table: RunTable, pool: WorkerPool, needs: Needs, workload: Workload) -> None:
        self._run_table, self._pool, self._workload = run_table, pool, workload
        self._moves_persisted = False
        self._worker_of: dict[int, str] = {}
        self._total = sum(run_table.sizes)
        self._n_bytes = self._total + needs.row_bytes * (run_table.starts[-1] or 0)
        self._balanced_for: Collection[str] = ()
        self._threads = 0  # over which the current scans are spread
        self._moves_from = 0.0  # the time before which computing a chunk again would not pay

    @contextmanager
    def for_a_pass(self) -> Iterator[None]:
        """Share the runs out again before a pass, if the ready workers are not those of the last one."""
        started, is_first = time.monotonic(), not self._worker_of
        self._pool.refresh()
        ready = self._pool.ready()
        self._release_persisted()
        if ready.keys() != self._balanced_for and started >= self._moves_from:
            self._spread(range(len(self._run_table)))
            self._balanced_for = set(ready) if len(self._worker_of) == len(self._run_table) else ()
        self._threads = sum(member.plan.threads for member in ready.values())
        yield
        if is_first and self._run_table.is_deferred:
            self._moves_from = (now := time.monotonic()) + max(5.0, 2 * (now - started))

    def rebalance(self, indices: Collection[int], done: float) -> set[int]:
        """Move scans under way to new workers if that pays, and return the runs that have moved."""
        self._release_persisted()
        threads = sum(member.plan.threads for member in self._pool.ready().values())
        if not indices or threads * (1 - done) < _WORTH_A_RESTART * self._threads:
            return set()
        before, self._threads, self._balanced_for = dict(self._worker_of), threads, ()
        self._spread(indices)
        return {index for index in indices if self._worker_of.get(index, "") != before.get(index)}

    def scan_tasks(
        self, indices: Collection[int]
    ) -> Iterator[tuple[list[str], list[int], list[int] | None, float]]:
        """Yield for each task: where it may run, its runs, all its worker's runs, and the size of those."""
        run_table, ready, together = self._run_table, self._pool.ready(), dict[str, list[int]]()
        if unplaced := [index for index in indices if self._worker_of.get(index) not in ready]:
            self._spread(unplaced)
            self._balanced_for = ()
        anywhere = sorted(ready)
        by_worker: dict[str, list[int]] = {}
        for index, address in self._worker_of.items():
            by_worker.setdefault(address, []).append(index)
        loads = {
            address: sum(run_table.sizes[index] for index in runs) for address, runs in by_worker.items()
        }
        for index in sorted(indices):
            if (address := self._worker_of.get(index, "")) == "":
                yield anywhere, [index], None, self._total / len(anywhere)
            elif run_table.is_deferred and index not in run_table.supplied:
                # A task of its own, since a task waits for all the chunks that it needs.
                yield [address], [index], by_worker[address], loads[address]
            else:
                together.setdefault(address, []).append(index)
        for address, runs in together.items():
            yield [address], runs, by_worker[address], loads[address]

    def load(self, address: str) -> int:
        """Return the bytes of a worker's runs."""
        return sum(self._run_table.sizes[index] for index, at in self._worker_of.items() if at == address)

    def record(self, outcome: Outcome) -> None:
        """Take in where Dask chose to scan runs, and which runs need their parts again."""
        self._worker_of.update(outcome.worker_of)
        self._run_table.supplied.difference_update(outcome.missed)

    def _release_persisted(self) -> None:
        """Let persisted chunks move, if a worker has no rows and the job has cost more than that would."""
        if self._moves_persisted or not (self._run_table.holders and self._worker_of):
            return
        ready, used = self._pool.ready(), set(self._worker_of.values())
        if ready.keys() - used and self._workload.seconds > max(_LEAST_WORK, self._total / READ_SPEED):
            self._moves_persisted, self._balanced_for = True, ()
            self._threads = sum(ready[address].plan.threads for address in used & ready.keys())

    def _spread(self, indices: Collection[int]) -> None:
        """Choose workers for these runs, or leave the choice to Dask."""
        run_table, ready, worker_of = self._run_table, self._pool.ready(), dict[int, str | None]()
        for index in indices if run_table.is_deferred else ():
            if self._moves_persisted and self._worker_of.get(index) in ready:
                continue
            if (holder := run_table.holders.get(index)) in ready:
                worker_of[index] = holder
            elif self._worker_of.get(index) not in ready:
                worker_of[index] = None
            elif holder is not None:
                worker_of[index] = self._worker_of[index]
        sizes = {index: run_table.sizes[index] for index in indices if index not in worker_of}
        uneven = 1.4 if run_table.is_deferred else 1.1  # a chunk that moves is computed again
        worker_of.update(place(sizes, self._pool.speeds(ready, self._n_bytes), self._worker_of, uneven))
        for index, address in worker_of.items():
            if self._worker_of.pop(index, None) != address:
                run_table.supplied.discard(index)
            if address is not None:
                self._worker_of[index] = address


def place(
    sizes: Mapping[int, int], speeds: Mapping[str, float], worker_of: Mapping[int, str], uneven: float = 1.1
) -> dict[int, str]:
    """Give each run a worker. It stays where it is, unless that is gone or has `uneven` times its share."""
    worker_of = {index: worker for index, worker in worker_of.items() if index in sizes and worker in speeds}
    runs: dict[str, list[int]] = {worker: [] for worker in sorted(speeds)}
    loads = dict.fromkeys(runs, 0.0)

    def give(index: int, worker: str) -> None:
        worker_of[index] = worker
        runs[worker].append(index)
        loads[worker] += sizes[index] / speeds[worker]

    def idlest(index: int) -> str:
        return min(loads, key=lambda worker: loads[worker] + sizes[index] / speeds[worker])

    for index, worker in list(worker_of.items()):
        give(index, worker)
    for index in sorted(sizes.keys() - worker_of.keys(), key=lambda index: (-sizes[index], index)):
        give(index, idlest(index))
    is_uneven = max(loads.values()) > uneven * sum(sizes.values()) / sum(speeds.values())
    while is_uneven:
        busiest = max(loads, key=loads.__getitem__)
        index = min(reversed(runs[busiest]), key=sizes.__getitem__)
        worker, step = idlest(index), sizes[index] / speeds[busiest]
        if loads[worker] + sizes[index] / speeds[worker] >= loads[busiest] - step / 4:
            break
        runs[busiest].remove(index)
        loads[busiest] -= sizes[index] / speeds[busiest]
        give(index, worker)
    return worker_of
