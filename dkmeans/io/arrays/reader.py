"""The reader for arrays of any dimension and origin: finds the feature axis, the grid and the parts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.arrays.stripes import StripesPart, find_stripes
from dkmeans.io.arrays.variables import Layer, Variable
from dkmeans.io.columns import MAX_COLUMNS, Field, Selection, listing
from dkmeans.io.reader import (
    Parts,
    Request,
    even_ranges,
    is_instance,
    memory_ranges,
    stored_part_bytes,
)
from dkmeans.io.source import Grid
from dkmeans.io.values import dtype_with_nan

Coords = Mapping[str, tuple[tuple[str, ...], Any, Mapping[str, Any]]]


@dataclass(frozen=True)
class ArrayReader:
    name: str
    layers: tuple[Layer, ...]
    fields: tuple[Field, ...]
    named: bool
    grid: Grid | None
    paths: tuple[str, ...]

    @property
    def n_rows(self) -> int | None:
        n_rows = math.prod(self.layers[0].shape[:-1])
        return None if math.isnan(n_rows) else n_rows

    @property
    def in_memory(self) -> bool:
        return all(layer.variable.in_memory for layer in self.layers)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        layers = {pick.position: self.layers[pick.position] for pick in selection.picks}
        schema = self._kept_schema(selection, layers) if selection.keep else None
        if self.n_rows == 0:
            return Parts((), 0, schema)
        if any(is_instance(layer.variable.data, "dask.array", "Array") for layer in layers.values()):
            from dkmeans.io.arrays.dask_arrays import split_dask

            return Parts(*split_dask(layers, selection), schema)
        stripes = find_stripes(list(layers.values()))
        n_bytes = sum(math.prod(layer.shape) * layer.itemsize for layer in layers.values())
        if self.in_memory:
            ranges = memory_ranges(len(stripes), n_bytes, n_parts)
        else:
            ranges = even_ranges(len(stripes), round(n_bytes / stored_part_bytes(n_bytes, n_parts)))
        name = self.name if self.paths else ""
        parts = tuple(StripesPart(name, layers, selection, stripes, *pair) for pair in ranges)
        chunk_bytes = sum(layer.chunk_bytes for layer in layers.values() if layer.variable.starts is not None)
        return Parts(parts, chunk_bytes, schema)

    def _kept_schema(self, selection: Selection, layers: Mapping[int, Layer]) -> Any:
        import pyarrow as pa

        types = {}
        for name, pick in selection.keep.items():
            if pick.n_columns != 1:
                raise InputError(f"keep= (--keep) takes single columns of an array; {name!r} has several.")
            variable = layers[pick.position].variable
            types[name] = pa.from_numpy_dtype(variable.coding.dtype(variable.data.dtype))
        return pa.schema(types)


def open_array(
    name: str,
    variable: Variable,
    feature_dim: str | int | None,
    coords: Coords | None = None,
    paths: tuple[str, ...] = (),
) -> ArrayReader:
    """One array with its features along an axis. Given `coords`, even a single axis of rows is a grid."""
    check_numeric(variable.data.dtype, name)
    shape = variable.data.shape
    axis = _feature_axis(variable, feature_dim, name)
    layer = Layer(variable, tuple(i for i in range(len(shape)) if i != axis), axis)
    labels = _labels(variable, axis, coords or {})
    field = Field("", _dtype(variable), layer.shape[-1], labels)
    return ArrayReader(name, (layer,), (field,), labels is not None, _grid(layer, coords), paths)


def open_group(
    name: str, variables: Mapping[str, Variable], request: Request, coords: Coords, paths: tuple[str, ...]
) -> ArrayReader:
    """One array of a group, or several that lie on one grid."""
    wanted, several = chosen_variables(name, list(variables), request)
    if not several:
        variable = variables[wanted[0]]
        return open_array(f"{name} ({wanted[0]})", variable, request.feature_dim, coords or None, paths)
    for each in wanted:
        check_numeric(variables[each].data.dtype, f"variable {each!r} of {name}")
    feature_dim = None if request.feature_dim is None else str(request.feature_dim)
    if feature_dim is not None and not any(feature_dim in _sizes(variables[each]) for each in wanted):
        raise InputError(
            f"feature_dim= (--feature-dim) is {feature_dim!r}, which none of {listing(wanted)} has."
        )
    grid = {dim: size for dim, size in _sizes(variables[wanted[0]]).items() if dim != feature_dim}
    layers, fields = [], []
    # The others may still serve as weights or be kept.
    for each in [*wanted, *(other for other in variables if other not in wanted)]:
        variable, sizes = variables[each], _sizes(variables[each])
        if not grid or {dim: size for dim, size in sizes.items() if dim != feature_dim} != grid:
            if each in wanted:
                raise InputError(
                    f"variable {each!r} of {name} has the axes {sizes}, which is not the grid {grid}. Choose "
                    "variables of one grid, and name an extra axis with feature_dim= (--feature-dim)."
                )
        elif variable.data.dtype.kind in "biuf":
            dims = list(sizes)
            axis = dims.index(feature_dim) if feature_dim in dims else None
            layers.append(Layer(variable, tuple(map(dims.index, grid)), axis))
            labels = _labels(variable, axis, coords)
            fields.append(
                Field(
                    each,
                    _dtype(variable),
                    None if axis is None else layers[-1].shape[-1],
                    labels and [f"{each}[{label}]" for label in labels],
                    None if each in wanted else "",
                )
            )
    return ArrayReader(name, tuple(layers), tuple(fields), True, _grid(layers[0], coords or None), paths)


def chosen_variables(name: str, names: Sequence[str], request: Request) -> tuple[list[str], bool]:
    """The variables asked for, and whether they are a list of features rather than one array of them."""
    variable = request.variable
    if isinstance(variable, str):
        variable = variable.strip("/")
        wanted = [variable] if variable in names else variable.split(",")
        several = len(wanted) > 1
    elif variable is not None:
        wanted, several = list(map(str, variable)), True
    elif request.columns and set(request.columns) <= set(names):
        wanted, several = list(dict.fromkeys(request.columns)), True
    else:
        wanted, several = list(names) if len(names) == 1 else [], False
    absent = [each for each in wanted if each not in names]
    if absent or not wanted:
        problem = f"has no variable {absent[0]!r}" if absent else f"holds {len(names)} arrays"
        raise InputError(
            f"{name} {problem}. Choose one or several with variable= (--variable) from: {listing(names, 40)}."
        )
    return wanted, several


def check_numeric(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: give the real and imaginary parts of {name} as columns."
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{name} is not numeric: it holds values of type {dtype}. Convert them to numbers.")


def sparse_error(name: str) -> InputError:
    return InputError(
        f"{name} is sparse, and sparse input is not supported: dkmeans needs dense rows. Reduce it first "
        "(with TruncatedSVD or PCA, say), or convert it with .toarray() if the result fits in memory."
    )


def _dtype(variable: Variable) -> np.dtype[Any]:
    dtype = variable.coding.dtype(variable.data.dtype)
    masked = isinstance(getattr(variable.data, "_meta", variable.data), np.ma.MaskedArray)
    return dtype_with_nan(dtype) if masked else dtype


def _sizes(variable: Variable) -> dict[str, int]:
    shape = variable.data.shape
    return dict(zip(variable.dims or (f"dim_{i}" for i in range(len(shape))), shape, strict=True))


def _feature_axis(variable: Variable, feature_dim: str | int | None, name: str) -> int | None:
    dims, ndim = list(_sizes(variable)), len(variable.data.shape)
    axes = _sizes(variable) if variable.dims else dict(enumerate(variable.data.shape))
    if ndim == 0:
        raise InputError(f"{name} is a single number, not rows.")
    if feature_dim is None:
        if ndim <= 2:
            return 1 if ndim == 2 else None
        raise InputError(
            f"{name} has {ndim} dimensions, {axes}. Say which holds the features with feature_dim= "
            "(--feature-dim); the others then form the grid of rows."
        )
    if ndim == 1:
        raise InputError(f"{name} has one dimension, so feature_dim= (--feature-dim) would leave no rows.")
    if feature_dim in dims:
        return dims.index(str(feature_dim))
    if str(feature_dim) in map(str, range(-ndim, ndim)):
        return int(feature_dim) % ndim
    raise InputError(f"feature_dim= (--feature-dim) is {feature_dim!r}, but the axes of {name} are {axes}.")


def _labels(variable: Variable, axis: int | None, coords: Coords) -> list[str] | None:
    """Only text names features: a model of one year's months should apply to another's."""
    if axis is None or variable.dims is None or variable.dims[axis] not in coords:
        return None
    values = coords[variable.dims[axis]][1]
    if values.dtype.kind not in "OSTU" or len(values.shape) != 1 or values.shape[0] > MAX_COLUMNS:
        return None
    labels = [
        v.decode(errors="replace") if isinstance(v, bytes) else v for v in np.asarray(values[:]).tolist()
    ]
    return labels if all(isinstance(v, str) for v in labels) and len(set(labels)) == len(labels) else None


def _grid(layer: Layer, coords: Coords | None) -> Grid | None:
    if len(layer.grid_axes) == 1 and coords is None:
        return None
    every = list(_sizes(layer.variable))
    dims = tuple(every[axis] for axis in layer.grid_axes)
    on_grid = {name: coord for name, coord in (coords or {}).items() if set(coord[0]) <= set(dims)}
    return Grid(dims, layer.shape[:-1], on_grid)
