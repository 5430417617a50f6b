"""Runs long steps on threads that the caller does not wait for."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import wait
from typing import Any, TypeVar

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.engine.blas import one_blas_thread
from dkmeans.io.graphs.scheduling import local_threads, thread_pool
from dkmeans.kernels.parallel.team import POLL

T = TypeVar("T")


def map_long_steps(
    function: Callable[[Any], T], items: Iterable[Any], most_threads: int, stop: Array
) -> Generator[T, None, None]:
    """Yield a function's result for each item, computed on other threads so that Ctrl-C waits for none.

    The steps watch the flag `stop[0]`, which is raised when the generator ends or is closed.
    """
    with one_blas_thread(), thread_pool(min(local_threads(), most_threads)) as pool:
        try:
            futures = deque(pool.submit(default_floats()(function), item) for item in items)
            while futures:
                if wait([futures[0]], POLL).done:  # a wait without end can miss Ctrl-C as it begins
                    yield futures.popleft().result()
        finally:
            stop[0] = True
