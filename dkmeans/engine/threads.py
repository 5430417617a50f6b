"""Work for threads: summaries that the team merges, and long steps that the caller does not wait for."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import wait
from typing import Any, TypeVar

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.engine.blas import one_blas_thread
from dkmeans.io.graphs.scheduling import local_threads, thread_pool
from dkmeans.kernels.parallel.team import POLL, share

T = TypeVar("T")


def add_summaries(a: Any, b: Any) -> Any:
    """Merge two summaries: tuples item by item, and all else with `+`. None stands for no summary."""
    if a is None or b is None:
        return b if a is None else a
    return tuple(map(add_summaries, a, b)) if type(a) is tuple else a + b


def sum_shared(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    most_threads: int,
    poll: Callable[[], None] = lambda: None,
) -> Any:
    """Return the merged summaries that a function gives for some items, as `share` computes them.

    A thread that finds another's summary waiting merges the two, so there is about one for each thread.
    """
    waiting, lock = list[Any](), threading.Lock()

    def add(item: Any) -> None:
        summary = function(item)
        while True:
            with lock:
                if not waiting:
                    return waiting.append(summary)
                other = waiting.pop()
            summary = add_summaries(other, summary)
            del other

    share(add, items, most_threads, poll)
    return waiting.pop()


def map_long_steps(
    function: Callable[[Any], T], items: Iterable[Any], most_threads: int, stop: Array
) -> Generator[T, None, None]:
    """Yield a function's result for each item, computed on other threads so that Ctrl-C waits for none.

    The steps watch the flag `stop[0]`, which is raised when the generator ends or is closed.
    """
    step = default_floats()(function)
    with one_blas_thread(), thread_pool(min(local_threads(), most_threads)) as pool:
        try:
            futures = deque(pool.submit(step, item) for item in items)
            while futures:
                if wait([futures[0]], POLL).done:  # a wait without end can miss Ctrl-C as it begins
                    yield futures.popleft().result()
        finally:
            stop[0] = True
