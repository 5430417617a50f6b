"""Divides a memory limit between blocks in hand, summaries and the cache."""

from __future__ import annotations

import functools
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.source import ReadPlan, ScratchDir, Source

_MOST_ROWS = 1 << 18  # in a block; `algorithms.totals` relies on it
_FEWEST_ROWS = 8
_SUMMARIES_WAITING = 6  # beside one for each thread


@dataclass(frozen=True)
class Needs:
    """What a job takes beside the rows."""

    row_bytes: int = 0  # of state that makes passes faster, for each row
    summary_bytes: int = 0  # of the largest summary that cannot be divided
    reread: bool = True  # False for a single pass, which caches nothing


@dataclass(frozen=True)
class MemoryPlan:
    """For one process."""

    limit: int
    threads: int
    read: ReadPlan
    cache_bytes: int  # for blocks and per-row state
    idle_bytes: int  # for decoding, and so free for per-row state once the rows lie in scratch
    summary_bytes: int  # for one summary
    needs: Needs
    in_memory: bool
    shared: bool = False  # the limit is the worker's own, so fits that run at once divide it


def plan_memory(
    source: Source, needs: Needs, limit: int, threads: int, scratch_dir: ScratchDir, read: ReadPlan | None
) -> MemoryPlan:
    """`read` is given if other processes of the same fit have fixed it."""
    # A thread holds a block as read, the next one, the first as prepared, and results for its rows.
    row_bytes = (2 * max(4, np.dtype(source.dtype).itemsize) + 8) * source.n_features + 64
    fixed = 2 * needs.summary_bytes + _FEWEST_ROWS * row_bytes
    if limit < source.chunk_bytes + fixed:
        raise _too_small(source, limit, source.chunk_bytes + fixed)
    decoding = 2 * source.chunk_bytes  # compressed and decoded
    threads = max(1, min(threads, limit // 2 // (decoding + fixed)))
    if read is None:
        best = min(_MOST_ROWS, max(1 << 14, (1 << 25) // row_bytes))
        rows = max(_FEWEST_ROWS, min(best, limit // (5 * threads * row_bytes)))
        read = ReadPlan(rows, min(1 << 28, limit // (16 * threads)), scratch_dir)
    in_hand = decoding + read.buffer_bytes + read.block_rows * row_bytes
    n_summaries = threads + _SUMMARIES_WAITING
    summary_bytes = max(needs.summary_bytes, min(1 << 28, limit // (8 * n_summaries)))
    # Only wide rows have summaries that fill their share.
    summaries = n_summaries * min(summary_bytes, 64 * needs.summary_bytes)
    cache_bytes = max(0, limit - threads * in_hand - summaries)
    idle_bytes = min(threads * (decoding + read.buffer_bytes), cache_bytes)
    return MemoryPlan(limit, threads, read, cache_bytes, idle_bytes, summary_bytes, needs, source.in_memory)


def _too_small(source: Source, limit: int, needed: int) -> InputError:
    chunk = source.chunk_bytes
    whole = f", as a chunk of {source.name} takes {format_bytes(chunk)} and is decoded whole" if chunk else ""
    return InputError(
        f"the memory limit of {format_bytes(limit)} is too small for one block and its summaries{whole}. "
        f"Set memory_limit= (--memory-limit) to at least {format_bytes(needed * 1.01)}."
    )


def format_bytes(n: float) -> str:
    """In a form that `memory_limit` takes."""
    for unit in ("B", "kB", "MB", "GB"):
        if n < 999.5:
            return f"{n:.3g}{unit}"
        n /= 1000
    return f"{n:.3g}TB"


@functools.cache
def default_limit() -> int:
    """Half of what the machine or container allows."""
    import psutil

    allowed = psutil.virtual_memory().total
    groups = [Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")]
    with suppress(OSError):  # a batch job's group lies below the root
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        groups += [Path("/sys/fs/cgroup", group, "memory.max") for group in (own, *own.parents)]
    for path in groups:
        with suppress(OSError, ValueError):
            allowed = min(allowed, int(path.read_text()))
    return allowed // 2


def worker_share(worker_limit: int) -> int:
    """Dask starts to spill at 60% of a worker's limit, and Python with its libraries takes 300 MB."""
    return max(int(0.6 * worker_limit) - 300_000_000, worker_limit // 10)
