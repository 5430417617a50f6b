"""Finds what identifies an array's features where they have no names as columns. See `io/matching.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import MissingExtraError
from dkmeans.io.arrays.boxes import whole
from dkmeans.io.arrays.coding import coding_of
from dkmeans.io.arrays.kept import cf_type_in, decoded_times
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.columns import MAX_COLUMNS, Key
from dkmeans.io.reader import is_instance

_MOST_NAMES = 16 * MAX_COLUMNS


def coordinate_keys(field: str, values: Any, attributes: Mapping[str, Any]) -> tuple[Key, ...] | None:
    """Return the keys of a coordinate of numbers, times or stacked levels, if they are distinct."""
    if len(values.shape) != 1 or values.shape[0] > MAX_COLUMNS:
        return None
    if is_instance(values, "pandas", "MultiIndex"):
        levels = [np.asarray(values.get_level_values(name)) for name in sorted(values.names, key=str)]
    else:
        levels = [decoded_coordinate(np.asarray(values[:]), attributes)]
    return _distinct([(field, *each) for each in zip(*map(_texts, levels), strict=True)])


def name_keys(names: Any) -> tuple[Key, ...] | None:
    """Return a key for each of some names, such as AnnData's `var_names`, if they are distinct."""
    if len(names.shape) != 1 or names.shape[0] > _MOST_NAMES:
        return None
    return _distinct(_texts(np.asarray(names[whole(names.shape)] if isinstance(names, Stored) else names)))


def label_keys(labels: Any) -> tuple[Key, ...] | None:
    """Return the keys of a pandas index of column labels, unless they repeat or are just the positions."""
    are_positions = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    if are_positions or len(labels) > _MOST_NAMES:
        return None
    if (texts := _distinct(_texts(np.asarray(labels)))) is None:
        return None
    return tuple(
        text if isinstance(label, str) else ("", str(text)) for label, text in zip(labels, texts, strict=True)
    )


def only_count(keys: Sequence[Key]) -> bool:
    """Return whether a coordinate's keys merely number the features, from 0 or 1."""
    values = {key[1:] for key in keys}
    return any(values == {(str(first + i),) for i in range(len(keys))} for first in (0, 1))


def decoded_coordinate(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Return the numbers or times that a coordinate's stored values, along one axis, stand for."""
    if values.dtype.kind not in "iuf":
        return values
    variable = Variable(values, coding=coding_of(attributes, values.dtype))
    if cf_type := cf_type_in(attributes):
        try:
            return decoded_times(replace(variable, cf_type=cf_type), values, as_objects=False)
        except (ValueError, OverflowError, MissingExtraError):
            return np.array([f"{value} {cf_type.get('units')}" for value in values])
    return variable.coding.decode(values, ())


def _texts(values: Any) -> list[Any]:
    """Spell values so that their type plays no part. Floats count as far as float32 tells them apart."""
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values, "auto").tolist())
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf":
        return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values]
    with np.errstate(all="ignore"):
        narrow = values.astype(np.float32)
    if len(np.unique(narrow)) < len(values):
        narrow = values
    return [
        str(int(value)) if value.is_integer() else str(n) for value, n in zip(values, narrow, strict=True)
    ]


def _distinct(keys: list[Any]) -> tuple[Key, ...] | None:
    return tuple(keys) if len(set(keys)) == len(keys) else None
