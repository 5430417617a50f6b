"""The scratch file for decoded blocks that do not fit in memory."""

from __future__ import annotations

import mmap
import os
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dkmeans.engine.blocks import RawBlock
from dkmeans.engine.memory import ScratchDir
from dkmeans.kernels.jit import Array

_SPARE_BYTES = 1 << 28  # left free on the disk, for checkpoints and everyone else
_POPULATE: dict[str, Any] = (
    {"flags": mmap.MAP_SHARED | mmap.MAP_POPULATE, "prot": mmap.PROT_READ}
    if hasattr(mmap, "MAP_POPULATE")
    else {"access": mmap.ACCESS_READ}
)


@dataclass(frozen=True)
class Spilled:
    template: RawBlock  # without its rows
    n_rows: int
    offset: int


class SpillFile:
    """It has no name, so the system removes it however the process ends."""

    def __init__(self, folder: ScratchDir) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._end = 0

    def write(self, raw: RawBlock) -> Spilled | None:
        """None if there is no scratch space, or no more of it."""
        with self._lock:
            if self._folder is False:
                return None
            try:
                offset = self._append(raw, self._folder or tempfile.gettempdir())
            except OSError:
                self._folder = False
                return None
        weights = None if raw.weights is None else np.empty(0)
        return Spilled(replace(raw, values=raw.values[:0].copy(), weights=weights), len(raw.values), offset)

    def _append(self, raw: RawBlock, folder: str) -> int:
        os.makedirs(folder, exist_ok=True)  # the client could make it only on its own host
        disk = shutil.disk_usage(folder)
        if disk.free - raw.nbytes < min(_SPARE_BYTES, disk.total // 20):
            raise OSError("the scratch disk is full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, prefix="dkmeans-", dir=folder)  # noqa: SIM115
            self._close = weakref.finalize(self, self._file.close)
        offset = self._end
        self._file.seek(offset)
        for array in (raw.weights, raw.values):  # weights first, so that both are aligned
            left = memoryview(b"") if array is None else array.reshape(-1).view(np.uint8).data
            while left:
                left = left[self._file.write(left) :]
        self._end += -(-raw.nbytes // 64) * 64
        return offset

    def read(self, spilled: Spilled) -> RawBlock:
        """The pages are resident only for as long as the block is referenced."""
        assert self._file is not None
        template, n_rows = spilled.template, spilled.n_rows
        size, dtype = n_rows * template.values.shape[1], template.values.dtype
        skip = spilled.offset % mmap.ALLOCATIONGRANULARITY
        values_at = skip + (0 if template.weights is None else 8 * n_rows)
        length = values_at + size * dtype.itemsize
        pages = mmap.mmap(self._file.fileno(), length, offset=spilled.offset - skip, **_POPULATE)
        weights: Array | None = None
        if template.weights is not None:
            weights = np.frombuffer(pages, np.float64, n_rows, skip)
        values = np.frombuffer(pages, dtype, size, values_at).reshape(n_rows, -1)
        return replace(template, values=values, weights=weights)

    def close(self) -> None:
        with self._lock:
            self._folder = False
            if self._file is not None:
                self._close()
