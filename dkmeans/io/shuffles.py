"""Finds the shuffles in a Dask graph, after which the position of a row cannot be relied on.

A shuffle through disk or between workers delivers rows as they happen to arrive. One by tasks is
repeatable, but Dask may plan it differently for another choice of columns.
"""

from __future__ import annotations

import re
from collections.abc import Set
from typing import Any

CAVEAT = "Dask has shuffled the rows (in a merge or a sort, say), and may order them differently each time"

_AS_THEY_ARRIVE = r"(zpartd|shuffle-transfer|hash-join-transfer)-\w+"
_BY_TASKS = r"(split-taskshuffle|split-simpleshuffle|inter-broadcastjoin)-\w+"
_SHUFFLE = re.compile(f"{_AS_THEY_ARRIVE}|{_BY_TASKS}")


def shuffles_in(collection: Any) -> frozenset[str]:
    """A name for each shuffle that a Dask array or delayed value rests on. Equal names are one shuffle."""
    stems = {key[0] if isinstance(key, tuple) else key for key in collection.dask}
    return frozenset(match[0] for stem in stems if (match := _SHUFFLE.search(str(stem))))


def are_repeatable(shuffles: Set[str]) -> bool:
    return all(re.match(_BY_TASKS, name) for name in shuffles)
