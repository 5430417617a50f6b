"""Tells whether the file that a `numpy.memmap` maps still lies at its path."""

from __future__ import annotations

import mmap
import os
from contextlib import suppress
from typing import Any

from dkmeans.errors import changed_error

_COMPARED = 1 << 16  # bytes at either end


def is_at_its_path(root: Any) -> bool:
    """Tell whether a whole map's path leads to its values. Refuse a map whose file has been cut short."""
    if not isinstance(root.base, mmap.mmap) or root.mode == "c" or not os.path.isfile(root.filename or ""):
        return False
    with suppress(OSError):
        if root.base.size() < root.offset + root.nbytes:  # touching the lost pages would kill the process
            raise changed_error(os.fspath(root.filename), "has been cut short")
    if root.mode != "r":
        root.flush()  # or else the file's time may change later, for what was written before
    if (mapped := _mapped_path(root.ctypes.data)) is not None:
        return os.path.exists(mapped) and os.path.samefile(mapped, root.filename)
    values, n = root.reshape(-1, order="A").view("u1"), min(_COMPARED, root.nbytes)
    with open(root.filename, "rb") as file:
        for start in 0, root.nbytes - n:
            file.seek(root.offset + start)
            if file.read(n) != values[start : start + n].tobytes():
                return False
    return True


def _mapped_path(address: int) -> str | None:
    """Return the present name of the file that is mapped at an address. Only Linux tells."""
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            start, stop = line[: line.index(b" ")].split(b"-")
            if int(start, 16) <= address < int(stop, 16):
                return os.fsdecode(line.rstrip(b"\n").split(None, 5)[-1])
    return None
