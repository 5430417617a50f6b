"""Checks the arguments that never change a result."""

from __future__ import annotations

import numbers
import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from dask.utils import parse_bytes

from dkmeans._floats import default_floats
from dkmeans.engine.progress import listening
from dkmeans.engine.scan_setup import Resources
from dkmeans.errors import InputError
from dkmeans.io.graphs.scheduling import active_client, using_threads
from dkmeans.io.source import ScratchDir

MAX_THREADS = 4096  # more than any machine has cores, and fewer than a process may start


@contextmanager
def resources_from(arguments: Mapping[str, Any]) -> Iterator[Resources]:
    """Check `memory_limit`, `n_threads`, `scratch_dir` and `progress`, and yield them as resources.

    Any progress bar lasts as long as the context, and so do the threads and the default floating-point modes.
    """
    limit, folder = _memory_limit(arguments.get("memory_limit")), _scratch_dir(arguments.get("scratch_dir"))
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


def _memory_limit(limit: Any) -> int | None:
    if limit is None:
        return None
    with suppress(ValueError, OverflowError):
        if isinstance(limit, str) and any(map(str.isdigit, limit)):
            limit = parse_bytes(limit)
        if isinstance(limit, numbers.Real) and not isinstance(limit, bool) and int(float(limit)) >= 1:
            return int(float(limit))
    raise InputError(
        f"memory_limit= (--memory-limit) must be a positive number of bytes or a size such as '4GB', "
        f"not {limit!r}."
    )


def _scratch_dir(folder: Any) -> ScratchDir:
    if folder is None or folder is False:
        return folder
    if not isinstance(folder, str | os.PathLike) or "://" in os.fspath(folder):
        raise InputError(
            f"scratch_dir= (--scratch-dir) must be a local folder, None or False, not {folder!r}."
        )
    path = os.path.abspath(os.path.expanduser(folder))
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        if active_client() is None:  # or else it may exist on the workers alone
            raise InputError(
                f"cannot use {path} as scratch_dir= (--scratch-dir): {error.strerror}. Choose another folder."
            ) from None
    return path
