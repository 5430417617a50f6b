"""Finds the axes of an array that hold its features, and loads their coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.arrays.boxes import whole
from dkmeans.io.arrays.feature_keys import decoded_coordinate
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.cells.axes import Axes, Coordinate
from dkmeans.io.cells.weights import LabelledWeights
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.reader import FeatureDim, is_instance
from dkmeans.io.values import is_real, plain_dtype

Coords = Mapping[str, tuple[tuple[str, ...], Any, Mapping[str, Any]]]

# Attributes that tell how values are stored, or that refer to other arrays of the file.
_OF_STORAGE = {"scale_factor", "add_offset", "missing_value", "dtype", "least_significant_digit"}
_OF_STORAGE |= {"valid_min", "valid_max", "valid_range", "actual_range", "CLASS", "NAME", "DIMENSION_LABELS"}
_OF_STORAGE |= {"coordinates", "bounds", "grid_mapping", "cell_measures"}
_LONGEST_ATTRIBUTE = 16  # numbers


def feature_dims(feature_dim: FeatureDim, dims: Sequence[str]) -> list[str]:
    """Return the names or positions that `feature_dim` lists. `dims` are the names that the data has."""
    if isinstance(feature_dim, tuple):
        return list(map(str, feature_dim))
    if feature_dim is None:
        return []
    return [str(feature_dim)] if feature_dim in dims else str(feature_dim).split(",")


def fields_among(variables: Mapping[str, Variable], feature_dim: FeatureDim) -> list[str]:
    """Return the variables that have rows and all of several feature dimensions, unlike a time's bounds."""
    dims = {*feature_dims(feature_dim, [dim for each in variables.values() for dim in each.sizes])}
    return [name for name, each in variables.items() if len(dims) > 1 and dims < {*each.sizes}]


def feature_axes(variable: Variable, feature_dim: FeatureDim, name: str) -> list[int]:
    """Return the axes of one array that hold its features, in the order in which they were asked for."""
    ndim, dims = variable.data.ndim, list(variable.sizes)
    if ndim == 0:
        raise InputError(f"{name} is a single number, not rows.")
    if feature_dim is None and ndim <= 2:
        return [1] if ndim == 2 else []
    sizes = variable.sizes if variable.dims else dict(enumerate(variable.data.shape))
    if feature_dim is None:
        raise InputError(
            f"{name} has {ndim} dimensions, {sizes}. Say which holds the features with feature_dim= "
            "(--feature-dim); the others then form the grid of rows. To cluster whole maps, name several."
        )
    if ndim == 1:
        raise InputError(f"{name} has one dimension, so feature_dim= (--feature-dim) would leave no rows.")
    axes = []
    for each in (wanted := feature_dims(feature_dim, dims)):
        if each not in dims and each not in map(str, range(-ndim, ndim)):
            fault = f"is {feature_dim!r}" if len(wanted) == 1 else f"names {each!r}"
            raise InputError(f"feature_dim= (--feature-dim) {fault}, but the axes of {name} are {sizes}.")
        axes.append(dims.index(each) if each in dims else int(each) % ndim)
    check_once([dims[axis] for axis in axes])
    if len(axes) == ndim:
        raise no_rows_error(name, sizes)
    return axes


def no_rows_error(name: str, sizes: object) -> InputError:
    """Return the error for a single field, all of whose axes hold features."""
    return InputError(
        f"feature_dim= (--feature-dim) names every axis of {name}, {sizes}, which leaves no rows. Give a "
        "single field an axis of rows, as with xarray's expand_dims."
    )


def check_once(dims: Sequence[str]) -> None:
    """Refuse feature dimensions of which one is named twice."""
    if twice := [dim for dim in dims if dims.count(dim) > 1]:
        raise InputError(f"feature_dim= (--feature-dim) names the axis {twice[0]!r} twice. Name it once.")


def check_lengths(sizes: Mapping[str, int], name: str) -> None:
    """Refuse feature dimensions of which one is empty."""
    if empty := [dim for dim, size in sizes.items() if not size]:
        raise InputError(
            f"{name} has no features, as its dimension {empty[0]!r} is empty. Check how it was selected: in "
            "xarray a slice must run as its coordinate does, as slice(80, 20) for latitudes that fall."
        )


def axes_along(
    sizes: Mapping[str, int], coords: Coords, others: Mapping[str, Variable], is_named: bool = True
) -> Axes:
    """Return these dimensions, with those coordinates and other arrays that lie along them alone.

    Only a field takes its scalar coordinates along, such as its level or its projection.
    """
    own = {
        name: each for name, each in coords.items() if {*each[0]} <= {*sizes} and (each[0] or len(sizes) > 1)
    }
    stacked = {
        dim: list(map(str, own.pop(dim)[1].names))
        for dim in sizes
        if dim in own and is_instance(own[dim][1], "pandas", "MultiIndex")
    }
    stacked = {dim: levels for dim, levels in stacked.items() if {*levels} <= {*own}}
    beside = {
        name: partial(_loaded_array, each)
        for name, each in others.items()
        if each.dims and each.sizes.items() <= sizes.items() and is_real(each.data.dtype)
    }
    return Axes(sizes, partial(_loaded, own), stacked, is_named, beside)


def weights_of(array: Any) -> LabelledWeights:
    """Load a DataArray of numbers as the weights of columns."""
    coords: Coords = {
        str(name): (each.dims, array.indexes.get(name, each.data) if name in array.dims else each.data, {})
        for name, each in array.coords.items()
        if each.dims
    }
    axes = axes_along(dict(array.sizes), coords, {}).loaded()
    return LabelledWeights(axes, computed(array.data).astype(np.float64))


def weights_named(name: str, axes: Axes) -> LabelledWeights | None:
    """Load an array or a coordinate of numbers that lies along some of these axes, if there is such a one."""
    found = axes.others[name]() if name in axes.others else axes.coords.get(name)
    if found is None or not found.dims or not is_real(found.values.dtype):
        return None
    indexes = {dim: replace(index, attributes={}) for dim in found.dims if (index := axes.index(dim))}
    own = Axes({dim: axes.sizes[dim] for dim in found.dims}, indexes.copy)
    return LabelledWeights(own, found.values.astype(np.float64))


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that describe decoded values and that JSON can hold, such as units."""
    found: dict[str, Any] = {}
    for key, value in attributes.items():
        if str(key).startswith("_") or key in _OF_STORAGE:
            continue
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        numbers = list(value) if isinstance(value, list | tuple) else [value]
        if isinstance(value, str | bytes):
            found[str(key)] = value.decode(errors="replace") if isinstance(value, bytes) else value
        elif len(numbers) <= _LONGEST_ATTRIBUTE and all(map(_is_finite, numbers)):
            found[str(key)] = numbers if isinstance(value, list | tuple) else value
    return found


def _is_finite(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))


def _loaded(coords: Coords) -> dict[str, Coordinate]:
    return {name: _loaded_coordinate(*each) for name, each in coords.items()}


def _loaded_array(variable: Variable) -> Coordinate:
    data = variable.data.fetching() if isinstance(variable.data, Stored) else variable.data
    return Coordinate(variable.dims or (), variable.coding.decode(computed(data[whole(data.shape)]), ()))


def _loaded_coordinate(dims: tuple[str, ...], data: Any, attributes: Mapping[str, Any]) -> Coordinate:
    """Read and decode a coordinate, so that it is the same by path as from xarray."""
    stored = computed(data[whole(data.shape)] if isinstance(data, Stored) else data)
    values, own = decoded_coordinate(stored.ravel(), attributes), plain_attributes(attributes)
    if is_real(stored.dtype) and not is_real(values.dtype):  # times
        own = {key: value for key, value in own.items() if key not in ("units", "calendar")}
    calendar = getattr(values[0], "calendar", None) if len(values) else None
    if is_real(values.dtype) or values.dtype.kind in "Mm":
        values = values.astype(plain_dtype(values.dtype))
    else:
        texts = [
            one.decode(errors="replace") if isinstance(one, bytes) else str(one) for one in values.tolist()
        ]
        values = np.array(texts, str)
    return Coordinate(dims, values.reshape(stored.shape), own, calendar or None)
