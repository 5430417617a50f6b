"""Which worker scans which run."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dkmeans.engine.ledger import Ledger
from dkmeans.engine.memory import Needs
from dkmeans.engine.tasks import Outcome

if TYPE_CHECKING:
    from dkmeans.engine.crew import Crew

_WORTH_A_RESTART = 1.25  # times the speed, for scans under way to be shared with new workers


class Homes:
    """Stored rows are shared out evenly. A persisted chunk is scanned where it lies, and any other chunk of a
    Dask collection where Dask chooses, as it knows where the chunk was made."""

    def __init__(self, ledger: Ledger, crew: Crew, needs: Needs) -> None:
        self._ledger, self._crew = ledger, crew
        self._homes: dict[int, str] = {}
        self._total = sum(ledger.sizes)
        self._n_bytes = self._total + needs.row_bytes * (ledger.starts[-1] or 0)
        self._balanced_for: Collection[str] = ()
        self._threads = 0  # over which the current scans are spread
        self._moves_from = 0.0  # the time before which computing a chunk again would not pay

    @contextmanager
    def for_a_pass(self) -> Iterator[None]:
        started, is_first = time.monotonic(), not self._homes
        self._crew.look()
        ready = self._crew.ready()
        if ready.keys() != self._balanced_for and started >= self._moves_from:
            self._spread(range(len(self._ledger)))
            self._balanced_for = set(ready) if len(self._homes) == len(self._ledger) else ()
        self._threads = sum(member.plan.threads for member in ready.values())
        yield
        if is_first and self._ledger.is_deferred:
            self._moves_from = (now := time.monotonic()) + max(5.0, 2 * (now - started))

    def share_anew(self, indices: Collection[int], done: float) -> set[int]:
        """If so many workers have come that it pays to begin these scans again, those that may then move."""
        threads = sum(member.plan.threads for member in self._crew.ready().values())
        if not indices or threads * (1 - done) < _WORTH_A_RESTART * self._threads:
            return set()
        before, self._threads, self._balanced_for = dict(self._homes), threads, ()
        self._spread(indices)
        return {index for index in indices if self._homes.get(index, "") != before.get(index)}

    def shifts(
        self, indices: Collection[int]
    ) -> Iterator[tuple[list[str], list[int], list[int] | None, float]]:
        """For each task: where it may run, its runs, all the runs of its worker, and the size of those."""
        ledger, ready, together = self._ledger, self._crew.ready(), dict[str, list[int]]()
        if homeless := [index for index in indices if self._homes.get(index) not in ready]:
            self._spread(homeless)
            self._balanced_for = ()
        anywhere = sorted(ready)
        by_worker: dict[str, list[int]] = {}
        for index, home in self._homes.items():
            by_worker.setdefault(home, []).append(index)
        loads = {home: sum(ledger.sizes[index] for index in runs) for home, runs in by_worker.items()}
        for index in sorted(indices):
            if (home := self._homes.get(index, "")) == "":
                yield anywhere, [index], None, self._total / len(anywhere)
            elif ledger.is_deferred and index not in ledger.primed:  # a task waits for all that it needs
                yield [home], [index], by_worker[home], loads[home]
            else:
                together.setdefault(home, []).append(index)
        for home, runs in together.items():
            yield [home], runs, by_worker[home], loads[home]

    def load(self, address: str) -> int:
        """The bytes of a worker's runs."""
        return sum(self._ledger.sizes[index] for index, home in self._homes.items() if home == address)

    def record(self, outcome: Outcome) -> None:
        self._homes.update(outcome.homes)
        self._ledger.primed.difference_update(outcome.missed)

    def _spread(self, indices: Collection[int]) -> None:
        ledger, ready, homes = self._ledger, self._crew.ready(), dict[int, str | None]()
        for index in indices if ledger.is_deferred else ():
            if (holder := ledger.holders.get(index)) in ready:
                homes[index] = holder
            elif self._homes.get(index) not in ready:
                homes[index] = None
            elif holder is not None:
                homes[index] = self._homes[index]
        sizes = {index: ledger.sizes[index] for index in indices if index not in homes}
        uneven = 1.4 if ledger.is_deferred else 1.1  # a chunk that moves is computed again
        homes.update(place(sizes, self._crew.speeds(ready, self._n_bytes), self._homes, uneven))
        for index, home in homes.items():
            if self._homes.pop(index, None) != home:
                ledger.primed.discard(index)
            if home is not None:
                self._homes[index] = home


def place(
    sizes: Mapping[int, int], speeds: Mapping[str, float], homes: Mapping[int, str], uneven: float = 1.1
) -> dict[int, str]:
    """Runs stay where their cache is, unless their worker is gone or has `uneven` times its share."""
    homes = {index: worker for index, worker in homes.items() if index in sizes and worker in speeds}
    runs: dict[str, list[int]] = {worker: [] for worker in sorted(speeds)}
    loads = dict.fromkeys(runs, 0.0)

    def give(index: int, worker: str) -> None:
        homes[index] = worker
        runs[worker].append(index)
        loads[worker] += sizes[index] / speeds[worker]

    def idlest(index: int) -> str:
        return min(loads, key=lambda worker: loads[worker] + sizes[index] / speeds[worker])

    for index, worker in list(homes.items()):
        give(index, worker)
    for index in sorted(sizes.keys() - homes.keys(), key=lambda index: (-sizes[index], index)):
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
    return homes
