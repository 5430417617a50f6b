"""Finds the arrays to cluster in the groups of Zarr, HDF5, netCDF and `.npz`, as CF and AnnData name them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.anndata_columns import stored_columns
from dkmeans.io.arrays.boxes import whole
from dkmeans.io.arrays.coding import UNCODED, coding_of
from dkmeans.io.arrays.feature_axes import fields_among
from dkmeans.io.arrays.kept import cf_type_in
from dkmeans.io.arrays.netcdf_masks import netcdf_coding, unused_marks
from dkmeans.io.arrays.reader import chosen_variables, open_array, open_group, with_feature_names
from dkmeans.io.arrays.sparse import in_store
from dkmeans.io.arrays.variables import Stored, Variable, all_notes, is_text, projection_in
from dkmeans.io.columns import listing
from dkmeans.io.reader import Reader, Request
from dkmeans.io.values import sparse_error

Attributes = Mapping[str, Any]


class Node(NamedTuple):
    """An array of a group, with its attributes."""

    variable: Variable  # without what its attributes say, unless its format has rules of its own
    attributes: Attributes

    def described(self, *groups: Attributes) -> Variable:
        """Return the variable with its coding, and its own projection or else the first of these groups'."""
        projection = next(filter(None, map(projection_in, (self.attributes, *groups))), {})
        if (coding := self.variable.coding) is UNCODED:
            coding = coding_of(self.attributes, self.variable.data.dtype)
        cf_type = cf_type_in(self.attributes)
        return replace(
            self.variable, coding=coding, projection=projection, cf_type=cf_type, attributes=self.attributes
        )


def netcdf_node(variable: Variable, attributes: Attributes, name: str) -> Node:
    """Return the node of a netCDF variable, whose values are missing where netCDF4 masks them."""
    dtype = variable.data.dtype
    notes = [
        f"the {key} of {name} is {attributes[key]}, which its type {dtype.name} cannot hold, so it marks "
        "nothing, as in netCDF4. If such values are missing, give it as nodata= (--nodata)."
        for key in unused_marks(attributes, dtype)
    ]
    coding = netcdf_coding(attributes, dtype)
    return Node(replace(variable, coding=coding, notes=partial(tuple, notes)), attributes)


def open_tree(
    name: str,
    arrays: Mapping[str, Node],
    groups: Mapping[str, Attributes],
    request: Request,
    paths: tuple[str, ...],
) -> Reader:
    """Open the requested arrays of a hierarchy of groups, with their coordinates.

    Arrays and groups are given by their paths. That of the root is empty.
    """
    matrices = {
        path: _matrix(name, path, own, arrays)
        for path, own in groups.items()
        if _is_sparse(path, own, arrays)
    }
    if "" in matrices:
        if (root := matrices[""]) is None:
            raise sparse_error(name)
        request.refuse(["variable"], "a sparse matrix")
        return open_array(name, root.variable, request.feature_dim, paths=paths)
    sparse = [path for path, node in matrices.items() if node is None]  # in a form that is not read
    arrays = {path: node for path, node in arrays.items() if path.rpartition("/")[0] not in matrices}
    arrays |= {path: node for path, node in matrices.items() if node}
    texts = stored_columns({path: node.variable for path, node in arrays.items()}, groups)
    arrays |= {path: Node(variable, {}) for path, variable in texts.items()}
    coordinates = _coordinate_names(arrays, groups)
    # Matrices come first, as a message lists only so many.
    names = sorted([*arrays, *sparse], key=lambda n: (n in arrays and arrays[n].variable.data.ndim < 2, n))
    if request.variable is None and not (request.columns and set(request.columns) <= set(names)):
        names = [each for each in names if each not in coordinates and each.rpartition("/")[0] not in texts]
        names = [each for each in names if each in sparse or _may_be_rows(arrays[each].variable)] or names
        dense = {each: arrays[each].variable for each in names if each not in sparse}
        names = fields_among(dense, request.feature_dim) or names
    if not names:
        raise InputError(f"{name} holds no array.")
    try:
        wanted, several = chosen_variables(name, names, request)
    except InputError as error:
        raise InputError(
            f"{error}" + f" Sparse, and so not read: {listing(sparse)}." * bool(sparse)
        ) from None
    for each in wanted:
        if each in sparse:
            raise sparse_error(f"{each!r} of {name}")
        if several and each in matrices:
            raise InputError(
                f"{each!r} of {name} is sparse, so give it alone: variable={each!r} (--variable)."
            )
    folder = wanted[0].rpartition("/")[0]
    if own := _named(folder, arrays[wanted[0]].attributes, "grid_mapping"):  # others' are not its coordinates
        coordinates -= {
            name for node in arrays.values() for name in _named(folder, node.attributes, "grid_mapping")
        } - own
    coords = {
        path.rpartition("/")[2]: as_coordinate(node)
        for path, node in sorted(arrays.items(), key=lambda pair: pair[0].count("/"))  # the nearest wins
        if path in coordinates and node.variable.dims is not None and _lies_above(path, folder)
        if all(arrays[wanted[0]].variable.sizes.get(dim, n) == n for dim, n in node.variable.sizes.items())
    }
    variables = {path: arrays[path].described(groups.get(folder, {}), groups[""]) for path in sorted(arrays)}
    variables = {path: each for path, each in variables.items() if path in wanted or path not in matrices}
    reader = open_group(
        name, variables, replace(request, variable=wanted if several else wanted[0]), coords, paths
    )
    var = {"X": "var", "layers": "var", "raw": "raw/var"}.get(wanted[0].partition("/")[0], "")  # in AnnData
    index = arrays.get(f"{var}/{groups.get(var, {}).get('_index')}")
    if index and not several and request.feature_dim is None:
        return with_feature_names(reader, index.variable.data)
    return reader


def _is_sparse(path: str, attributes: Attributes, arrays: Mapping[str, Node]) -> bool:
    members = (arrays.get(f"{path}/{each}".lstrip("/")) for each in ("data", "indices", "indptr"))
    has_arrays = all(each and each.variable.data.ndim == 1 for each in members)
    return has_arrays or str(attributes.get("encoding-type")) in ("csr_matrix", "csc_matrix")


def _matrix(name: str, path: str, attributes: Attributes, arrays: Mapping[str, Node]) -> Node | None:
    own = {
        key.rpartition("/")[2]: node.variable
        for key, node in arrays.items()
        if key.rpartition("/")[0] == path
    }
    folders = tuple(folder for variable in own.values() for folder in variable.folders)
    kind = attributes.get("encoding-type", attributes.get("h5sparse_format"))  # the latter before AnnData 0.7
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    matrix = in_store(f"{path!r} of {name}" if path else name, str(kind), shape, own)
    notes = partial(all_notes, [variable.notes for variable in own.values()])
    return None if matrix is None else Node(Variable(matrix, notes=notes, folders=folders), {})


def _may_be_rows(variable: Variable) -> bool:
    return variable.data.ndim > 0 and not is_text(variable.data.dtype)


def _lies_above(path: str, folder: str) -> bool:
    """Return whether an array lies in the folder, or in one that holds it."""
    parent = path.rpartition("/")[0]
    return not parent or f"{folder}/".startswith(f"{parent}/")


def _coordinate_names(arrays: Mapping[str, Node], groups: Mapping[str, Attributes]) -> set[str]:
    names = {path for path, node in arrays.items() if node.variable.dims == (path.rpartition("/")[2],)}
    described = [(path.rpartition("/")[0], node.attributes) for path, node in arrays.items()]
    for folder, attributes in [*described, *groups.items()]:
        for key in ("coordinates", "grid_mapping", "bounds"):
            names |= _named(folder, attributes, key)
    return names


def _named(folder: str, attributes: Attributes, key: str) -> set[str]:
    """Return the paths of the arrays that an attribute lists."""
    return {f"{folder}/{name}".lstrip("/") for name in str(attributes.get(key, "")).replace(":", " ").split()}


def as_coordinate(node: Node) -> tuple[tuple[str, ...], Any, Attributes]:
    """Return an array's axes, values and attributes, as a grid holds those of a coordinate."""
    data, attributes = node.variable.data, dict(node.attributes)
    fill = attributes.pop("_FillValue", None)
    if data.dtype.kind in "iuf" and fill is not None and fill == fill:
        attributes["_FillValue"] = fill
    return node.variable.dims or (), _Sliceable(data.shape, data.dtype, data.read), attributes


@dataclass(frozen=True)
class _Sliceable(Stored):
    """A stored array that also takes integers and any slices, as Dask and xarray index a coordinate."""

    def __getitem__(self, index: Any) -> NDArray[Any]:
        sides = () if index is ... else index if isinstance(index, tuple) else (index,)
        box, within = list(whole(self.shape)), list[Any]()
        for axis, side in enumerate(sides):
            at = range(self.shape[axis])[side]
            ends = [at] if isinstance(at, int) else [*at[:1], *at[-1:]]
            box[axis] = slice(min(ends, default=0), max(ends, default=-1) + 1)
            within.append(0 if isinstance(at, int) else slice(None, None, at.step))
        return np.asarray(self.read(tuple(box)))[(*within, ...)]
