"""Finds the shuffles in a Dask graph, after which the position of a row cannot be relied on.

A shuffle through disk or between workers delivers rows as they happen to arrive. One by tasks is
repeatable, but Dask may plan it differently for another choice of columns.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from functools import cache
from typing import Any

from dkmeans.dask_internals import SORT, TASK_SHUFFLE, UNORDERED_SHUFFLE, fused_steps
from dkmeans.errors import warn

CAVEAT = "Dask has shuffled the rows (in a merge or a sort, say), and may order them differently each time"
SORT_CAVEAT = "a lazy sort may order rows with equal keys differently each time"

_SHUFFLE = f"{UNORDERED_SHUFFLE}|{TASK_SHUFFLE}"


def shuffles_in(collection: Any) -> frozenset[str]:
    """Return a name for each shuffle that a Dask array or delayed value rests on.

    Equal names are one shuffle.
    """
    if "dask.dataframe" in sys.modules and not can_find_shuffles():
        warn(
            "dkmeans cannot find the shuffles of this version of Dask. After a merge or a sort, give "
            "weights as a column's name, and join labels by a column in keep= (--keep), not by position."
        )
    return _steps(collection.dask, _SHUFFLE)


def order_caveat_of(arrays: Iterable[Any]) -> str:
    """Return why the order of these Dask arrays' rows may vary, or "" if it is fixed.

    Unlike a frame, an array no longer has the keys of a sort, which may have had no ties.
    """
    caveat = ""
    for array in arrays:
        if shuffles := shuffles_in(array):
            if len(shuffles) > len(_steps(_unfused(array.dask), SORT)):
                return CAVEAT
            caveat = SORT_CAVEAT
    return caveat


def are_repeatable(shuffles: Set[str]) -> bool:
    """Return whether all these shuffles are by tasks, and so give the same order each time."""
    return all(re.match(TASK_SHUFFLE, name) for name in shuffles)


@cache
def can_find_shuffles() -> bool:
    """Return whether the names by which shuffles are found hold in this version of Dask.

    Dask does not promise to keep them, so they are tried on a plan of each kind.
    """
    import dask.dataframe as dd

    with suppress(Exception):
        frame = dd.from_dict({"key": [0, 1]}, npartitions=2)
        plans = [frame.shuffle("key", shuffle_method=method) for method in ("disk", "tasks", "p2p")]
        plans += [frame.merge(frame, shuffle_method="p2p", broadcast=each) for each in (False, True)]
        return all(_steps(plan.values.dask, _SHUFFLE) for plan in plans)
    return False


def _steps(keys: Iterable[Any], pattern: str) -> frozenset[str]:
    stems = {key[0] if isinstance(key, tuple) else key for key in keys}
    return frozenset(match[0] for stem in stems if (match := re.search(pattern, str(stem))))


def _unfused(graph: Mapping[Any, Any]) -> Iterator[Any]:
    """Yield a graph's keys, and those of the steps that Dask has fused into one task."""
    for key, task in graph.items():
        yield key
        for steps in fused_steps(task):
            yield from _unfused(steps)
