"""Finds the index of the pandas frame that an Arrow table, a Parquet file or an Arrow file was made of."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dkmeans.io.columns import Field


@dataclass(frozen=True)
class RangeIndex:
    """A named index of equal steps, which pandas stores in the metadata alone."""

    name: str
    values: range

    @staticmethod
    def of(schema: pa.Schema, n_rows: int) -> RangeIndex | None:
        """Return the index, unless it is that of other rows, as in each file of a partitioned frame."""
        for each in (schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(each, dict) and isinstance(each.get("name"), str):
                values = range(each["start"], each["stop"], each["step"])
                if len(values) == n_rows and each["name"] not in schema.names:
                    return RangeIndex(each["name"], values)
        return None

    @property
    def field(self) -> Field:
        return Field(self.name, np.dtype(np.float64), left_out="", integer=True)

    def column(self, first_row: int, n_rows: int) -> pa.Array:
        """Return the index of some rows."""
        return pa.array(self.values.start + self.values.step * np.arange(first_row, first_row + n_rows))


def without_index(fields: list[Field], schema: pa.Schema) -> list[Field]:
    """Leave out the columns in which pandas or Dask stored a frame's index."""
    index = [
        *(schema.pandas_metadata or {}).get("index_columns", ()),
        "__null_dask_index__",
        "__index_level_0__",
    ]
    return [replace(each, left_out="index") if each.name in index else each for each in fields]
