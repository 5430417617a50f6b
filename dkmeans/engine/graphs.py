"""The pieces of a pass's task graph, for either scheduler."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dkmeans.engine.tasks import merge
from dkmeans.io.source import Deferred, Part

if TYPE_CHECKING:
    from dask.highlevelgraph import HighLevelGraph


def chunks_of(parts: Iterable[Part | Deferred]) -> list[Any]:
    """Return the chunks of a Dask collection that these parts are made of."""
    return [chunk for part in parts if isinstance(part, Deferred) for chunk in part.inputs]


def graph_of(chunks: Sequence[Any]) -> HighLevelGraph:
    """Return the graph that computes these chunks.

    The chunks of one collection share a graph, which is looked at only once.
    """
    from dask.highlevelgraph import HighLevelGraph

    return HighLevelGraph.from_collections("parts", {}, list({id(one.dask): one for one in chunks}.values()))


def task_name(step: str) -> str:
    """Return a unique name for a step's tasks, which Dask's dashboard groups by the step."""
    return f"dkmeans-{step}-{uuid.uuid4().hex}"


def merge_tasks(
    keys: Sequence[Any], fan_in: int, key_prefix: tuple[Any, ...], most_left: int = 1
) -> tuple[Mapping[Any, Any], Sequence[Any]]:
    """Return a tree of tasks that merges outcomes, and the keys of the at most `most_left` that remain.

    New keys begin with `key_prefix`.
    """
    from dask.task_spec import Task, TaskRef

    tasks: dict[Any, Any] = {}
    while len(keys) > most_left:
        groups, keys = [keys[at : at + fan_in] for at in range(0, len(keys), fan_in)], []
        for group in groups:
            keys.append(key := (*key_prefix, len(tasks)))
            tasks[key] = Task(key, merge, *map(TaskRef, group))
    return tasks, keys
