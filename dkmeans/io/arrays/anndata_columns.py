"""Reads the columns of AnnData's `obs`: from a frame in memory, and from each layout that it has stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box, whole
from dkmeans.io.arrays.coding import UNCODED
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.values import plain_dtype

_NULLABLE = ("nullable-string-array", "nullable-integer", "nullable-boolean")
_OBJECT = np.dtype(object)


def columns_of(obs: Any) -> dict[str, Variable]:
    """Return the index and the columns of a frame, under the paths that they have in a file."""
    found = {}
    for name, column in [(obs.index.name or "_index", obs.index.to_series()), *obs.items()]:
        if isinstance(column.dtype, np.dtype):
            found[f"obs/{name}"] = Variable(column.to_numpy(), in_memory=True)
            continue
        dtype = column.dtype.categories.dtype if column.dtype == "category" else column.dtype
        dtype = getattr(dtype, "numpy_dtype", dtype)
        data = Stored(column.shape, _OBJECT, partial(_read_series, column))
        kept = dtype if isinstance(dtype, np.dtype) else _OBJECT
        found[f"obs/{name}"] = Variable(data, in_memory=True, kept_dtype=kept)
    return found


def stored_columns(
    arrays: Mapping[str, Variable], groups: Mapping[str, Mapping[str, Any]]
) -> dict[str, Variable]:
    """Return the columns that are not stored as one plain array each, by their paths."""
    found = dict(arrays)
    if (records := arrays.get("obs")) and records.data.dtype.names:  # before version 0.7
        for name in records.data.dtype.names:
            read = partial(_read_field, records.data, name)
            column = replace(records, data=Stored(records.data.shape, records.data.dtype[name], read))
            categories = arrays.get(f"uns/{name}_categories")
            found[f"obs/{name}"] = _categorical(column, categories) if categories else column
    for path, categories in arrays.items():  # version 0.7
        folder, marker, name = path.partition("/__categories/")
        if marker and (codes := arrays.get(f"{folder}/{name}")):
            found[f"{folder}/{name}"] = _categorical(codes, categories)
    for path in sorted(groups, key=len, reverse=True):  # the categories may be such a group themselves
        kind = str(groups[path].get("encoding-type"))
        members = ("codes", "categories") if kind == "categorical" else ("values", "mask")
        first, second = (found.get(f"{path}/{member}") for member in members)
        if first and second and kind == "categorical":
            found[path] = _categorical(first, second)
        elif first and second and kind in _NULLABLE:
            found[path] = _objects(first, partial(_read_masked, first.data, second.data), first)
    return {path: variable for path, variable in found.items() if variable is not arrays.get(path)}


def _categorical(codes: Variable, categories: Variable) -> Variable:
    return _objects(codes, partial(_read_coded, codes.data, categories.data), categories)


def _objects(rows: Variable, read: Any, values: Variable) -> Variable:
    """Return a column of objects, each of which is None or has the type of `values`."""
    dtype = values.kept_dtype or values.data.dtype
    kept = plain_dtype(dtype) if dtype.kind in "biuf" else _OBJECT
    return replace(rows, data=Stored(rows.data.shape, _OBJECT, read), coding=UNCODED, kept_dtype=kept)


def _read_series(column: Any, box: Box) -> NDArray[Any]:
    some = column.iloc[box[0]]
    return np.where(some.isna(), np.array(None), some.astype(object).to_numpy())


def _read_field(records: Stored, name: str, box: Box) -> NDArray[Any]:
    return records[box][name]


def _read_coded(codes: Stored, categories: Stored, box: Box) -> NDArray[Any]:
    values = np.array([*categories[whole(categories.shape)].tolist(), None], object)
    return values[codes[box]]  # -1 is missing


def _read_masked(values: Stored, mask: Stored, box: Box) -> NDArray[Any]:
    return np.where(mask[box], np.array(None), values[box].astype(object))
