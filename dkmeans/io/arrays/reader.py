"""The reader for arrays of any dimension and origin: finds the feature axis, the grid and the parts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.arrays.boxes import Box, whole
from dkmeans.io.arrays.broadcasting import beside
from dkmeans.io.arrays.coding import UNCODED, coding_of
from dkmeans.io.arrays.feature_axes import (
    Coords,
    axes_along,
    check_lengths,
    check_once,
    feature_axes,
    feature_dims,
    no_rows_error,
    plain_attributes,
)
from dkmeans.io.arrays.feature_keys import coordinate_keys, label_keys, name_keys, only_count
from dkmeans.io.arrays.kept import can_be_kept, cf_type_in, kept_dtype
from dkmeans.io.arrays.parts import ArrayPart, MatrixPart, find_cuts
from dkmeans.io.arrays.sparse_parts import row_values, sparse_parts
from dkmeans.io.arrays.variables import Stored, Variable, is_text
from dkmeans.io.cells.grid import Cells
from dkmeans.io.columns import MAX_COLUMNS, Field, Key, Selection, listing
from dkmeans.io.graphs.shuffles import order_caveat_of
from dkmeans.io.limits import check_limit
from dkmeans.io.reader import (
    FeatureDim,
    Parts,
    Reader,
    Request,
    even_ranges,
    is_instance,
    memory_ranges,
    stored_part_bytes,
)
from dkmeans.io.source import Grid
from dkmeans.io.values import check_numeric, dtype_with_nan, is_real

_CHUNKS_IN_A_PART = 2000  # about a second's work where chunks are tiny
_MANY_PARTS = 100_000  # beyond this, parts grow


@dataclass
class ArrayReader:
    """The `Reader` of one array, or of several on one grid."""

    name: str
    variables: tuple[Variable, ...]  # arranged; one for each field
    fields: Sequence[Field]
    named: bool
    grid: Grid | None
    paths: tuple[str, ...]
    is_flat: bool = False  # the array has a single axis, of no name

    def __post_init__(self) -> None:
        n_rows = math.prod(self.variables[0].grid_shape)
        self.n_rows: int | None = None if math.isnan(n_rows) else n_rows
        self.fields = [
            field if variable.coding is UNCODED else replace(field, codings=(variable.coding,))
            for variable, field in zip(self.variables, self.fields, strict=True)
        ]
        self.in_memory = all(variable.in_memory for variable in self.variables)
        check_limit("rows", n_rows, self.name)
        for variable, field in zip(self.variables, self.fields, strict=True):
            if field.left_out is None:
                check_limit("stored columns", field.width, self.name)
                check_limit("chunks", variable.n_chunks, self.name)
                _divided(variable, [])  # from now on, a change of its chunks is noticed

    @property
    def collections(self) -> list[Any]:
        return [variable.data for variable in self.variables if hasattr(variable.data, "dask")]

    @property
    def folders(self) -> dict[str, Sequence[str]]:
        return {
            f.name: own.folders for f, own in zip(self.fields, self.variables, strict=True) if own.folders
        }

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        found = self._parts(selection, n_parts)
        notes = [note for pick in selection.numbers for note in self.variables[pick.position].notes()]
        return replace(found, notes=tuple(dict.fromkeys(notes))) if notes else found

    def _parts(self, selection: Selection, n_parts: int) -> Parts:
        if (values := self._plain_matrix(selection)) is not None:
            ranges = memory_ranges(len(values), values.nbytes, n_parts)
            return Parts(tuple([MatrixPart(values[start:stop]) for start, stop in ranges]))
        # Notes may hold a whole array's listing, which no part should take along.
        variables = {p.position: replace(self.variables[p.position], notes=tuple) for p in selection.picks}
        for at in {pick.position for pick in selection.keep.values()}:
            variables[at] = replace(variables[at], kept_dtype=kept_dtype(variables[at]))
        schema = _kept_schema(selection, variables) if selection.keep else None
        if self.n_rows == 0:
            return Parts((), 0, schema)
        variables = {at: beside(each, self.variables[0], self.in_memory) for at, each in variables.items()}
        if 0 in variables and self.fields[0].row_values:
            found = sparse_parts(self.name if self.paths else "", variables, selection, n_parts)
            caveat = order_caveat_of([variables[0].data]) if hasattr(variables[0].data, "dask") else ""
            return replace(found, kept_schema=schema, order_caveat=caveat, any_order=bool(caveat))
        if any(is_instance(variable.data, "dask.array", "Array") for variable in variables.values()):
            from dkmeans.io.arrays.dask_parts import dask_parts

            caveat = order_caveat_of(each.data for each in variables.values() if hasattr(each.data, "dask"))
            return Parts(*dask_parts(variables, selection), schema, (), caveat, any_order=bool(caveat))
        cuts = find_cuts(variables.values())
        n_bytes = math.prod(cuts.shape) * sum(variable.row_bytes for variable in variables.values())
        if self.in_memory:
            ranges = memory_ranges(len(cuts), n_bytes, n_parts)
        else:
            by_bytes = round(n_bytes / stored_part_bytes(n_bytes, n_parts))
            by_chunks = sum(variable.n_chunks for variable in variables.values()) // _CHUNKS_IN_A_PART
            ranges = even_ranges(len(cuts), max(min(by_bytes, 10 * _MANY_PARTS), min(by_chunks, _MANY_PARTS)))
        name = self.name if self.paths else ""
        own = {at: _divided(each, (cuts.around(*pair) for pair in ranges)) for at, each in variables.items()}
        parts = tuple(
            ArrayPart(
                name,
                {at: each[i] if each else variables[at] for at, each in own.items()},
                selection,
                cuts,
                *pair,
            )
            for i, pair in enumerate(ranges)
        )
        return Parts(parts, sum(each.chunk_bytes for each in variables.values() if each.chunk_starts), schema)

    def _plain_matrix(self, selection: Selection) -> Any:
        """Return the array in memory, if it is what is selected just as it stands."""
        first, *others = selection.picks
        variable = self.variables[first.position]
        if others or first.elements is not None or selection.nodata or selection.keep or variable.along:
            return None
        data = variable.data
        plain = type(data) is np.ndarray and data.ndim == 2 and variable.coding is UNCODED
        return data if plain and data.dtype == self.fields[first.position].dtype else None


def _kept_schema(selection: Selection, variables: Mapping[int, Variable]) -> Any:
    import pyarrow as pa

    types = {}
    for name, pick in selection.keep.items():
        if pick.n_columns != 1:
            raise InputError(f"keep= (--keep) takes single columns of an array; {name!r} has several.")
        dtype = np.dtype(variables[pick.position].kept_dtype)
        types[name] = pa.string() if is_text(dtype) else pa.from_numpy_dtype(dtype)
    return pa.schema(types)


def _divided(variable: Variable, rows: Iterable[Box]) -> list[Variable]:
    """Return an arranged variable once for each box of rows, or nothing if one serves them all."""
    if not isinstance(data := variable.data, Stored) or data.divided is None:
        return []
    boxes = [(*box, *whole(variable.feature_shape)) for box in rows]
    return [replace(variable, data=each) for each in data.divided(boxes)]


def open_array(
    name: str,
    variable: Variable,
    feature_dim: FeatureDim,
    coords: Coords | None = None,
    paths: tuple[str, ...] = (),
    group_coords: Coords | None = None,
    others: Mapping[str, Variable] | None = None,
) -> Reader:
    """Open one array that has its features along an axis, or along several.

    Given `coords`, even a single axis of rows is a grid. `group_coords` only give the features' keys.
    `others` are the other arrays of its group.
    """
    if variable.data.dtype.names and variable.data.ndim == 1 and isinstance(variable.data, Stored):
        from dkmeans.io.tables.records import RecordsReader

        Request(feature_dim=feature_dim).refuse(["feature_dim"], "an array of records")
        return RecordsReader(name, variable, paths)
    check_numeric(variable.data.dtype, name)
    axes = feature_axes(variable, feature_dim, name)
    grid_axes = [i for i in range(variable.data.ndim) if i not in axes]
    arranged = variable.arranged(grid_axes, axes)
    axis = axes[0] if len(axes) == 1 else None  # a field's cells go by its coordinates, not by names or keys
    labels = _labels(variable, axis, coords or {})
    field = Field("", _dtype(variable), arranged.width, labels, stored=variable.data.dtype)
    keys = None if labels else _keys("", variable, axis, coords or group_coords or {})
    field = replace(field, row_values=row_values(arranged.data), keys=keys)
    if len(axes) > 1 or (axes and variable.dims):
        sizes = dict(list(variable.sizes.items())[i] for i in axes)
        check_lengths(sizes, name)
        along = axes_along(sizes, coords or group_coords or {}, others or {}, variable.dims is not None)
        field = replace(
            field, cells=Cells(variable.name, (*sizes,), plain_attributes(variable.attributes), along)
        )
    grid = _grid(variable, grid_axes, coords)
    is_flat = variable.data.ndim == 1 and variable.dims is None
    return ArrayReader(name, (arranged,), (field,), labels is not None, grid, paths, is_flat)


def with_other_arrays(reader: Reader, others: Mapping[str, Variable], dims: Sequence[str] | None) -> Reader:
    """Add the arrays that hold one value for each row, so that they may be weights or be kept.

    `dims` names the axes of the rows, if they have names. On a grid, an array may lack some of them.
    """
    if not isinstance(reader, ArrayReader):
        return reader
    own, variables, fields = reader.variables[0], list(reader.variables), list(reader.fields)
    taken = {name for each in fields for name in (each.name, *(each.labels or ()))}
    for name, other in others.items():
        dtype, axes = other.data.dtype, list(range(other.data.ndim))
        shape, along = own.grid_shape, None
        if dims and other.dims:
            along = tuple(at for at, dim in enumerate(dims) if dim in other.dims)
            axes = [other.dims.index(dims[at]) for at in along]
        if reader.grid and along and not fields[0].row_values:
            shape = tuple(shape[at] for at in along)
            other = replace(other, along=along, in_memory=other.in_memory or reader.in_memory)
        fits = len(axes) == other.data.ndim and tuple(other.data.shape[axis] for axis in axes) == shape
        fits &= other.in_memory or not reader.in_memory
        fits &= not (fields[0].row_values and hasattr(own.data, "dask"))  # its parts hold nothing else
        if fits and can_be_kept(dtype) and name not in taken and not name.isdigit():
            variables.append(other.arranged(axes))
            fields.append(Field(name, _dtype(other) if is_real(dtype) else None, left_out="", stored=dtype))
    return replace(reader, variables=tuple(variables), fields=tuple(fields))


def with_coordinates(reader: Reader) -> Reader:
    """Add the coordinates of a reader's grid to its columns, so that they may be weights or be kept."""
    if reader.grid is None:
        return reader
    others = {}
    for name, (dims, values, attributes) in reader.grid.coords.items():
        if dims and isinstance(values.dtype, np.dtype):
            coding, in_memory = coding_of(attributes, values.dtype), isinstance(values, np.ndarray)
            others[name] = Variable(values, dims, None, coding, in_memory, cf_type=cf_type_in(attributes))
    return with_other_arrays(reader, others, reader.grid.dims)


def open_group(
    name: str, variables: Mapping[str, Variable], request: Request, coords: Coords, paths: tuple[str, ...]
) -> Reader:
    """Open one array of a group, or several that lie on one grid."""
    wanted, several = chosen_variables(name, list(variables), request)
    if not several:
        variable = variables[wanted[0]]
        lone = replace(variable, name=wanted[0])
        others = {each: other for each, other in variables.items() if other is not variable}
        reader = open_array(
            f"{name} ({lone.name})", lone, request.feature_dim, coords or None, paths, others=others
        )
        rows = variable.dims and (reader.grid.dims if reader.grid else variable.dims[:1])
        return with_other_arrays(reader, others, rows)
    for each in wanted:
        check_numeric(variables[each].data.dtype, f"variable {each!r} of {name}")
    every = {dim: size for each in reversed(wanted) for dim, size in variables[each].sizes.items()}
    check_once(features := feature_dims(request.feature_dim, list(every)))
    for dim in (dim for dim in features if dim not in every):
        raise InputError(
            f"feature_dim= (--feature-dim) {'names' if features[1:] else 'is'} {dim!r}, which none of "
            f"{listing(wanted)} has."
        )
    grid = {dim: size for dim, size in variables[wanted[0]].sizes.items() if dim not in features}
    if features[1:] and not grid:
        raise no_rows_error(f"{wanted[0]!r} of {name}", every)
    check_lengths(lengths := {dim: every[dim] for dim in features}, name)
    along, is_field = axes_along(lengths, coords, variables), len(features) > 1
    arranged, fields = [], []
    # The others may still serve as weights or be kept.
    for each in [*wanted, *(other for other in variables if other not in wanted)]:
        variable, sizes = variables[each], variables[each].sizes
        dims, own = list(sizes), tuple(dim for dim in features if dim in sizes)
        is_along = all(sizes[dim] == every[dim] for dim in own)
        on_grid = {dim: size for dim, size in sizes.items() if dim not in own} == grid
        if not grid or not on_grid or (is_field and not is_along):
            if each in wanted:
                raise InputError(
                    f"variable {each!r} of {name} has the axes {sizes}, which is not the grid {grid}. Choose "
                    "variables of one grid, and name an extra axis with feature_dim= (--feature-dim)."
                )
        elif not is_real(dtype := variable.data.dtype) and can_be_kept(dtype) and not own:
            arranged.append(variable.arranged(list(map(dims.index, grid))))
            fields.append(Field(each, None, left_out=""))
        elif is_real(variable.data.dtype):
            arranged.append(variable.arranged(list(map(dims.index, grid)), list(map(dims.index, own))))
            axis = dims.index(own[0]) if own and not is_field else None
            labels = _labels(variable, axis, coords)
            fields.append(
                Field(
                    each,
                    _dtype(variable),
                    arranged[-1].width if own else None,
                    labels and [f"{each}[{label}]" for label in labels],
                    None if each in wanted else "",
                    stored=variable.data.dtype,
                    keys=None if labels else _keys(each, variable, axis, coords),
                    cells=Cells(each, own, plain_attributes(variable.attributes), along)
                    if is_along
                    else None,
                )
            )
    first = variables[wanted[0]]
    grid_axes = [axis for axis, dim in enumerate(first.sizes) if dim in grid]
    reader = ArrayReader(
        name, tuple(arranged), tuple(fields), not is_field, _grid(first, grid_axes, coords or None), paths
    )
    named = {each: other for each, other in variables.items() if other.dims}
    return with_other_arrays(reader, named, list(grid)) if first.dims else reader


def chosen_variables(name: str, names: Sequence[str], request: Request) -> tuple[list[str], bool]:
    """Return the variables asked for, and whether they are a list of features rather than one array."""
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


def _dtype(variable: Variable) -> np.dtype[Any]:
    masked = isinstance(dask_internals.meta_of(variable.data), np.ma.MaskedArray)
    return dtype_with_nan(variable.dtype) if masked else variable.dtype


def _labels(variable: Variable, axis: int | None, coords: Coords) -> list[str] | None:
    """Return the features' names from the coordinate of their axis, if it has distinct text.

    Only text names features: a model of one year's months should apply to another's.
    """
    if axis is None or variable.dims is None or variable.dims[axis] not in coords:
        return None
    values = coords[variable.dims[axis]][1]
    if not is_text(values.dtype) or values.ndim != 1 or values.shape[0] > MAX_COLUMNS:
        return None
    labels = [
        v.decode(errors="replace") if isinstance(v, bytes) else v for v in np.asarray(values[:]).tolist()
    ]
    return labels if all(isinstance(v, str) for v in labels) and len(set(labels)) == len(labels) else None


def _keys(field: str, variable: Variable, axis: int | None, coords: Coords) -> tuple[Key, ...] | None:
    """Return the keys of the features' coordinate. If it says nothing, another one of text may name them."""
    if axis is None or variable.dims is None:
        return None
    dim = variable.dims[axis]
    own = coordinate_keys(field, *coords[dim][1:]) if dim in coords else None
    if own and not only_count(own):
        return own
    others = (coords[name] for name in sorted(coords) if name != dim)
    texts = (values for dims, values, _ in others if dims == (dim,) and is_text(values.dtype))
    return next(filter(None, (coordinate_keys(field, values, {}) for values in texts)), own)


def with_feature_names(reader: Reader, names: Any) -> Reader:
    """Give a matrix's features these names as keys. Its columns are still chosen by position."""
    if not isinstance(reader, ArrayReader) or names.shape != (reader.fields[0].width,):
        return reader
    keys = label_keys(names) if is_instance(names, "pandas", "Index") else name_keys(names)
    return replace(reader, fields=(replace(reader.fields[0], keys=keys), *reader.fields[1:]))


def _grid(variable: Variable, axes: Sequence[int], coords: Coords | None) -> Grid | None:
    if len(axes) == 1 and coords is None:
        return None
    dims, shape = zip(*(list(variable.sizes.items())[axis] for axis in axes), strict=True)
    on_grid = {name: each for name, each in (coords or {}).items() if set(each[0]) <= set(dims)}
    stacked = {dim: on_grid.pop(dim)[1] for dim in dims if dim in on_grid and _is_stacked(on_grid[dim][1])}
    return Grid(dims, shape, on_grid, variable.projection, stacked)


def _is_stacked(values: Any) -> bool:
    return is_instance(values, "pandas", "MultiIndex")
