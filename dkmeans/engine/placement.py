"""Which worker scans which run."""

from __future__ import annotations

from collections.abc import Mapping


def place(sizes: Mapping[int, int], threads: Mapping[str, int], homes: Mapping[int, str]) -> dict[int, str]:
    """Runs stay where their cache is, unless their worker is gone or moving them shortens a pass."""
    homes = {index: worker for index, worker in homes.items() if index in sizes and worker in threads}
    runs: dict[str, list[int]] = {worker: [] for worker in sorted(threads)}
    loads = dict.fromkeys(runs, 0.0)

    def give(index: int, worker: str) -> None:
        homes[index] = worker
        runs[worker].append(index)
        loads[worker] += sizes[index] / threads[worker]

    def idlest(index: int) -> str:
        return min(loads, key=lambda worker: loads[worker] + sizes[index] / threads[worker])

    for index, worker in list(homes.items()):
        give(index, worker)
    for index in sorted(sizes.keys() - homes.keys(), key=lambda index: (-sizes[index], index)):
        give(index, idlest(index))
    while homes:
        busiest = max(loads, key=loads.__getitem__)
        index = min(reversed(runs[busiest]), key=sizes.__getitem__)
        worker = idlest(index)
        if loads[worker] + sizes[index] / threads[worker] >= 0.95 * loads[busiest]:
            break
        runs[busiest].remove(index)
        loads[busiest] -= sizes[index] / threads[busiest]
        give(index, worker)
    return homes
