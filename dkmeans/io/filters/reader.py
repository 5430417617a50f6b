"""The reader of those rows of another reader's table that pass a filter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.columns import Catalog, Pick, Selection
from dkmeans.io.filters.cells import Mask, outcome
from dkmeans.io.filters.conditions import Condition, Filter
from dkmeans.io.filters.values import exact_values
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.reader import Parts, Reader, Request
from dkmeans.io.source import Part, RawBlock, ReadPlan
from dkmeans.io.tables.arrow_columns import Where, numbers
from dkmeans.io.tables.folders import FilesReader


def filtered(reader: Reader, request: Request) -> Reader:
    """Return the reader of the rows that pass the request's filter, which replaces any earlier one."""
    assert request.filter is not None
    table = reader.table if isinstance(reader, FilteredReader) else reader
    check_is_table(table)
    if not isinstance(table, FilesReader):
        return FilteredReader(table, request.filter)
    files = table.opened_for(request)
    tested = FilteredReader(files, files.filter or request.filter)  # which checks the filter
    return files if files.all_rows_pass else tested


def check_is_table(table: Reader) -> None:
    """Refuse to filter an array."""
    if not getattr(table, "is_table", False):
        raise InputError(
            f"filters= (--filter) chooses rows of a table, but {table.name} is an array. Select its rows "
            "with NumPy, Dask or xarray, or give the others a weight of 0."
        )


@dataclass(frozen=True)
class RowFilter:
    """A filter with its columns found in a table. It travels to the parts in their `Selection`."""

    filter: Filter
    columns: Mapping[str, Pick]
    texts: frozenset[Pick]  # the columns that hold text

    def beyond_floats(self) -> list[Pick]:
        """Return the columns that could pass otherwise if they were read as float64."""
        return [
            self.columns[each.column]
            for each in self.filter
            if not each.is_numeric or any(2**53 <= abs(v) < 2**127 for v in exact_values(each, pa.int64()))
        ]

    def is_numeric(self, name: str) -> bool:
        """Return whether text in this column stands for numbers."""
        return any(each.is_numeric for each in self.filter if each.column == name)

    def passing(self, column: Callable[[Pick], pa.Array], where: Where) -> Mask:
        """Return which rows of a block pass. `column` gives the array of a pick.

        A cell that cannot be read is an error only if the answer depends on it.
        """

        @cache
        def cells(name: str) -> pa.Array:
            array = column(pick := self.columns[name])
            return array if pick.width is None else pa.array(numbers(array, pick, where)[:, 0])

        found = {condition: outcome(condition, cells(condition.column)) for condition in self.filter}
        passes = self.filter.holds(lambda condition: found[condition].passes)
        might = self.filter.holds(lambda condition: found[condition].passes | found[condition].unreadable)
        for row in np.flatnonzero(might & ~passes)[:1].tolist():
            bad = next(condition for condition in self.filter if found[condition].unreadable[row])
            raise InputError(
                f"cannot filter by {bad}: column {bad.column!r} holds {cells(bad.column)[row].as_py()!r:.60} "
                f"in {where(row)}, which cannot be compared with that. Repair it, or change the filter."
            )
        return passes


class FilteredReader:
    """The `Reader` of the rows of `table` that pass a filter."""

    def __init__(self, table: Reader, conditions: Filter) -> None:
        self.table = table
        self.name, self.fields, self.named = table.name, table.fields, table.named
        self.in_memory, self.grid, self.paths = table.in_memory, table.grid, table.paths
        self.row_filter = row_filter_of(conditions, Catalog(table.fields, table.name))
        self.n_rows: int | None = None
        if table.in_memory:
            self.n_rows = _length(table.parts(Selection((), filter=self.row_filter), 1))
        if 0 in (self.n_rows, table.n_rows):
            raise conditions.no_rows_error(self.name)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        found = self.table.parts(replace(selection, filter=self.row_filter), n_parts)
        if self.in_memory and _length(found) != self.n_rows:
            raise InputError(f"{self.name} has changed since it was filtered. Call open_dataset again.")
        if isinstance(self.table, FilesReader):
            return replace(found, parts=tuple(map(FilteredPart, found.parts)))  # type: ignore[arg-type]
        return found


@dataclass(frozen=True)
class FilteredPart(PartWrapper):
    """A part of a file whose selection has a filter, so that only reading it tells its length."""

    part: Part
    n_rows = None

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        return (block for block in self.part.read(plan) if len(block.values))


def _length(found: Parts) -> int:
    return sum(part.n_rows or 0 for part in found.parts)


def row_filter_of(conditions: Filter, catalog: Catalog) -> RowFilter:
    """Find the columns that a filter tests."""
    columns = {}
    for name in dict.fromkeys(condition.column for condition in conditions):
        (columns[name],) = catalog.picks([catalog.find(name, " to filter by")])
        if (width := columns[name].n_columns) != 1:
            raise InputError(
                f"cannot filter by column {name!r}, which holds {width:,} values a row. Name one of them, as "
                f"in '{name}[0]'."
            )
    fields = {name: catalog.fields[pick.position] for name, pick in columns.items()}

    def typed(condition: Condition) -> Condition:
        if condition.is_numeric is not None:  # as of a partition key
            return condition
        condition = replace(condition, is_numeric=fields[condition.column].dtype is not None)
        if condition.is_numeric:  # a wrong value is refused now, and not by a worker
            outcome(condition, pa.array([], pa.float64()))
        return condition

    texts = frozenset(columns[name] for name, field in fields.items() if field.left_out == "text")
    return RowFilter(conditions.map(typed), columns, texts)
