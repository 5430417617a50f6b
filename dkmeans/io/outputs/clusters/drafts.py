"""Stores sorted rows in temporary files (drafts), and merges those within a given memory.

A draft is a series of pages, each an Arrow stream of its own. A page is read by its offsets, so a merge holds
no file open, however many drafts it reads.
"""

from __future__ import annotations

import heapq
import uuid
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from dkmeans.io.locations.location import Location, reading, writing
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.outputs.clusters.ordering import key_of, table_order
from dkmeans.io.outputs.staging import Staging

_FAN_IN = 64  # at least so many drafts are merged at once, if their rows are short
_LARGEST_PAGE = 1 << 19
_REMOTE_FACTOR = 4  # pages are so much longer in an object store, where each costs a request
_MERGE_BYTES = 1 << 23  # to sort more at a time is slower, as it leaves the CPU's cache


class Pages(NamedTuple):
    """Consecutive pages of one draft, whose rows are in order."""

    draft: int
    offsets: Sequence[int]  # of each page, and of the end
    n_rows: int
    largest: int  # the bytes of the longest page

    @property
    def n_bytes(self) -> int:
        return self.offsets[-1] - self.offsets[0]


@dataclass(frozen=True)
class Drafts:
    """The drafts in one staging folder: sorted files of rows that wait to be merged."""

    staging: Staging
    n_bytes: int  # of the rows that a thread sorts at once

    def save(self, tables: list[pa.Table], first_clusters: Sequence[int]) -> dict[int, Pages]:
        """Move the rows from this list to a new draft. Returns the pages of each range of clusters."""
        table, found = _sorted(tables), {}
        cuts = [*np.searchsorted(table["cluster"].to_numpy(), first_clusters).tolist(), len(table)]
        number, step = _new_number(), self._page_rows(table)
        with writing(self.staging.target), self.staging.new_draft(number) as file:
            for at in np.flatnonzero(np.diff(cuts)).tolist():
                found[at] = _append(file, number, table[cuts[at] : cuts[at + 1]].to_batches(step))
        return found

    def merged(self, inputs: Sequence[Pages], check_cancelled: Callable[[], None]) -> Iterator[pa.Table]:
        """Yield all rows of the inputs in order.

        Until a page of each fits in memory, some are merged into one first.
        """
        queue, given, room = deque(inputs), {pages.draft for pages in inputs}, self.n_bytes // 2

        def remove_spent(merged: Iterable[Pages]) -> None:
            with writing(self.staging.target):  # not those that were given, as a task may run again
                self.staging.remove_drafts({pages.draft for pages in merged} - given)

        while len(queue) > 2 and (excess := sum(pages.largest for pages in queue) - room) > 0:
            group = [queue.popleft(), queue.popleft()]
            n_bytes = group[0].largest + group[1].largest
            while queue and n_bytes + queue[0].largest <= room and n_bytes - group[0].largest < excess:
                group.append(queue.popleft())
                n_bytes += group[-1].largest
            queue.append(self._save_merged(group, check_cancelled))
            remove_spent(group)
        yield from self._merge(list(queue))
        remove_spent(queue)

    def _save_merged(self, inputs: Sequence[Pages], check_cancelled: Callable[[], None]) -> Pages:
        def pages() -> Iterator[pa.RecordBatch]:
            for table in self._merge(inputs):
                check_cancelled()
                yield from table.to_batches(self._page_rows(table))

        number = _new_number()
        with writing(self.staging.target), self.staging.new_draft(number) as file:
            return _append(file, number, pages())

    def _merge(self, inputs: Sequence[Pages]) -> Iterator[pa.Table]:
        """Merge the inputs in one pass.

        The next page always comes from the input whose last row read is least. No unread row precedes that
        one, so the rows up to it are final, and at most a page of each other input lies beyond.
        """
        enough = min(self.n_bytes // 2, max(_MERGE_BYTES, 2 * sum(pages.largest for pages in inputs)))
        waiting: list[tuple[tuple[int, ...], int, int]] = [((), at, 0) for at in range(len(inputs))]
        files, held, n_new = [self.staging.draft(pages.draft) for pages in inputs], [], 0
        # Every input's first page is needed before any row is final, so remote ones come side by side.
        remote = [at for at, file in enumerate(files) if not file.is_local]
        fetched = side_by_side(lambda at: self._load(files[at], *inputs[at].offsets[:2]), remote)
        first_pages = dict(zip(remote, fetched, strict=True))
        del fetched
        while waiting:
            _, at, page = heapq.heappop(waiting)
            offsets = inputs[at].offsets
            span = offsets[page : page + 2]
            held.append(first_pages.pop(at) if at in first_pages else self._load(files[at], *span))
            n_new += offsets[page + 1] - offsets[page]
            if page + 2 < len(offsets):
                heapq.heappush(waiting, (key_of(held[-1], -1), at, page + 1))
            if not waiting or (n_new >= enough and waiting[0][0]):
                table = _sorted(held)
                n_final = len(table)
                if waiting:
                    n_final = bisect_right(range(n_final), waiting[0][0], key=partial(key_of, table))
                # A copy of the rest, since a slice would keep all the rows in memory.
                held, n_new, table = [table.take(np.arange(n_final, len(table)))], 0, table[:n_final]
                yield table

    def _load(self, draft: Location, start: int, stop: int) -> pa.Table:
        with reading(draft, f"a draft of {self.staging.target.name}"):
            if draft.is_local:
                with pa.OSFile(draft.path) as file:
                    data = file.read_at(stop - start, start)
            else:
                data = draft.call("cat_file", draft.path, start=start, end=stop)
            return pa.ipc.open_stream(data).read_all()

    def _page_rows(self, table: pa.Table) -> int:
        page_bytes = min(_LARGEST_PAGE, self.n_bytes // (2 * _FAN_IN))
        page_bytes *= 1 if self.staging.target.is_local else _REMOTE_FACTOR
        return max(1, page_bytes * len(table) // max(1, table.nbytes))


def _sorted(tables: list[pa.Table]) -> pa.Table:
    """Join and sort the tables.

    The list is left empty, so that there are never more than two copies of the rows.
    """
    table = pa.concat_tables(tables)
    tables.clear()
    table = table.combine_chunks()
    return table.take(table_order(table))


def _new_number() -> int:
    """Return a random number for a new draft.

    A task that runs twice may cut other pages, so it must not replace the other attempt's drafts.
    """
    return uuid.uuid4().int


def _append(file: IO[bytes], number: int, pages: Iterable[pa.RecordBatch]) -> Pages:
    offsets, n_rows = [file.tell()], 0
    for page in pages:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, page.schema) as stream:
            stream.write_batch(page)
        file.write(memoryview(sink.getvalue()))
        offsets.append(file.tell())
        n_rows += len(page)
    return Pages(number, offsets, n_rows, int(np.diff(offsets).max()))
