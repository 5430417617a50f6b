"""A scratch file for rearranging what is stored column by column."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.source import ReadPlan


class Scratch:
    """Read and written with system calls: the pages of a mapping would count as resident memory."""

    def __init__(self, file: IO[bytes] | None) -> None:
        self._file = file
        self._size = 0
        self.has_room = file is not None

    def append(self, data: Any) -> int | None:
        """Store a contiguous buffer and return its offset, or None if there is no room."""
        if self._file is None or not self.has_room:
            return None
        left = np.frombuffer(data, np.uint8).data
        offset = self._size
        try:
            self._file.seek(offset)
            while left:
                left = left[self._file.write(left) :]
        except OSError:
            self.has_room = False
            return None
        self._size = self._file.tell()
        return offset

    def read(self, offset: int, n_bytes: int) -> NDArray[np.uint8]:
        assert self._file is not None
        return read_at(self._file, offset, np.empty(n_bytes, np.uint8))


def read_at(file: Any, offset: int, out: NDArray[np.uint8]) -> NDArray[np.uint8]:
    file.seek(offset)
    left = out.data
    while left:
        n_read = file.readinto(left)
        if not n_read:
            raise EOFError("the file ends too early")
        left = left[n_read:]
    return out


@contextmanager
def open_scratch(plan: ReadPlan) -> Iterator[Scratch]:
    """The file has no name, so not even a killed process leaves it behind."""
    file: IO[bytes] | None
    try:
        folder = plan.scratch_dir
        file = None if folder is False else tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
    except OSError:
        file = None
    try:
        yield Scratch(file)
    finally:
        if file is not None:
            file.close()
