"""The scratch file: for rows that do not fit in memory, and for rearranging what is stored by column."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
import weakref
from typing import IO, Any, Self

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.source import ScratchDir

_SPARE_BYTES = 1 << 28  # left free on the disk, for checkpoints and everyone else


class Scratch:
    """A temporary file to which threads append buffers, and from which they read them back.

    It has no name, so the system removes it however the process ends.

    It is read and written with system calls: mapped pages would count as resident memory, and unmapping them
    stalls other threads.
    """

    def __init__(self, folder: ScratchDir) -> None:
        self.has_room = folder is not False
        self._folder = folder or None
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._end = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def append(self, data: Any) -> int | None:
        """Store a contiguous buffer and return its offset, or None if there is no room."""
        with self._lock:
            try:
                return self._write(np.frombuffer(data, np.uint8).data) if self.has_room else None
            except OSError:
                self.has_room = False
                return None

    def _write(self, left: memoryview) -> int:
        folder = self._folder or tempfile.gettempdir()
        os.makedirs(folder, exist_ok=True)  # the client could make it only on its own host
        disk = shutil.disk_usage(folder)
        if disk.free - len(left) < min(_SPARE_BYTES, disk.total // 20):
            raise OSError("the scratch disk is full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, prefix="dkmeans-", dir=folder)  # noqa: SIM115
            self._close = weakref.finalize(self, self._file.close)
        offset = self._file.seek(self._end)
        while left:
            left = left[self._file.write(left) :]
        self._end = self._file.tell()
        return offset

    def read(self, offset: int, out: Array) -> Array:
        """Fill a contiguous array with the bytes stored at `offset`."""
        if hasattr(os, "preadv"):
            return read_at(self._file, offset, out, shared=True)
        with self._lock:
            return read_at(self._file, offset, out)

    def close(self) -> None:
        with self._lock:
            self.has_room = False
            if self._file is not None:
                self._close()


def read_at(file: Any, offset: int, out: Array, *, shared: bool = False) -> Array:
    """Fill a contiguous array with a file's bytes from `offset` on.

    With `shared`, for a file that threads share, its position is left alone.
    """
    left = out.reshape(-1).view(np.uint8).data
    if not shared:
        file.seek(offset)
    while left:
        if not (n_read := os.preadv(file.fileno(), [left], offset) if shared else file.readinto(left)):
            raise EOFError("the file ends too early")
        left, offset = left[n_read:], offset + n_read
    return out
