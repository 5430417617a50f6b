"""A filter that is put on a data set after it was persisted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from dkmeans.arrays import Array
from dkmeans.csr import Matrix, dense
from dkmeans.io.columns import Catalog, Field, Pick, Selection
from dkmeans.io.filters.conditions import Filter
from dkmeans.io.filters.reader import FilteredReader, RowFilter, check_is_table, filtered, row_filter_of
from dkmeans.io.persist.parts import take_columns
from dkmeans.io.persist.views import lacking, places_of
from dkmeans.io.reader import Parts, Reader, Request
from dkmeans.io.tables.folders import FilesReader


@dataclass(frozen=True)
class HeldFilter:
    """Tests held rows against a filter of their own columns."""

    row_filter: RowFilter
    columns: Mapping[str, tuple[int, np.dtype[np.generic]]]  # by name: its place, and its type in the source

    @staticmethod
    def of(conditions: Filter, persisted: Selection, fields: Sequence[Field], name: str) -> HeldFilter | None:
        """Return the test, or None unless the held values are those that the source would be tested by."""
        row_filter = row_filter_of(conditions, Catalog(fields, name))
        picks = tuple(row_filter.columns.values())
        if persisted.nodata or row_filter.beyond_floats() or lacking(Selection(picks), persisted):
            return None
        columns = {}
        for column, pick in row_filter.columns.items():
            field = fields[pick.position]
            dtype = np.dtype(np.float64 if field.integer else field.dtype)
            columns[column] = int(places_of([pick], persisted)[0]), dtype
        whole = {column: Pick(pick.position, column, None) for column, pick in row_filter.columns.items()}
        return HeldFilter(replace(row_filter, columns=whole), columns)

    def __call__(self, values: Matrix) -> Array:
        """Return which of these rows pass."""

        def column(pick: Pick) -> pa.Array:
            place, dtype = self.columns[pick.name]
            return pa.array(dense(take_columns(values, np.array([place])))[:, 0].astype(dtype))

        return self.row_filter.passing(column, str)


class FilteredLater:
    """The `Reader` of a table's rows that pass a filter. It touches the table only when it is read."""

    n_rows: int | None = None

    def __init__(self, reader: Reader, request: Request) -> None:
        self._reader: Reader = reader._reader if isinstance(reader, FilteredLater) else reader
        self._request = request
        self.name, self.fields, self.named = reader.name, reader.fields, reader.named
        self.in_memory, self.grid, self.paths = reader.in_memory, reader.grid, reader.paths
        self.table = self._reader.table if isinstance(self._reader, FilteredReader) else self._reader
        check_is_table(self.table)

    @cached_property
    def _opened(self) -> Reader:
        return filtered(self._reader, self._request)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        opened = self._opened
        if opened.fields is not self.fields and isinstance(self.table, FilesReader):
            # Fewer files may have fewer columns.
            catalog = Catalog(opened.fields, self.name)
            selection = selection.moved({pick.name: catalog.find(pick.name)[0] for pick in selection.picks})
        return opened.parts(selection, n_parts)
