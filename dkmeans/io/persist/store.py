"""Holds the blocks that one process has of a persisted data set: in memory up to a limit, then on disk."""

from __future__ import annotations

import math
import mmap
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array, aligned_empty, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.errors import InputError, size_text
from dkmeans.io.graphs.scheduling import current_worker, local_threads
from dkmeans.io.heap import Heap
from dkmeans.io.resources import default_limit, limit_of_worker, worker_share
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock, ReadPlan, ScratchDir

_LARGEST_BLOCK = 1 << 24  # bytes; a fit copies small blocks to join them, but takes large ones as they lie
_BLOCK_COPIES = 4  # that a thread has in hand: as read, joined, as floats, and as held

_STORES: weakref.WeakValueDictionary[tuple[str, str], Store] = weakref.WeakValueDictionary()
_LOCK = threading.RLock()


@dataclass(frozen=True)
class StoreSpec:
    """What every process needs to know to read and hold its share of a data set."""

    key: str  # of this call of `persist`
    name: str  # of the source, for messages
    memory_limit: int | None
    scratch_dir: ScratchDir
    chunk_bytes: int  # as in `Source`
    row_bytes: int  # the most that a decoded row takes, or a sparse one on average
    is_ordered: bool  # the source gives its rows in the same order each time
    is_remote: bool


@dataclass(frozen=True, eq=False)
class HeldBlock:
    """Consecutive persisted rows. Their memory is freed with this, and a scratch file with its last block."""

    values: Matrix  # its arrays may be `ScratchArray`s
    is_empty_line: Array | None  # as in `RawBlock`
    n_left_out: int
    store: Store | None = None  # None in a copy

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.values.values if isinstance(self.values, Csr) else self.values, np.ndarray)

    @property
    def memory_bytes(self) -> int:
        return self.values.nbytes if self.is_in_memory else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldBlock, (self.values, self.is_empty_line, self.n_left_out)


@dataclass(frozen=True)
class ScratchArray:
    """An array in a scratch file. Slicing it reads those rows, and pickling it reads them all."""

    scratch: Scratch
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        offset = self.offset + start * (self.nbytes // len(self))
        return self.scratch.read(offset, aligned_empty((stop - start, *self.shape[1:]), self.dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)


class Store:
    """Divides a process's memory limit between reading and holding, and holds the blocks."""

    def __init__(self, spec: StoreSpec) -> None:
        worker = current_worker()
        allowed = default_limit() if worker is None else worker_share(limit_of_worker(worker), 0)
        free = allowed - persisted_bytes()  # by default, all persisted data sets share one limit
        if (asked := spec.memory_limit) is not None:
            allowed, free = (asked, asked) if worker is None else (min(asked, allowed), min(asked, free))
        _check_limit(spec, allowed)
        self.spec, self._limit = spec, allowed
        self.n_threads = n = max(1, min(local_threads(), allowed // (4 * spec.chunk_bytes + 1)))
        self.turn = threading.Semaphore(n)  # a worker may have more threads than the limit allows
        self.block_bytes = min(_LARGEST_BLOCK, allowed // (32 * n))
        rows = max(1, self.block_bytes // (4 * spec.row_bytes))
        self.plan = ReadPlan.within(allowed, n, rows, spec.scratch_dir)
        for_reading = 2 * spec.chunk_bytes + self.plan.n_bytes(spec.is_remote)
        for_reading += _BLOCK_COPIES * self.block_bytes
        self._room = max(0, free - n * for_reading)
        self._blocks: weakref.WeakSet[HeldBlock] = weakref.WeakSet()  # those in memory
        self._scratch, self.heap = Scratch(spec.scratch_dir), Heap(allowed)

    @staticmethod
    def of(spec: StoreSpec) -> Store:
        """Return the store of this process or worker. It lasts as long as any of its blocks."""
        key = spec.key, getattr(current_worker(), "address", "")  # workers may share a process
        with _LOCK:
            return _STORES.get(key) or _STORES.setdefault(key, Store(spec))

    @property
    def memory_bytes(self) -> int:
        return sum(block.memory_bytes for block in self._blocks)

    def hold(self, raw: RawBlock) -> HeldBlock:
        """Copy a block to memory if there is room, and else to the scratch file."""
        block = HeldBlock(raw.values, raw.is_empty_line, raw.n_left_out, self)
        with _LOCK:
            if self.memory_bytes + raw.values.nbytes <= self._room:
                self._blocks.add(block := replace(block, values=_each_array(_in_own_pages, raw.values)))
                return block
        return replace(block, values=_each_array(self._in_scratch, raw.values))

    def close(self) -> None:
        """Free the scratch file at once, whoever still refers to the store."""
        self._scratch.close()

    def _in_scratch(self, array: Array) -> ScratchArray:
        if (offset := self._scratch.append(array)) is not None:
            return ScratchArray(self._scratch, offset, array.shape, array.dtype)
        folder, worker = self.spec.scratch_dir, current_worker()
        why, way = "scratch_dir=False forbids a scratch file", "give a folder as scratch_dir="
        if folder is not False:
            why = f"{folder or tempfile.gettempdir()} is full or cannot be written"
            way = "choose another scratch_dir="
        raise InputError(
            f"cannot persist {self.spec.name}: its rows do not fit in the {size_text(self._room)} that "
            f"are left of the memory limit of {size_text(self._limit)}"
            f"{f' on the worker at {worker.address}' if worker else ''}, and {why}. "
            f"Raise memory_limit={' or add workers' if worker else ''}, or {way}."
        )


def persisted_bytes() -> int:
    """Return the memory that persisted rows take in this process."""
    with _LOCK:
        return sum(store.memory_bytes for store in _STORES.values())


def _check_limit(spec: StoreSpec, limit: int) -> None:
    if limit < (least := spec.chunk_bytes + 32 * spec.row_bytes):
        chunk = f", as a chunk takes {size_text(spec.chunk_bytes)} and is decoded whole"
        raise InputError(
            f"the memory limit of {size_text(limit)} is too small to read {spec.name}"
            f"{chunk if spec.chunk_bytes else ''}. It must be at least {size_text(1.06 * least)}: raise "
            f"memory_limit={', or start workers with more memory' if current_worker() else ''}."
        )


def _each_array(copy: Callable[[Array], Any], values: Matrix) -> Matrix:
    if not isinstance(values, Csr):
        return copy(values)  # type: ignore[no-any-return]
    if not len(values.values):  # neither a file nor the system has a place for no bytes
        return replace(values, starts=copy(values.starts))
    return Csr(copy(values.starts), copy(values.columns), copy(values.values), values.width)


def _in_own_pages(array: Array) -> Array:
    """Copy an array to memory that returns to the system when it is dropped, as the C library's may not."""
    pages = mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)  # as NumPy does for large arrays, which are then scanned faster
    copy = np.frombuffer(pages, array.dtype).reshape(array.shape)
    copy[...] = array
    return frozen(copy)
