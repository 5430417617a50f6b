"""pandas and Dask frames."""

from __future__ import annotations

import numbers as abstract
import os
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.reader import Parts
from dkmeans.io.source import Deferred, RawBlock
from dkmeans.io.tables.arrow_columns import Where, describe, kept_schema, kept_table, numbers, ragged_error
from dkmeans.io.tables.arrow_tables import TablePart
from dkmeans.io.values import blank_marks, check_numeric, make_block, plain_dtype

_SAMPLE_ROWS = 1000
_UNKNOWN_PARTITION_BYTES = 1 << 24
_NUMBERS = (abstract.Real, Decimal, np.bool_)
_SEQUENCES = (list, tuple, np.ndarray)


class FramePart(TablePart):
    """Its columns are NumPy or extension arrays."""

    def _block(self, where: Where) -> RawBlock:
        selection, schema = self.selection, self.kept_schema
        types = dict(zip(selection.keep.values(), schema.types if schema else (), strict=True))

        def read(pick: Pick) -> NDArray[Any]:
            return blank_marks(_numbers(self._column(pick), pick, where), selection.nodata)

        def keep(pick: Pick) -> pa.Array:
            return _arrow(self._column(pick), as_text=types[pick] == pa.string())

        return make_block(selection, self.n_rows, read, kept_table(selection, schema, keep, where))


class FrameReader:
    name = "the frame"
    in_memory = True
    grid = None
    paths = ()

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.named = all(isinstance(label, str) for label in frame.columns)
        self.n_rows = len(frame)
        self.fields = _fields(frame)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        frame = self._frame
        schema = kept_schema(selection, lambda pick: _kept_type(_column(frame, pick.position)))
        columns = {pick.position: _column(frame, pick.position) for pick in selection.picks}
        return FramePart("", self.name, range(len(frame)), selection, schema, columns).divided(n_parts)


class DaskFrameReader:
    name = "the Dask frame"
    in_memory = False
    n_rows = None
    grid = None

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self.paths = _parquet_paths(frame)
        self._sample = frame._meta
        if any(dtype == np.dtype(object) or "list" in str(dtype) for dtype in frame.dtypes):
            # Only values tell numbers and embeddings from other objects, and how long an embedding is.
            for partition in range(frame.npartitions):
                self._sample = frame.partitions[partition].map_partitions(_head, meta=frame._meta).compute()
                if len(self._sample):
                    break
        self.named = all(isinstance(label, str) for label in frame.columns)
        self.fields = _fields(self._sample)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        import dask

        schema = kept_schema(selection, lambda pick: _kept_type(_column(self._sample, pick.position)))
        frame, declared = self._frame, list(self._frame.columns)
        used = sorted({pick.position for pick in selection.picks if pick.position < len(declared)})
        if used and frame.columns.is_unique:  # so that Dask reads no other column
            frame = frame[[declared[position] for position in used]]
        else:
            used = list(range(len(declared)))
        positions = [*used, *range(len(declared), len(self.fields))]
        make = dask.delayed(partial(_partition, selection, schema, list(frame.columns), positions))
        tasks = frame.to_delayed()
        names = [f"partition {index} of {self.name}" for index in range(len(tasks))]
        parts = (
            Deferred(name, None, _UNKNOWN_PARTITION_BYTES, make(name, task))
            for name, task in zip(names, tasks, strict=True)
        )
        return Parts(tuple(parts), 0, schema)


def _parquet_paths(frame: Any) -> tuple[str, ...]:
    """What `read_parquet` was given, so that no output replaces it."""
    given = (step.operand("path") for step in frame.expr.walk() if "path" in step._parameters)
    paths = (path for each in given for path in (each if isinstance(each, list | tuple) else [each]))
    return tuple(os.fspath(path) for path in paths if isinstance(path, str | os.PathLike))


def _head(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.head(_SAMPLE_ROWS)


def _partition(
    selection: Selection,
    schema: pa.Schema | None,
    labels: list[Any],
    positions: list[int],
    name: str,
    frame: pd.DataFrame,
) -> FramePart:
    """`positions` say where these columns, and the levels of the index, lie in the whole frame."""
    if list(frame.columns) != labels:
        if absent := [label for label in labels if label not in frame.columns]:
            raise InputError(f"{name} has no column {absent[0]!r}, which the frame declares.")
        frame = frame[labels]
    wanted = {pick.position for pick in selection.picks}
    columns = {position: _column(frame, at) for at, position in enumerate(positions) if position in wanted}
    return FramePart(name, name, range(len(frame)), selection, schema, columns)


def _column(frame: pd.DataFrame, position: int) -> Any:
    """A NumPy or extension array. The levels of the index count on from the last column."""
    level = position - frame.shape[1]
    series = frame.iloc[:, position] if level < 0 else frame.index.get_level_values(level)
    plain = isinstance(series.dtype, np.dtype | pd.SparseDtype)
    return series.values if plain else series.array


def _fields(frame: pd.DataFrame) -> list[Field]:
    fields = [
        _field(str(label), dtype, frame, position)
        for position, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True))
    ]
    for level, label in enumerate(frame.index.names):
        name = "index" if label is None and frame.index.nlevels == 1 else str(label)
        dtype = frame.index.dtypes.iloc[level] if frame.index.nlevels > 1 else frame.index.dtype
        numeric = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        fields.append(Field("" if name in frame.columns else name, dtype if numeric else None, left_out=""))
    return fields


def _field(name: str, dtype: Any, frame: pd.DataFrame, position: int) -> Field:
    if isinstance(dtype, pd.SparseDtype):  # made dense a block at a time
        dtype = dtype.subtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        check_numeric(dtype, f"column {name!r}")
        return Field(name, plain_dtype(dtype), integer=dtype.kind in "iu")
    column = _column(frame, position)
    if dtype != np.dtype(object):
        arrays = (_arrow(column[i : i + _SAMPLE_ROWS]) for i in range(0, len(column), _SAMPLE_ROWS))
        return describe(name, _arrow(column[:1]).type, lambda: arrays)
    sample = _first_present(column)
    # A stray word among numbers is an error when it is read, not a reason to drop the column.
    if 2 * sum(isinstance(value, _NUMBERS) for value in sample) >= len(sample):
        return Field(name, np.dtype(np.float64))
    if lists := [value for value in sample if isinstance(value, _SEQUENCES)]:
        sample = np.fromiter(lists, object, len(lists))
    array = _arrow(sample)
    return describe(name, array.type, lambda: [array])


def _first_present(column: NDArray[Any]) -> NDArray[Any]:
    for start in range(0, len(column), _SAMPLE_ROWS):
        cells = column[start : start + _SAMPLE_ROWS]
        if len(present := cells[~pd.isna(cells)]):
            return present
    return column[:0]


def _kept_type(column: Any) -> pa.DataType:
    if column.dtype != np.dtype(object):
        return _arrow(column[:1]).type
    inferred = pd.api.types.infer_dtype(column)
    if inferred in ("string", "mixed-integer", "decimal"):  # a decimal's digits may grow further down
        return pa.string()
    return pa.float64() if inferred == "mixed-integer-float" else _arrow(_first_present(column)).type


def _arrow(column: Any, *, as_text: bool = False) -> pa.Array:
    if isinstance(column, pd.arrays.SparseArray):
        column = np.asarray(column)
    try:
        array = pa.array(column, from_pandas=True)
        if not as_text or column.dtype != np.dtype(object) or array.type == pa.string():
            return array
    except (pa.ArrowException, OverflowError, TypeError):
        pass  # objects of mixed or unknown types are text
    missing = pd.isna(column)
    return pa.array([None if gap else str(v) for v, gap in zip(column, missing, strict=True)], pa.string())


def _numbers(column: Any, pick: Pick, where: Where) -> NDArray[Any]:
    if isinstance(column, pd.arrays.SparseArray):
        column = np.asarray(column)
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column.astype(plain_dtype(column.dtype), copy=False)[:, None]
    if column.dtype != np.dtype(object):
        return numbers(_arrow(column), pick, where)
    values = np.full((len(column), pick.width or 1), np.nan)
    for row in np.flatnonzero(~pd.isna(column)).tolist():
        cell = column[row]
        if pick.width is not None and isinstance(cell, _SEQUENCES) and len(cell) != pick.width:
            raise ragged_error(pick, where(row), len(cell))
        try:
            if not isinstance(cell, _NUMBERS if pick.width is None else _SEQUENCES):
                raise TypeError
            values[row] = cell
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"column {pick.name!r} holds {cell!r:.60} in {where(row)}, which is not numeric. "
                "Repair it, or leave the column out with exclude= (--exclude)."
            ) from None
    if pick.width is not None and all(getattr(cell, "dtype", None) == np.float32 for cell in column):
        values = values.astype(np.float32)
    return values if pick.elements is None else values[:, pick.elements]
