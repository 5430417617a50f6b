"""How kernels are compiled and cached, and every use of Numba's private names.

Nothing is compiled with `fastmath`: the order of every sum is part of the result.

tests/kernels/test_numba_internals.py has a test for each private name, which fails if Numba moves it.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import cgutils, codegen
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from dkmeans.errors import DkmeansError

F = TypeVar("F", bound=Callable[..., Any])

if getattr(numba.config, "DISABLE_JIT", False):
    raise DkmeansError("the kernels of dkmeans cannot run as plain Python. Unset NUMBA_DISABLE_JIT.")

_compile: Any = numba.njit

# Numba's helpers for writing LLVM instructions.
alloca_once_value: Any = cgutils.alloca_once_value  # a variable on the stack
for_range: Any = cgutils.for_range
for_range_slice: Any = cgutils.for_range_slice
get_or_insert_function: Any = cgutils.get_or_insert_function
unpack_tuple: Any = cgutils.unpack_tuple
false_bit: Any = cgutils.false_bit
voidptr_t: Any = cgutils.voidptr_t

if hasattr(os, "register_at_fork"):  # or a child could inherit the lock from a thread that is compiling
    _lock: Any = global_compiler_lock._lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def cpu_features() -> str:
    """Return the features that Numba compiles for, such as "+avx2,-avx512f": the user's, or this CPU's."""
    chosen = getattr(numba.config, "CPU_FEATURES", None)
    return codegen.get_host_cpu_features() if chosen is None else chosen


def kernel(function: F) -> F:
    """Make a function a kernel: compiled on first use, and kept on disk where that is possible."""
    compiled = _compile(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # no folder is writable
        cache: Any = FunctionCache(function)
        cache._cache_file = _CodeFiles(Path(cache.cache_path), function)
        compiled._cache = cache
    return compiled


def inner(function: F) -> F:
    """Make a function a step that is inlined into kernels, and cannot be called from Python.

    It cannot allocate, and so pays for no reference counts.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compile(error_model="numpy", _nrt=False, forceinline=True, **wrappers)(function)


class _CodeFiles:
    """One file with a checksum for each compiled form of a kernel. A file that fails it is compiled anew.

    Numba's own files have no checksum, share an index that two processes can confuse, and go stale when a
    function in another file changes.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._stem = folder / f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._source = _source_digest(function.__module__)

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if content[:32] == self._checksum(key, content[32:]):
                return pickle.loads(content[32:])
        return None

    def save(self, key: Any, code: Any) -> None:
        content, partial = dumps(code), Path(f"{self._stem}.{uuid.uuid4().hex}.partial")
        with suppress(OSError):  # a full disk costs the next process its time, and no more
            try:
                partial.write_bytes(self._checksum(key, content) + content)
                os.replace(partial, self._path(key))
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        versions = numba.__version__, sys.version
        return Path(f"{self._stem}.{hashlib.sha256(repr((key, versions)).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(self._path(key).name.encode() + self._source + content).digest()


@functools.cache
def _source_digest(module: str) -> bytes:
    """Return a digest of a module of kernels, and of all those that it imports.

    It is empty if there is no such module.
    """
    path = Path(__file__).parent.joinpath(*module.split(".")[2:]).with_suffix(".py")
    if not path.is_file():
        return b""
    source, imported = path.read_text("utf-8"), list[str]()
    for home, names in re.findall(r"^from (dkmeans\.kernels[\w.]*) import (\([^)]*\)|.*)", source, re.M):
        imported += [home, *(f"{home}.{name}" for name in re.findall(r"(?<!as )\b\w+", names))]
    return hashlib.sha256(source.encode() + b"".join(map(_source_digest, imported))).digest()
