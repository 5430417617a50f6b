"""Finds the format of an object or a path, and opens it with that format's reader."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.foreign import foreign_error
from dkmeans.io.formats import FORMATS, NUMPY
from dkmeans.io.graphs.texts import mapped_file
from dkmeans.io.locations.location import is_path
from dkmeans.io.locations.paths import open_paths
from dkmeans.io.reader import Reader, Request, is_instance
from dkmeans.io.tables.embeddings import as_table


def open_reader(source: Any, request: Request) -> Reader:
    """Open an object, a path or a list of paths with the reader of its format."""
    found = NUMPY
    # For a plain array, the search would take as long as a small fit.
    if type(source) is not np.ndarray or source.dtype.kind in "OV":
        paths = source if isinstance(source, list | tuple) else [source]
        if paths and all(map(is_path, paths)):
            return open_paths(paths, request)
        if is_instance(source, "anndata", "AnnData"):
            return _open_anndata(source, request)
        if paths is source and source and (labels := _labels_of(source[0])) is not None:
            return _open_labelled_rows(source, labels, request)
        source = _converted(source)
        fitting = (row for row in FORMATS for each in row.classes if is_instance(source, *each.split(":")))
        found = next(fitting, NUMPY)
    found.check(f"the {type(source).__name__}", request)
    try:
        return found.load()(source, request) if found.options else found.load()(source)
    except Exception as error:
        # For an array of objects that are no numbers, scikit-learn's contract demands its TypeError.
        is_foreign = (
            found is NUMPY and not isinstance(source, np.ndarray) and not isinstance(error, MemoryError)
        )
        if is_foreign and (named := foreign_error(source, error)):
            raise named from error
        raise


def _converted(source: Any) -> Any:
    """Convert an object that has no reader of its own to one that has."""
    source = as_table(source)
    if is_instance(source, "polars", "DataFrame"):
        from dkmeans.io.tables.polars_frames import to_arrow

        return to_arrow(source)
    if type(source) in (np.ndarray, np.recarray) and source.dtype.names and source.ndim == 1:
        from dkmeans.io.tables.records import as_arrow_table

        return source if mapped_file(source) else as_arrow_table(source)
    # Another library's frame would lose its names as an array.
    is_frame = all(hasattr(type(source), name) for name in ("__array__", "__arrow_c_stream__", "columns"))
    is_frame &= not (is_instance(source, "pandas", "DataFrame") or is_instance(source, "pyarrow", "Table"))
    if is_frame or is_instance(source, "pyarrow", "RecordBatch", "RecordBatchReader"):
        import pyarrow as pa

        return pa.table(source)
    return source


def _labels_of(row: Any) -> Any:
    """Return the labels of a row that is a pandas Series or a named tuple, and None for any other."""
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return np.array(row._fields)
    return row.index if is_instance(row, "pandas", "Series") else None


def _open_labelled_rows(rows: Any, labels: Any, request: Request) -> Reader:
    from dkmeans.io.arrays.reader import with_feature_names

    def in_order(row: Any) -> list[Any]:
        if (own := _labels_of(row)) is None or own is labels:
            return list(row) if np.iterable(row) else [row]
        cells = dict(zip(own.tolist(), row, strict=True))
        return [cells[name] for name in names] if len(cells) == len(own) and cells.keys() == known else [*row]

    known = set(names := labels.tolist())
    reader = open_reader(list(map(in_order, rows)), request)
    return reader if request.feature_dim is not None else with_feature_names(reader, labels)


def _open_anndata(data: Any, request: Request) -> Reader:
    from dkmeans.io.arrays.anndata_columns import columns_of
    from dkmeans.io.arrays.reader import with_feature_names, with_other_arrays

    if getattr(data, "isbacked", False) and request.variable in (None, "X") and not data.is_view:
        return open_paths([data.filename], replace(request, variable="X"))
    array = _anndata_array(data, request.variable or "X")
    reader = open_reader(array, replace(request, variable=None))
    is_of_var = not str(request.variable).startswith("obsm/") and request.feature_dim is None
    if is_of_var and hasattr(data, "var_names"):
        reader = with_feature_names(reader, data.var_names)
    return with_other_arrays(reader, columns_of(data.obs), None) if hasattr(data, "obs") else reader


def _anndata_array(data: Any, variable: Any) -> Any:
    arrays = {f"{slot}/{key}": slot for slot in ("obsm", "layers") for key in getattr(data, slot) if key}
    if variable == "X":
        return data.X
    if not isinstance(variable, str) or variable not in arrays:
        raise InputError(f"the AnnData has no array {variable!r}. Choose variable= from {['X', *arrays]}.")
    return getattr(data, arrays[variable])[variable.partition("/")[2]]
