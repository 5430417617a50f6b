"""Default floating-point behaviour for as long as dkmeans works, whatever the caller has set."""

import ctypes
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from dkmeans._interrupts import plain_interrupts
from dkmeans.errors import DkmeansError

# From their bits, as the compiler would work out a literal's product under its own mode.
_LEAST, _ONE, _HALF_STEP = struct.unpack("3d", struct.pack("3Q", 1, 1023 << 52, 970 << 52))


def _is_default() -> bool:
    """Tell whether this thread keeps subnormal numbers, and rounds to the nearest."""
    return _LEAST + _LEAST > 0 and _ONE + _HALF_STEP == _ONE < _ONE + 1.5 * _HALF_STEP


@contextmanager
def default_floats() -> Iterator[None]:
    """Set NumPy's error state and this thread's CPU mode, and restore both. It also decorates a function.

    A library built with -ffast-math turns flush-to-zero on when it is loaded, and new threads inherit that.

    Every job and every call of a model enters it, so it also includes `plain_interrupts`.
    """
    with plain_interrupts(), np.errstate(all="warn", under="ignore"):
        if _is_default():
            yield
            return
        before, libc = ctypes.create_string_buffer(512), None
        with suppress(OSError, AttributeError, TypeError, ValueError):
            libc = ctypes.CDLL(None)
            libc.fegetenv(before)
            libc.fesetenv(_default_environment(libc))
        if libc is None or not _is_default():
            raise DkmeansError(
                "this process flushes tiny numbers to zero or rounds in another way, which would change the "
                "result. Turn that off, as with torch.set_flush_denormal(False), or fit in a new process."
            )
        try:
            yield
        finally:
            libc.fesetenv(before)


def _default_environment(libc: ctypes.CDLL) -> object:
    """Return C's FE_DFL_ENV."""
    if sys.platform == "darwin":
        return ctypes.byref(ctypes.c_char.in_dll(libc, "_FE_DFL_ENV"))
    return ctypes.c_void_p(-1)
