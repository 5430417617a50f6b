"""Runs independent steps on this process's threads, outside any pass."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import wait
from typing import Any, TypeVar

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.engine.blas import one_blas_thread
from dkmeans.io.graphs.scheduling import local_threads, thread_pool

T = TypeVar("T")
POLL = 0.1  # seconds for which the calling thread waits, before it reports progress or feels Ctrl-C


def map_short_steps(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Call a function for each item, on all threads. The steps must be quick and take little memory."""
    items, n_threads = list(items), local_threads()
    if len(items) < 2 or n_threads == 1:
        return list(map(function, items))
    return list(_in_order(function, items, n_threads))


def map_long_steps(
    function: Callable[[Any], T], items: Iterable[Any], most_threads: int, stop: Array
) -> Generator[T, None, None]:
    """Yield a function's result for each item, computed on other threads so that Ctrl-C waits for none.

    The steps watch the flag `stop[0]`, which is raised when the generator ends or is closed.
    """
    try:
        yield from _in_order(function, items, min(local_threads(), most_threads))
    finally:
        stop[0] = True


def _in_order(function: Callable[[Any], T], items: Iterable[Any], n_threads: int) -> Generator[T, None, None]:
    with one_blas_thread(), thread_pool(n_threads) as pool:
        futures = deque(pool.submit(default_floats()(function), item) for item in items)
        while futures:
            if wait([futures[0]], POLL).done:  # a wait without end can miss Ctrl-C as it begins
                yield futures.popleft().result()
