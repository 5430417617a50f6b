"""Reads pandas frames."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.io.arrays.feature_keys import label_keys
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.reader import Parts
from dkmeans.io.source import RawBlock
from dkmeans.io.tables.arrow_columns import Where, kept_schema, kept_table
from dkmeans.io.tables.arrow_tables import TablePart
from dkmeans.io.tables.pandas_columns import arrow_type, as_arrow, as_numbers, field_of
from dkmeans.io.values import make_block, nodata_to_nan


class FramePart(TablePart):
    """A part of a pandas frame. Its columns are NumPy or extension arrays."""

    def _block(self, where: Where) -> RawBlock:
        selection, schema = self.selection, self.kept_schema
        types = dict(zip(selection.keep.values(), schema.types if schema else (), strict=True))

        def read(pick: Pick) -> NDArray[Any]:
            return nodata_to_nan(as_numbers(self._column(pick), pick, where), selection.nodata)

        def keep(pick: Pick) -> pa.Array:
            return as_arrow(self._column(pick), None if pick.elements else types[pick])

        return make_block(selection, self.n_rows, read, kept_table(selection, schema, keep, where))

    def _tested(self, pick: Pick) -> pa.Array:
        is_text = self.selection.filter and pick in self.selection.filter.texts
        return as_arrow(self._column(pick), pa.string() if is_text else None)


class FrameReader:
    """The `Reader` of a pandas frame."""

    name = "the frame"
    is_table = in_memory = True
    grid = None
    paths = ()

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.named = has_names(frame)
        self.n_rows = len(frame)
        self.fields = fields_of(frame, {})

    @property
    def collections(self) -> list[Any]:
        """The columns, which may be views of a mapped file that no output should replace."""
        plain = (at for at, dtype in enumerate(self._frame.dtypes) if isinstance(dtype, np.dtype))
        return [column_at(self._frame, at) for at in plain]

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        columns = {pick.position: column_at(self._frame, pick.position) for pick in selection.picks}
        schema = kept_schema(selection, lambda pick: arrow_type(columns[pick.position]))
        whole = FramePart("", self.name, range(self.n_rows), selection, schema, columns)
        return whole.filtered().divided(n_parts)


def has_names(frame: Any) -> bool:
    """Return whether a frame's labels are names rather than positions: each is text, at some level."""
    if all(isinstance(label, str) for label in frame.columns):
        return True
    # Among names, a number is often a position that pandas made up, and differs from frame to frame.
    has_text = (isinstance(label, tuple) and str in map(type, label) for label in frame.columns)
    return all(has_text) and frame.columns.is_unique


def column_at(frame: pd.DataFrame, position: int) -> Any:
    """Return a column as a NumPy or extension array.

    The levels of the index count on from the last column.
    """
    level = position - frame.shape[1]
    series = frame.iloc[:, position] if level < 0 else frame.index.get_level_values(level)
    plain = isinstance(series.dtype, np.dtype | pd.SparseDtype)
    return series.values if plain else series.array


def fields_of(frame: pd.DataFrame, samples: Mapping[int, Any]) -> list[Field]:
    """Describe a frame's columns, and then the levels of its index.

    `samples` stand in for the columns at these positions.
    """

    def cells(at: int) -> Any:
        return samples[at] if at in samples else column_at(frame, at)

    fields = [
        field_of(str(label), dtype, partial(cells, at))
        for at, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True))
    ]
    if not has_names(frame) and (keys := label_keys(frame.columns)):
        fields = [
            each if each.width else replace(each, keys=(key,)) for each, key in zip(fields, keys, strict=True)
        ]
    for level, label in enumerate(frame.index.names):
        name = "index" if label is None and frame.index.nlevels == 1 else str(label)
        dtype = frame.index.dtypes.iloc[level] if frame.index.nlevels > 1 else frame.index.dtype
        numeric = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        fields.append(Field("" if name in frame.columns else name, dtype if numeric else None, left_out=""))
    return fields
