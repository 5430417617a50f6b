"""Turns parts into blocks: tries again after a read error, and joins tiny blocks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from dkmeans.csr import Csr
from dkmeans.errors import ReadError
from dkmeans.io.locations.read_ahead import fetched, spans_of
from dkmeans.io.locations.waiting import Retries, while_waiting
from dkmeans.io.source import Part, RawBlock, ReadPlan, joined

_MOST_JOINED = 1024  # blocks; each takes a kB or more beside its rows


def read_blocks(parts: Iterable[Part], plan: ReadPlan) -> Iterator[RawBlock]:
    """Yield the rows of these parts as raw blocks, which are numbered from the first part's first row."""
    waiting: list[RawBlock] = []
    start = n_waiting = 0
    for part in fetched(parts, partial(spans_of, plan=plan), plan, only_small=True):
        in_part = 0
        for raw in _with_retries(part, plan):
            n_rows = len(raw.values)
            if waiting and (n_waiting + n_rows > plan.block_rows // 4 or _is_heavy(waiting, plan)):
                yield joined(waiting, start)
                waiting, start, n_waiting = [], start + n_waiting, 0
            if n_rows:
                waiting.append(replace(raw, places=((n_waiting - in_part, part.name),)))
                n_waiting, in_part = n_waiting + n_rows, in_part + n_rows
            if n_waiting > plan.block_rows // 8 or len(waiting) >= _MOST_JOINED:
                yield joined(waiting, start)
                waiting, start, n_waiting = [], start + n_waiting, 0
    if waiting:
        yield joined(waiting, start)


def _is_heavy(waiting: list[RawBlock], plan: ReadPlan) -> bool:
    """Tell whether the waiting blocks are sparse, and too large to be joined with more.

    A reader cuts a block of sparse rows short where they are long, and that is not to be undone.
    """
    is_sparse = isinstance(waiting[0].values, Csr)
    return is_sparse and sum(raw.nbytes for raw in waiting) > plan.buffer_bytes // 16


def _with_retries(part: Part, plan: ReadPlan) -> Iterator[RawBlock]:
    n_given, retries = 0, Retries()
    while True:
        try:
            blocks = islice(part.read(plan), n_given, None)
            while True:
                with while_waiting(plan.check_cancelled):
                    if (raw := next(blocks, None)) is None:
                        return
                n_given += 1
                yield raw
        except ReadError as error:
            with while_waiting(plan.check_cancelled):
                retries.wait_or_raise(error)
