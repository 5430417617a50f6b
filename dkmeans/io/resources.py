"""The memory and the scratch folder that a process may use: the caller's choice, and the defaults."""

from __future__ import annotations

import functools
import numbers
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.graphs.scheduling import active_client
from dkmeans.io.source import ScratchDir

TARGET, CROWDED = 0.6, 0.66  # of a worker's limit. Dask spills from 60% by its own count, and from 70% in all
PYTHON_BYTES = 300_000_000  # bytes that a worker takes with its libraries


def checked_memory_limit(limit: Any) -> int | None:
    """Return a caller's `memory_limit` in bytes."""
    if limit is None:
        return None
    with suppress(ValueError, OverflowError):
        if isinstance(limit, str) and any(map(str.isdigit, limit)):
            limit = _size_in_bytes(limit)
        if isinstance(limit, numbers.Real) and not isinstance(limit, bool) and int(float(limit)) >= 1:
            return int(float(limit))
    raise InputError(
        f"memory_limit= (--memory-limit) must be a positive number of bytes or a size such as '4GB', "
        f"not {limit!r}."
    )


def _size_in_bytes(text: str) -> float:
    """Read a size as Dask's `parse_bytes` does. A model that labels a few rows must not import that."""
    number, *unit = re.split(r"(?:([kmgtp])(i?))?b?$", text.replace(" ", "").lower(), maxsplit=1)
    return float(number) * (1024 if unit[1] else 1000) ** (" kmgtp".index(unit[0] or " "))


def checked_scratch_dir(folder: Any) -> ScratchDir:
    """Return a caller's `scratch_dir` as an absolute path, and make the folder."""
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


@functools.cache
def default_limit() -> int:
    """Return half of the memory that the machine or container allows."""
    allowed = dask_internals.system_memory_limit()
    with suppress(OSError):  # Dask reads the root control group alone, and a batch job's lies below it
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                allowed = min(allowed, int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return allowed // 2


def limit_of_worker(worker: Any) -> int:
    """Return a Dask worker's own memory limit, or else its machine's."""
    return dask_internals.worker_memory_limit(worker) or dask_internals.system_memory_limit()


def worker_share(worker_limit: int, used: int) -> int:
    """Return what a fit may use of a worker in which so many bytes are used already."""
    return max(int(TARGET * worker_limit) - max(used, PYTHON_BYTES), worker_limit // 10)
