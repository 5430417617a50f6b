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


def default_limit() -> int:
    """Return half of the memory that the machine or container allows."""
    return _system_limit() // 2


@functools.cache
def _system_limit() -> int:
    return min([dask_internals.system_memory_limit(), *control_group_limits(Path("/"))])


def control_group_limits(root: Path) -> list[int]:
    """Return the memory limits of this process's control group and of those above it, in version 1 or 2.

    Dask reads the root group alone, and a batch job's lies below it. `root` holds proc/ and sys/.
    """
    limits = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            own, name = Path(path.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # it is not mounted here, or its limit is "max"
                    limits.append(int((root / "sys/fs/cgroup" / controllers / group / name).read_text()))
    return limits


def limit_of_worker(worker: Any) -> int:
    """Return a Dask worker's own memory limit, or else its machine's."""
    return dask_internals.worker_memory_limit(worker) or _system_limit()


def worker_share(worker_limit: int, used: int) -> int:
    """Return what a fit may use of a worker in which so many bytes are used already."""
    return max(int(TARGET * worker_limit) - max(used, PYTHON_BYTES), worker_limit // 10)
