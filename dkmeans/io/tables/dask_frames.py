"""Reads Dask frames, each partition as a pandas frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.graphs.scheduling import compute
from dkmeans.io.graphs.shuffles import CAVEAT, shuffles_in
from dkmeans.io.reader import Parts
from dkmeans.io.source import Deferred, Part
from dkmeans.io.tables import dask_plans
from dkmeans.io.tables.arrow_columns import common_type, kept_schema
from dkmeans.io.tables.frames import FramePart, column_at, fields_of, has_names
from dkmeans.io.tables.pandas_columns import arrow_type, first_present

_UNKNOWN_PARTITION_BYTES = 1 << 24
_FEW_CELLS = 5

_MakePart = Callable[[str, Any], Part]  # from its name and its partition


class DaskFrameReader:
    """The `Reader` of a Dask frame, with one part for each partition."""

    name = "the Dask frame"
    is_table = True
    in_memory = False
    n_rows = None
    grid = None

    def __init__(self, frame: Any) -> None:
        self.paths, self.collections = dask_plans.input_paths(frame), [frame]
        self.named = has_names(frame)
        self._frame, self.fields = frame, _fields(frame)
        self._kept_types: dict[int, pa.DataType] = {}
        self._has_objects_back = False
        with suppress(Exception):  # the user's steps may need the text that Dask has made of their objects
            original = dask_plans.with_objects(frame)
            fields = self.fields if original.dtypes.equals(frame.dtypes) else _fields(original)
            if any(ours.width and not dasks.width for ours, dasks in zip(fields, self.fields, strict=True)):
                self._frame, self.fields, self._has_objects_back = original, fields, True

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        frame, make = self._reading(selection)
        tasks = dask_plans.partitions(frame)
        is_shuffled = selection.features and shuffles_in(tasks[0]) and not self._is_sorted
        schema, caveat = kept_schema(selection, self._kept_type), CAVEAT if is_shuffled else ""
        return Parts(_deferred(make, tasks), 0, schema, order_caveat=caveat, any_order=True)

    def weighted_parts(
        self, selection: Selection, series: Any, weigh: Callable[[Part, pd.Series], Part]
    ) -> tuple[tuple[Deferred, ...], list[Delayed] | None]:
        """Return the parts, with a Dask Series joined to them by `weigh` if the partitions pair off.

        If they do not, the Series' partitions are the second result, from the same graph.

        If not, its partitions come second, from the same graph.
        """
        frame, make = self._reading(selection)
        series = dask_plans.with_objects(series) if self._has_objects_back else series
        tasks, unpaired = dask_plans.partitions_together(frame, series)
        return _deferred(make if unpaired else partial(_weighted_part, make, weigh), tasks), unpaired

    def _reading(self, selection: Selection) -> tuple[Any, _MakePart]:
        """Return the frame to compute, and the function that makes a part of one of its partitions."""
        frame, positions = self._narrowed(selection.picks)
        schema = kept_schema(selection, self._kept_type)
        return frame, partial(_part, selection, schema, list(frame.columns), positions)

    @cached_property
    def _is_sorted(self) -> bool:
        return dask_plans.is_sorted_without_ties(self._frame)

    def _narrowed(self, picks: Sequence[Pick]) -> tuple[Any, list[int]]:
        """Return a frame of only these columns, and where its columns and index levels lie in the whole."""
        frame, labels = self._frame, list(self._frame.columns)
        used = sorted({pick.position for pick in picks if pick.position < len(labels)})
        if not used or not frame.columns.is_unique:
            return frame, list(range(len(self.fields)))
        return frame[[labels[at] for at in used]], [*used, *range(len(labels), len(self.fields))]

    def _kept_type(self, pick: Pick) -> pa.DataType:
        """Return the Arrow type of a kept column, computing the column if need be.

        Dask declares neither what objects are, nor the type of categories that it has not seen.
        """
        declared = column_at(dask_internals.meta_of(self._frame), pick.position)
        if declared.dtype != np.dtype(object) and not isinstance(declared.dtype, pd.CategoricalDtype):
            return arrow_type(declared)
        if pick.position not in self._kept_types:
            frame, positions = self._narrowed([pick])
            type_of = partial(_of_columns, arrow_type, list(frame.columns), [positions.index(pick.position)])
            types = compute(*map(dask.delayed(type_of), dask_plans.partitions(frame)))
            common = common_type(kind for (kind,) in types)
            self._kept_types[pick.position] = pa.string() if common is None else common
        return self._kept_types[pick.position]


def _fields(frame: Any) -> list[Field]:
    """Describe a frame's columns, computing as few partitions as it takes.

    Only values tell numbers and embeddings from other objects, and how long an embedding is.
    """
    unsure = [at for at, kind in enumerate(frame.dtypes) if kind == np.dtype(object) or "list" in str(kind)]
    labels, samples = list(frame.columns), dict[int, Any]()
    tasks = dask_plans.partitions(frame) if unsure else []
    first, n_tasks = 0, 1
    while unsure and first < len(tasks):  # the first partitions may be empty, or hold nothing but nulls
        sample = first_present if first == 0 else partial(first_present, most=_FEW_CELLS)
        look = dask.delayed(partial(_of_columns, sample, labels, unsure))
        for found in reversed(compute(*map(look, tasks[first : first + n_tasks]))):
            samples |= {at: cells for at, cells in zip(unsure, found, strict=True) if len(cells)}
        unsure, first, n_tasks = [at for at in unsure if at not in samples], first + n_tasks, 8 * n_tasks
    return fields_of(dask_internals.meta_of(frame), samples)


def _of_columns(
    function: Callable[[Any], Any], labels: list[Any], positions: list[int], frame: pd.DataFrame
) -> list[Any]:
    frame = _as_declared(frame, labels, f"a partition of {DaskFrameReader.name}")
    return [function(column_at(frame, at)) for at in positions]


def _deferred(make: _MakePart, tasks: Sequence[Delayed]) -> tuple[Deferred, ...]:
    names = (f"partition {at} of {DaskFrameReader.name}" for at in range(len(tasks)))
    return tuple(
        Deferred(name, None, _UNKNOWN_PARTITION_BYTES, partial(make, name), (task,))
        for name, task in zip(names, tasks, strict=True)
    )


def _weighted_part(
    make: _MakePart, weigh: Callable[[Part, pd.Series], Part], name: str, pair: tuple[Any, Any]
) -> Part:
    return weigh(make(name, pair[0]), pair[1])


def _part(
    selection: Selection,
    schema: pa.Schema | None,
    labels: list[Any],
    positions: list[int],
    name: str,
    frame: pd.DataFrame,
) -> FramePart:
    frame, wanted = _as_declared(frame, labels, name), {pick.position for pick in selection.picks}
    columns = {position: column_at(frame, at) for at, position in enumerate(positions) if position in wanted}
    return FramePart(name, name, range(len(frame)), selection, schema, columns).filtered()


def _as_declared(frame: pd.DataFrame, labels: list[Any], name: str) -> pd.DataFrame:
    if list(frame.columns) == labels:
        return frame
    if absent := [label for label in labels if label not in frame.columns]:
        raise InputError(f"{name} has no column {absent[0]!r}, which the frame declares.")
    return frame[labels]
