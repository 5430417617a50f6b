"""The hidden files in which local files are built, and the removal of those that killed writers have left."""

from __future__ import annotations

import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

HIDDEN = ".dkmeans-"  # how the names of a writer's own files and folders begin

_PARTIAL = re.compile(
    rf"{re.escape(HIDDEN)}[0-9a-f]{{12}}-(?P<process>[0-9]{{1,10}})-[0-9a-f]{{32}}\.partial"
)
_IN_USE: set[str] = set()  # the names that this process is writing


def hidden_stem(name: str) -> str:
    """Return how the hidden names of an output begin.

    A digest stands for its own name, which may be too long to extend or look like a pattern.
    """
    return HIDDEN + hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


@contextmanager
def partial_file(path: str) -> Iterator[str]:
    """Yield a new hidden path beside this one. Whatever lies there afterwards is removed."""
    folder, name = os.path.split(path)
    _IN_USE.add(hidden := f"{hidden_stem(name)}-{os.getpid()}-{uuid.uuid4().hex}.partial")
    try:
        yield os.path.join(folder, hidden)
    finally:
        _IN_USE.discard(hidden)
        with suppress(FileNotFoundError):
            os.unlink(os.path.join(folder, hidden))


def remove_leftovers(folder: str, name: str | None = None) -> None:
    """Remove the partial files of this name, or of any, whose writers no longer run."""
    stem = HIDDEN if name is None else hidden_stem(name)
    with suppress(OSError):  # what is left is hidden, and the next writer tries again
        for each in os.listdir(folder):
            found = _PARTIAL.fullmatch(each) if each.startswith(stem) else None
            if found and not _is_in_use(each, int(found["process"])):
                os.unlink(os.path.join(folder, each))


def _is_in_use(name: str, process: int) -> bool:
    import psutil

    # In a container, every run may have the same process id.
    return name in _IN_USE if process == os.getpid() else process < 2**31 and psutil.pid_exists(process)
