"""Checks the arguments that never change a result."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from dkmeans._floats import default_floats
from dkmeans.engine.scan_setup import Resources
from dkmeans.errors import InputError
from dkmeans.io.graphs.scheduling import using_threads
from dkmeans.io.progress import listening
from dkmeans.io.resources import checked_memory_limit, checked_scratch_dir

MAX_THREADS = 4096  # more than any machine has cores, and fewer than a process may start


@contextmanager
def resources_from(arguments: Mapping[str, Any]) -> Iterator[Resources]:
    """Check `memory_limit`, `n_threads`, `scratch_dir` and `progress`, and yield them as resources.

    Any progress bar lasts as long as the context, and so do the threads and the default floating-point modes.
    """
    limit = checked_memory_limit(arguments.get("memory_limit"))
    folder = checked_scratch_dir(arguments.get("scratch_dir"))
    progress = arguments.get("progress", "auto")
    if not (
        callable(progress) or (isinstance(progress, Hashable) and progress in ("auto", True, False, None))
    ):
        raise InputError(f"progress= must be 'auto', True, False or a function, not {progress!r}.")
    with threads_from(arguments), default_floats(), listening(progress) as listener:
        yield Resources(limit, folder, listener)


def threads_from(arguments: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Check `n_threads`, and return a context in which local work keeps to it.

    `resources_from` includes it. It serves alone where data is opened before the other resources are needed.
    """
    if (n := arguments.get("n_threads")) is None:
        return using_threads(None)
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or not 1 <= int(n) <= MAX_THREADS:
        raise InputError(
            f"n_threads= (--threads) must be a whole number from 1 to {MAX_THREADS:,}, not {n!r}. "
            "Leave it out to use all the CPUs that are allowed."
        )
    return using_threads(int(n))
