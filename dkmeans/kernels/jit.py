"""How kernels are compiled and cached. Never `fastmath`: the order of every sum is part of the result."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba checks only a function's own file for changes. It names cache files after the function, so
# a digest of all kernel sources in that name also catches a changed callee.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]

_compile: Any = numba.njit


def kernel(function: F) -> F:
    """Compile on first use, and keep the machine code on disk where that is possible."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return _compile(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # no folder is writable
        return _compile(nogil=True, error_model="numpy")(function)


def inner(function: F) -> F:
    """A step of a kernel. It cannot allocate, and so pays for no reference counts."""
    return _compile(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True)(function)
