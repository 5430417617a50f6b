"""Divides a memory limit between the blocks that threads are working on, summaries and the cache."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.errors import InputError, size_text
from dkmeans.io.locations.remote_files import RemoteFile
from dkmeans.io.resources import PYTHON_BYTES, TARGET
from dkmeans.io.source import ReadPlan, ScratchDir, Source
from dkmeans.kernels.exact.limbs import MOST_ROWS

_RESULT_BYTES = 64  # that a search or a mini-batch step takes for a row, beside the row itself
_BLOCK_WORK = 1 << 34  # multiply-adds: under a second, since a scan can stop only between blocks
_FEWEST_ROWS = 8
_SPARSE_VALUE_BYTES = 96
_SUMMARIES_WAITING = 6  # beside one for each thread
_SOLVING = 4  # times its summary, for a thread that finds a node's principal axis
_AXIS_SUMMARIES = 1 + _SUMMARIES_WAITING
_GRACE = 1 << 26  # bytes by which tables and axes may pass the limit before a fit is refused
SLACK = 1 << 22  # bytes of a tree, and of its axes, that count among Python's own


@dataclass(frozen=True)
class Needs:
    """What a job takes beside the rows."""

    row_bytes: int = 0  # of state that makes passes faster, for each row
    summary_bytes: int = 0  # of the largest summary that cannot be divided
    sample_bytes: int = 0  # of a sample, which is a summary too
    row_work: int = 1  # multiply-adds that the costliest pass takes for a row
    reread: bool = True  # False for a single pass, which caches nothing
    table_bytes: int = 0  # held once, however many threads there are
    axis_bytes: int = 0  # of the summary that gives a principal axis; the most, if the rows are uncounted
    n_columns: int | None = None  # of a prepared row, if it is not as wide as a stored one
    result_bytes: int = 0  # of a row's results and their copies, beyond a label and a distance
    listing_bytes: int = 0  # as in `Source`, if the job runs in the process that has opened it
    purpose: str = ""  # of the tables, for errors, if they are not those of the clusters
    is_projected: bool = False  # rows become principal components, which are dense, and are cached as such
    keeps_stored: bool = False  # the cache holds rows as they were read, since the preparation will change

    @property
    def held_bytes(self) -> int:
        """The bytes that are held once, from the job's start to its end."""
        return self.table_bytes + self.listing_bytes

    def prepared_width(self, source: Source) -> int:
        """Return the number of columns of a prepared row."""
        return source.n_features if self.n_columns is None else self.n_columns

    @property
    def largest(self) -> int:
        """The bytes of the largest summary of any kind."""
        return max(self.summary_bytes, self.sample_bytes, self.axis_bytes)


@dataclass(frozen=True)
class MemoryPlan:
    """How one process divides its memory limit, and how many threads that allows."""

    limit: int
    threads: int
    read: ReadPlan
    wave_rows: int  # that all threads take on together where the rows are in memory, and need no reading
    cache_bytes: int  # for blocks and per-row state
    idle_bytes: int  # for decoding, and so free for per-row state once the rows lie in scratch
    summary_bytes: int  # for one summary
    lent_bytes: int  # of those for summaries, what a growing tree may use as it likes
    needs: Needs
    in_memory: bool  # the rows lie there and need no decoding, so a scratch file would save nothing
    any_order: bool  # see `Source`
    is_sparse: bool  # the prepared rows are
    shared: bool = False  # the limit is the worker's own, so fits that run at once in its tasks divide it


def plan_memory(
    source: Source,
    needs: Needs,
    limit: int,
    threads: int,
    n_runs: int,
    scratch_dir: ScratchDir,
    read: ReadPlan | None,
    is_workers: bool = False,
) -> MemoryPlan:
    """Divide a process's limit, or raise `InputError` if it is too small.

    `read` is given if other processes of the same fit have fixed it. `is_workers` is as in `check_limit`.
    """
    if source.n_rows is None:  # they may turn out to be few, so the tree checks again when it knows
        room = limit - least_limit(source, replace(needs, axis_bytes=0))
        needs = replace(needs, axis_bytes=min(needs.axis_bytes, max(0, room) // _AXIS_SUMMARIES))
    row_bytes = _row_bytes(source, needs)
    given = 0 if read is None else max(0, read.block_rows * row_bytes - _GRACE)
    check_limit(source, replace(needs, table_bytes=needs.table_bytes + given), limit, is_workers)
    fixed = 2 * needs.largest + _FEWEST_ROWS * row_bytes
    decoding = 2 * source.chunk_bytes + source.decoder_bytes  # a chunk is held compressed and decoded
    threads = max(1, min(threads, limit // 2 // (decoding + max(fixed, _SOLVING * needs.axis_bytes))))
    is_given = read is not None
    if read is None:
        best = min(MOST_ROWS, max(1 << 14, (1 << 25) // row_bytes), _BLOCK_WORK // needs.row_work)
        if source.is_sparse:  # each block's entries are merged with those before it, so few blocks are best
            best = min(MOST_ROWS, (1 << 27) // row_bytes, _BLOCK_WORK // needs.row_work)
        rows = max(_FEWEST_ROWS, min(best, limit // (5 * threads * row_bytes)))
        read = ReadPlan.within(limit, threads, rows, scratch_dir)
    reading = decoding + read.buffer_bytes
    thread_bytes = decoding + read.n_bytes(source.is_remote) + read.block_rows * row_bytes
    if is_given:
        threads = max(1, min(threads, 3 * limit // (4 * thread_bytes)))
    n_summaries = min(threads + _SUMMARIES_WAITING, n_runs + 2)  # a merge makes two more
    summary_bytes = max(needs.largest, min(1 << 28, limit // (8 * n_summaries)))
    # Only wide rows have summaries that fill their share.
    summaries = n_summaries * min(summary_bytes, 64 * needs.largest)
    solving = threads * _SOLVING * needs.axis_bytes
    summaries = max(summaries, solving + (_AXIS_SUMMARIES - _SOLVING) * needs.axis_bytes)
    lent_bytes = max(0, min(summaries, limit - threads * thread_bytes - needs.held_bytes) - solving)
    headers = RemoteFile.n_kept_in_all * source.is_remote
    cache_bytes = max(0, limit - threads * thread_bytes - summaries - needs.held_bytes - headers)
    idle_bytes = min(threads * reading, cache_bytes)
    most_unread = min(read.block_rows * row_bytes // _RESULT_BYTES, _BLOCK_WORK // needs.row_work)
    return MemoryPlan(
        limit,
        threads,
        read,
        threads * max(read.block_rows, most_unread),
        cache_bytes,
        idle_bytes,
        summary_bytes,
        lent_bytes,
        needs,
        source.in_memory and not source.chunk_bytes,
        source.any_order,
        source.is_sparse and not needs.is_projected,
    )


def check_limit(source: Source, needs: Needs, limit: int, is_workers: bool = False) -> None:
    """Raise `InputError` if the limit is too small, and say what would be enough.

    `is_workers` if the limit follows from a worker's own, and not from the caller's.
    """
    needed = least_limit(source, needs)
    bare = least_limit(source, replace(needs, table_bytes=0, listing_bytes=0, axis_bytes=0))
    if limit >= max(bare, needed - _GRACE):
        return
    what, other_way = "one block and its summaries", ""
    if _AXIS_SUMMARIES * needs.axis_bytes > needed // 2:
        what = f"the principal axes of {needs.prepared_width(source):,} columns"
        other_way = " The start 'otsu-var-part', without refine, needs none."
    elif 2 * needs.sample_bytes > needed // 2:
        what, other_way = "the sample of rows", " A smaller sample_size= (--sample-size) takes less."
    elif needs.listing_bytes > needed // 2:
        what = f"the description of the files of {source.name}, which takes {size_text(needs.listing_bytes)}"
        other_way = " Fewer and larger files take less."
    elif needs.table_bytes > needed // 2 and needs.purpose:
        what, other_way = needs.purpose, " Fewer take less."
    elif needs.table_bytes > needed // 2:
        what = "so many clusters"
        if source.is_sparse and not needs.is_projected:
            other_way = (
                f" Centres are dense in all {source.n_features:,} columns, used or not, so dropping the "
                "empty columns or hashing into fewer takes less."
            )
    if chunk := source.chunk_bytes:
        what += f", as a chunk of {source.name} takes {size_text(chunk)} and is decoded whole"
    way = f"Set memory_limit= (--memory-limit) to at least {size_text(1.06 * needed)}."
    if is_workers:
        least = (1.06 * needed + PYTHON_BYTES) / TARGET
        way = f"That limit follows from the worker's own, so start workers with {size_text(least)} or more."
    raise InputError(f"the memory limit of {size_text(limit)} is too small for {what}.{other_way} {way}")


def least_limit(source: Source, needs: Needs) -> int:
    """Return the limit that one thread needs, with the smallest blocks and no cache."""
    summaries = max(2 * needs.largest, _AXIS_SUMMARIES * needs.axis_bytes - SLACK)
    return source.chunk_bytes + needs.held_bytes + summaries + _FEWEST_ROWS * _row_bytes(source, needs)


def _row_bytes(source: Source, needs: Needs) -> int:
    """Return what a thread takes for each row of a block.

    A thread holds a block as read, the next one, the first as prepared, and results for its rows.
    """
    beside = 64 + 3 * source.kept_bytes + needs.result_bytes
    if needs.is_projected:  # beside the components, a dense row with its gaps filled
        beside += 8 * (needs.prepared_width(source) if source.is_sparse else source.n_features)
    if source.row_values is not None:  # reading sorts their entries, and a value may start an entry of sums
        return int(_SPARSE_VALUE_BYTES * (source.row_values + 1)) + beside
    stored = max(4, np.dtype(source.dtype).itemsize) * source.n_features
    return 2 * stored + 8 * needs.prepared_width(source) + beside
