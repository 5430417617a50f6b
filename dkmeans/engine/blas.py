"""Limits BLAS to one thread while a task runs, since Dask supplies the threads."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users: list[None] = []
_before: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give BLAS one thread within the context.

    The setting belongs to the process: the first task to enter sets it, the last to leave restores it.
    """
    with _lock:
        if not _users:
            _before[:] = [library.get_num_threads() for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            for library, threads in () if _users else zip(_libraries(), _before, strict=True):
                library.set_num_threads(threads)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # loads the BLAS that Numba calls
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


if hasattr(os, "register_at_fork"):  # or a child could inherit the lock from a thread that it does not have
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
