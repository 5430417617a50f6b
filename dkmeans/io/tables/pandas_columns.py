"""Describes a pandas column, given as a NumPy or extension array, and converts it to numbers or Arrow."""

from __future__ import annotations

import array
import numbers as abstract
import statistics
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.columns import NO_VALUES, Field, Pick
from dkmeans.io.tables.arrow_columns import Where, describe, numbers, ragged_error
from dkmeans.io.text_numbers import parse_cells, why_text_is_left_out
from dkmeans.io.values import check_numeric, is_real, plain_dtype

_SAMPLE_ROWS = 1000
_NUMBERS = (abstract.Real, Decimal, np.bool_)
_NO_ARROW_FORM = (pa.ArrowException, OverflowError, TypeError, ValueError)


def field_of(name: str, dtype: Any, cells: Callable[[], Any]) -> Field:
    """Return the field for a pandas column.

    `cells` gives the column, and is called only if the dtype does not tell enough.
    """
    if isinstance(dtype, pd.SparseDtype):  # made dense a block at a time
        dtype = dtype.subtype
    if isinstance(dtype, np.dtype) and (is_real(dtype) or dtype.kind == "c"):
        check_numeric(dtype, f"column {name!r}")
        return Field(name, plain_dtype(dtype), integer=dtype.kind in "iu")
    column = cells()
    if column.dtype == np.dtype(object):
        whole, column = column, first_present(column)
        if len(column) and all(is_list(cell) and not len(cell) for cell in column):
            first = next((at for at, cell in enumerate(whole) if is_list(cell) and len(cell)), 0)
            column = first_present(whole[first:])
        if found := _field_of_objects(name, column):
            return found
    starts = range(0, len(column), _SAMPLE_ROWS)
    kind = as_arrow(column[:_SAMPLE_ROWS]).type
    found = describe(name, kind, lambda: (as_arrow(column[at : at + _SAMPLE_ROWS]) for at in starts))
    return replace(found, left_out=why_text_is_left_out(column)) if found.left_out == "text" else found


def first_present(column: Any, most: int = _SAMPLE_ROWS) -> Any:
    """Return some of the first cells that are not missing."""
    for start in range(0, len(column), _SAMPLE_ROWS):
        cells = column[start : start + _SAMPLE_ROWS]
        if len(present := cells[~pd.isna(cells)]):
            return present[:most]
    return column[:0]


def as_numbers(column: Any, pick: Pick, where: Where) -> NDArray[Any]:
    """Convert a column to a (rows, columns) array, with NaN for missing values."""
    if isinstance(column, pd.arrays.SparseArray):
        column = np.asarray(column)
    if isinstance(column, np.ndarray) and is_real(column.dtype) and pick.width is None:
        return column.astype(plain_dtype(column.dtype), copy=False)[:, None]
    if pick.notation:
        cells = [None if gap else cell for cell, gap in zip(column.tolist(), pd.isna(column), strict=True)]
        return parse_cells(cells, pick, where)
    if column.dtype != np.dtype(object):
        return numbers(as_arrow(column), pick, where)
    values, dtypes = np.full((len(column), pick.width or 1), np.nan), set()
    for row in np.flatnonzero(~pd.isna(column)).tolist():
        cell = column[row]
        found = _number(cell) if pick.width is None else _vector(cell)
        if found is None:
            raise InputError(
                f"column {pick.name!r} holds {cell!r:.60} in {where(row)}, which is not "
                f"{'numeric' if pick.width is None else 'a list of numbers'}. "
                "Repair it, or leave the column out with exclude= (--exclude)."
            )
        if isinstance(found, np.ndarray):
            if not len(found):  # as an encoder that has failed leaves it
                continue
            if len(found) != pick.width:
                raise ragged_error(pick, where(row), len(found))
            dtypes.add(found.dtype)
        values[row] = found
    if dtypes:
        values = values.astype(np.result_type(np.float32, *dtypes), copy=False)
    return values if pick.elements is None else values[:, pick.elements]


def arrow_type(column: Any) -> pa.DataType:
    """Return an Arrow type that holds every cell of a column.

    Among objects, the last may need more digits or keys than the first.
    """
    if not len(column) and isinstance(column.dtype, pd.CategoricalDtype):
        return pa.null()  # Dask makes up categories for an empty partition
    if column.dtype != np.dtype(object):
        return as_arrow(column[:1]).type
    return pa.string() if pd.api.types.infer_dtype(column) == "string" else as_arrow(column).type


def as_arrow(column: Any, kind: pa.DataType | None = None) -> pa.Array:
    """Convert a column to an Arrow array.

    Objects become values of type `kind` if that is given, and text if Arrow has no type for them.
    """
    if isinstance(column, pd.arrays.SparseArray):
        column = np.asarray(column)
    if isinstance(column, np.ndarray) and is_real(column.dtype):
        column = column.astype(plain_dtype(column.dtype), copy=False)
    if column.dtype != np.dtype(object):
        with suppress(*_NO_ARROW_FORM):
            return pa.array(column, from_pandas=True)
    elif (found := _objects_as_arrow(column, kind)) is not None:
        return found
    elif kind is not None and kind != pa.string():
        raise InputError(f"a kept column mixes values that {kind} cannot all hold. Give it one type.")
    missing = pd.isna(column)
    return pa.array([None if gap else str(v) for v, gap in zip(column, missing, strict=True)], pa.string())


def _objects_as_arrow(column: NDArray[Any], kind: pa.DataType | None) -> pa.Array | None:
    """Convert objects to Arrow, or return None where it would change them, such as text to bytes."""
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "mixed-integer" or (kind == pa.string() and inferred != "string"):
        return None
    if inferred in ("mixed", "date", "datetime"):
        cells = column[~pd.isna(column)]
        if len(set(map(_sort_of, cells))) > 1 or any(getattr(cell, "nanosecond", 0) for cell in cells):
            return None
    with suppress(*_NO_ARROW_FORM):
        return pa.array(column, kind, from_pandas=True)
    with suppress(*_NO_ARROW_FORM):  # arrays of several dtypes, or of one that Arrow lacks
        vectors = [_vector(cell) for cell in column]
        if (pd.isna(column) == [vector is None for vector in vectors]).all():
            return pa.array([v if v is None else v.tolist() for v in vectors], kind)
    return None


def _sort_of(cell: Any) -> Any:
    if isinstance(cell, datetime):
        return "local time" if cell.tzinfo is None else "instant"
    return "list" if is_list(cell) else type(cell)


def _field_of_objects(name: str, cells: NDArray[Any]) -> Field | None:
    """Return the field for a column of objects, or None unless most are numbers or vectors.

    A stray word among numbers is an error when it is read, not a reason to drop the column.
    """
    if 2 * sum(isinstance(cell, _NUMBERS) for cell in cells) >= len(cells):
        return Field(name, np.dtype(np.float64), left_out=None if len(cells) else NO_VALUES)
    if len(shape := getattr(cells[0], "shape", ())) > 1:
        return Field(name, None, left_out=f"arrays of shape {tuple(shape)}: flatten them")
    lists = [_vector(cell) for cell in cells if is_list(cell) and len(cell)]
    vectors = [vector for vector in lists if vector is not None]
    if 2 * len(vectors) <= len(lists):
        return None
    dtype = np.result_type(np.float32, *{vector.dtype for vector in vectors})
    # The commonest length, so that a ragged first row is the one that is blamed.
    return Field(name, dtype, statistics.mode(map(len, vectors)))


def is_list(cell: Any) -> bool:
    """Return whether a cell holds a list, tuple, array or tensor."""
    if isinstance(cell, list | tuple | array.array):
        return True
    return hasattr(cell, "__array__") and len(getattr(cell, "shape", ())) > 0


def _number(cell: Any) -> float | None:
    with suppress(OverflowError, ValueError):
        return float(cell) if isinstance(cell, _NUMBERS) else None
    return None


def _vector(cell: Any) -> NDArray[Any] | None:
    """Return the numbers in a list, array or tensor, with NaN for missing ones. None for any other cell."""
    if type(cell) is np.ndarray and cell.ndim == 1 and cell.dtype.char in "fd":  # nearly all embeddings
        return cell
    if not is_list(cell):
        return None
    try:
        vector = np.asarray(cell.tolist() if np.ma.isMaskedArray(cell) else cell)
    except (TypeError, ValueError, RuntimeError):
        return None
    if vector.ndim != 1:
        return None
    if is_real(vector.dtype):
        return vector.astype(plain_dtype(vector.dtype), copy=False)
    found = [np.nan if value is None or value is pd.NA else _number(value) for value in vector.tolist()]
    return None if vector.dtype != object or None in found else np.array(found, np.float64)
