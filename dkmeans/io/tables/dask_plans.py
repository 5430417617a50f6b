"""Turns Dask frames into tasks, through the expressions of Dask's query planner."""

from __future__ import annotations

import glob
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import dask
import dask.threaded
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.cluster.directory import WorkerDirectory
from dkmeans.io.graphs.read_only import check_no_writable_zip, found_in, read_only_graph, zarr_paths_in
from dkmeans.io.graphs.scheduling import active_client, compute, local_threads, thread_pool
from dkmeans.io.graphs.shuffles import can_find_shuffles, shuffles_in
from dkmeans.io.locations.location import is_path, path_text, protocol_of

try:
    _planner = dask_internals.frame_expressions()
except ImportError as error:
    raise InputError(
        f"dkmeans cannot read the frames of Dask {dask.__version__}. Update dkmeans, or store the frame with "
        "to_parquet() and give its path."
    ) from error

_SORTS = _planner.SetIndex, _planner.SortValues
_CONFIG_LOCK = threading.RLock()


def partitions(frame: Any) -> list[Delayed]:
    """Return a delayed value for each partition of a Dask frame or Series."""
    with _planning(frame):
        tasks = frame.to_delayed()
    graph = read_only_graph(tasks[0].dask, [])
    return [Delayed(task.key, graph, layer=task.__dask_layers__()[0]) for task in tasks]


def partitions_together(frame: Any, series: Any) -> tuple[list[Delayed], list[Delayed] | None]:
    """Return the partitions of a frame and of a Series or, if they pair off one by one, the pairs and None.

    A step that the two have in common is computed once, so its rows reach both in the same order.
    """
    both = _planner.collections_to_expr([frame, series])
    with _planning(frame, series):
        # Simplifying reads fewer columns, but may give each its own copy of a shuffle.
        for plan in (both.simplify().lower_completely(), both.lower_completely()):
            graph = read_only_graph(plan.__dask_graph__(), [])
            ours, theirs = (_delayed(graph, keys) for keys in plan.__dask_keys__())
            if shuffles_in(ours[0]) == shuffles_in(theirs[0]) and can_find_shuffles():
                break
        if len(ours) != len(theirs) or not _planner.are_co_aligned(*plan.operands):
            return ours, theirs
        # One task makes both, so that a lost worker cannot leave them with two orders of the same rows.
        rows, values = map(_planner.new_collection, plan.operands)
        options = {
            "meta": dask_internals.meta_of(frame),
            "enforce_metadata": False,
            "align_dataframes": False,
        }
        pairs = rows.map_partitions(_pair, values, **options).expr.lower_completely().fuse()
        return _delayed(pairs.__dask_graph__(), pairs.__dask_keys__()), None


def is_sorted_without_ties(frame: Any) -> bool:
    """Return whether a frame is sorted by distinct keys, so that no shuffle unsettles its order.

    This computes the keys of the sort.
    """
    step = frame.expr
    while isinstance(step, _planner.Blockwise | _planner.Repartition) and step.dependencies():
        step = step.dependencies()[0]
    if isinstance(step, _planner.SetIndex):
        keys = _planner.new_collection(step).index
    elif isinstance(step, _planner.SortValues) and set(step.by) <= set(step.columns):
        keys = _planner.new_collection(step)[step.by]
    else:
        return False
    return not any(compute(*map(dask.delayed(_has_ties), partitions(keys))))


def with_objects(frame: Any) -> Any:
    """Return the frame without Dask's conversion of all objects to text, which spoils lists and arrays."""
    expr = frame.expr
    while (step := next(filter(_converts_objects, expr.walk()), None)) is not None:
        if isinstance(step, _planner.ArrowStringConversion):
            expr = expr.substitute(step, step.frame)
        else:
            expr = expr.substitute(step, step.substitute_parameters({"pyarrow_strings_enabled": False}))
    return _planner.new_collection(expr)


def input_paths(frame: Any) -> tuple[str, ...]:
    """Return the paths that `read_parquet` or `read_csv` was given, and those of any Zarr stores."""
    files = found_in(frame.expr, ["fsspec.core:OpenFile"])
    given = [*_operands(frame, "path"), *(file.full_name for file in files)]
    paths = (path for each in given for path in (each if isinstance(each, list | tuple) else [each]))
    texts = dict.fromkeys(path_text(path) for path in paths if is_path(path))
    return (*(path for text in texts for path in _matched(text)), *zarr_paths_in(frame.expr))


def _matched(text: str) -> list[str]:
    """Return the absolute paths of what a local path or pattern names, and a URL as it is."""
    if protocol_of(text) != "file" or "::" in text:
        return [text]
    path = os.path.abspath(os.path.expanduser(text.removeprefix("file://")))
    return [path] if os.path.exists(path) else glob.glob(path, recursive=True)


def _operands(frame: Any, name: str) -> list[Any]:
    return [step.operand(name) for step in frame.expr.walk() if dask_internals.has_operand(step, name)]


def _converts_objects(step: Any) -> bool:
    has_switch = dask_internals.has_operand(step, "pyarrow_strings_enabled")
    return (
        step.operand("pyarrow_strings_enabled")
        if has_switch
        else isinstance(step, _planner.ArrowStringConversion)
    )


def _pair(frame: pd.DataFrame, series: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    return frame, series


def _has_ties(keys: pd.Index | pd.DataFrame) -> bool:
    return bool(keys.duplicated().any())


def _delayed(graph: dict[Any, Any], keys: list[Any]) -> list[Delayed]:
    name = f"partitions-{uuid.uuid4().hex}"
    needed = HighLevelGraph.from_collections(name, cull(graph, keys)[0])
    return [Delayed(key, needed, layer=name) for key in keys]


@contextmanager
def _planning(*frames: Any) -> Iterator[None]:
    """Make Dask plan, during the block, for the scheduler that will run the frames.

    Dask computes while it plans a sort, and plans shuffles for any client that exists, in use or not.
    """
    persisted = [dict(layer) for frame in frames for layer in _operands(frame, "layer")]
    if (client := active_client(*persisted)) is not None:
        check_no_writable_zip([frame.expr for frame in frames])
        with closing(WorkerDirectory(client)) as directory, client.as_current():
            if any(isinstance(step, _SORTS) for frame in frames for step in frame.expr.walk()):
                directory.workers()
            yield
        return
    method = dask.config.get("dataframe.shuffle.method", None) or "disk"
    with _CONFIG_LOCK, dask.config.set({"scheduler": _on_new_threads, "dataframe.shuffle.method": method}):
        yield


def _on_new_threads(graph: Any, keys: Any, **_: Any) -> Any:
    with thread_pool(local_threads()) as pool:
        return dask.threaded.get(graph, keys, pool=pool)
