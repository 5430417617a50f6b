"""Returns freed memory to the system.

glibc keeps what is freed, in a pool for each thread. Runs pass from thread to thread, so what one drops may
lie unused in one pool while its successor fills another. The process then outgrows a limit that its
arrays keep.
"""

from __future__ import annotations

import ctypes
import functools
import os
import sys
import time
from contextlib import suppress

import psutil

WORTH_RETURNING = 1 << 26  # bytes
_PAUSE = 0.05  # seconds between looks
_process = functools.cache(psutil.Process)  # making one costs more than asking it


class Heap:
    """Keeps the process within `limit` bytes more than it has now, where freed memory is the cause.

    Below that nothing is returned, since every page that is used again costs a fault.
    """

    def __init__(self, limit: int) -> None:
        self._allowed = self._ceiling = resident_bytes() + limit
        self._looked, self._slack = time.monotonic(), min(WORTH_RETURNING, max(limit // 16, 1 << 23))

    def trim(self) -> None:
        """Return freed memory if the process has outgrown its limit. It looks only now and then."""
        if (now := time.monotonic()) - self._looked >= _PAUSE:
            self._looked = now
            if resident_bytes() > self._ceiling:
                return_freed()
                self._ceiling = max(self._allowed, resident_bytes() + self._slack)


def resident_bytes() -> int:
    """Return the memory that this process has in RAM, or 0 where the system does not tell."""
    with suppress(OSError, psutil.Error):
        return int(_process(os.getpid()).memory_info().rss)
    return 0


def return_freed() -> None:
    """Have Arrow, and the C library if it is glibc, give their freed memory back to the system."""
    if arrow := sys.modules.get("pyarrow.lib"):
        arrow.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
