"""Wraps a lone column of embeddings in a table of the same library."""

from __future__ import annotations

from typing import Any

import numpy as np

from dkmeans.io.reader import is_instance


def as_table(source: Any) -> Any:
    """Return a column of lists as a table of one column, and anything else as it is."""
    if is_instance(source, "dask.dataframe", "Series"):  # a column of numbers is refused without computing it
        return source.to_dask_array() if source.dtype.kind in "biuf" else source.to_frame()
    if is_instance(source, "dask.array", "Array") and source.dtype.kind == "O" and source.ndim == 1:
        import dask.dataframe as dd

        return dd.from_dask_array(source).to_frame()
    if is_instance(source, "polars", "Series") and hasattr(source.dtype, "inner"):
        return source if source.dtype.inner.is_nested() else source.to_frame()
    if is_instance(source, "pyarrow", "Array", "ChunkedArray"):
        import pyarrow as pa

        kind = getattr(source.type, "storage_type", source.type)
        return pa.table({"": source}) if pa.types.is_nested(kind) else source
    is_column = is_instance(source, "pandas", "Series") or is_instance(
        source, "pandas.api.extensions", "ExtensionArray"
    )
    if (is_column or isinstance(source, np.ndarray)) and source.dtype.kind == "O" and source.ndim in (1, 2):
        import pandas as pd

        from dkmeans.io.tables.pandas_columns import first_present, is_list

        cells = getattr(source, "array", source) if is_column else source.ravel()
        if any(map(is_list, first_present(cells))):
            return pd.DataFrame(source)
    return source
