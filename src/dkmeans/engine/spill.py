"""The scratch file for decoded blocks that do not fit in memory."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dkmeans.engine.blocks import RawBlock, aligned_empty
from dkmeans.engine.memory import ScratchDir
from dkmeans.kernels.jit import Array

_SPARE_BYTES = 1 << 28  # left free on the disk, for checkpoints and everyone else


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
        for left in map(_bytes, (raw.values, raw.weights)):
            while left:
                left = left[self._file.write(left) :]
        self._end += raw.nbytes
        return offset

    def read(self, spilled: Spilled) -> RawBlock:
        """Into a buffer: mapping the pages and unmapping them again costs more, and stalls other threads."""
        template, n_rows = spilled.template, spilled.n_rows
        values = aligned_empty((n_rows, template.values.shape[1]), template.values.dtype)
        weights = None if template.weights is None else np.empty(n_rows)
        offset = spilled.offset
        for left in map(_bytes, (values, weights)):
            while left:
                if not (n_read := self._read_into(left, offset)):
                    raise OSError("the scratch file ends too early")
                left, offset = left[n_read:], offset + n_read
        return replace(template, values=values, weights=weights)

    def _read_into(self, buffer: memoryview, offset: int) -> int:
        file: Any = self._file
        if hasattr(os, "preadv"):
            return os.preadv(file.fileno(), [buffer], offset)
        with self._lock:
            file.seek(offset)
            return file.readinto(buffer)

    def close(self) -> None:
        with self._lock:
            self._folder = False
            if self._file is not None:
                self._close()


def _bytes(array: Array | None) -> memoryview:
    return memoryview(b"") if array is None else array.reshape(-1).view(np.uint8).data
