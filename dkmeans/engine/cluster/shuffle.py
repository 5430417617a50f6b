"""The tasks of a shuffle, which run on the workers.

Each scan leaves its outcome on its worker, with a *share* of rows for each partition. One task for each
partition then fetches its shares straight from those workers. Dask would need a task for each share.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from typing import Any

from distributed import Worker, get_worker

from dkmeans import dask_internals
from dkmeans.engine.tasks import Outcome, merge

_REQUEST = "dkmeans_shares"
_AT_ONCE = 8  # workers from which one fetches
_LOOK = 0.1  # seconds between looks at whether the task is still wanted


def serve_shares(worker: Worker) -> None:
    """Let other workers fetch shares from this one."""
    dask_internals.add_handler(worker, _REQUEST, partial(_shares, worker))


def receipt(key: Any, scan: Outcome) -> Outcome:
    """The task that tells of a scan: its outcome, with its key in place of the rows."""
    return replace(scan, summary=[key])


def join_partition(fit: str, build: Callable[[Any], Any], number: int, receipts: Outcome) -> Outcome | None:
    """The task that builds a partition of its share of every scan. None if one of those is lost.

    `fit` marks it as that fit's task, for `worker_state.progress`.
    """
    worker = get_worker()
    key, loop = worker.get_current_task(), dask_internals.event_loop(worker)
    fetching = asyncio.run_coroutine_threadsafe(_fetch(worker, receipts.summary, number), loop)
    while not wait([fetching], _LOOK).done:
        if dask_internals.task_state(worker, key) in ("cancelled", None) or not loop.is_running():
            fetching.cancel()
            return None
    shares = None if fetching.cancelled() else fetching.result()
    return None if shares is None else Outcome(build(merge(*shares).summary or []))


async def _fetch(worker: Worker, keys: Sequence[Any], number: int) -> list[Outcome] | None:
    turns, keys_at = asyncio.Semaphore(_AT_ONCE), dict[str, list[Any]]()

    async def fetch(address: str) -> Outcome | None:
        if address == worker.address:
            return _shares(worker, keys_at[address], number)
        async with turns:
            return await dask_internals.request(
                worker, address, _REQUEST, keys=keys_at[address], number=number
            )

    try:
        holders = await dask_internals.holders_for(worker, keys)
        for key in keys:
            if not holders.get(key):
                return None
            keys_at.setdefault(min(holders[key]), []).append(key)
        addresses, first = sorted(keys_at), number % len(keys_at)  # so that not all begin with the same
        shares = await asyncio.gather(*map(fetch, addresses[first:] + addresses[:first]))
    except OSError:
        return None
    return None if any(share is None for share in shares) else [*filter(None, shares)]


def _shares(worker: Worker, keys: Sequence[Any], number: int) -> Outcome | None:
    """Return one partition's rows of these scans, or None unless the worker holds them all."""
    scans = [dask_internals.held_result(worker, key) for key in keys]
    if any(scan is None for scan in scans):
        return None
    return merge(*(Outcome(scan.summary and scan.summary[number]) for scan in scans))
