"""Finds the row groups of a Parquet file whose statistics show that no row passes a filter."""

from __future__ import annotations

from bisect import bisect_left
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dkmeans.io.filters.cells import Mask, comparable, compares_text, outcome
from dkmeans.io.filters.conditions import Condition, Filter
from dkmeans.io.filters.values import exact_values, is_text
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.logged_columns import as_logged

_SHORTEST_CUT = 16  # bytes; no known writer cuts the text in its statistics shorter


def groups_ruled_out(parquet: pq.ParquetFile, file: TableFile, conditions: Filter) -> frozenset[int]:
    """Return the numbers of the row groups that cannot hold a passing row."""
    metadata, schema = parquet.metadata, parquet.schema_arrow
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    # A leaf within a struct has a path of several names, which may read like a name with dots.
    leaves = (parquet.schema.column(at) for at in range(metadata.num_columns))
    positions = {leaf.name: at for at, leaf in enumerate(leaves) if leaf.name == leaf.path}

    def may_pass(condition: Condition) -> Mask:
        name, key = file.columns.get(condition.column, condition.column), file.keys.get(condition.column)
        if key is not None and (key.is_valid or name not in schema.names):
            return np.logical_or(*outcome(condition, pa.repeat(key, len(groups))))
        if name not in positions or schema.names.count(name) != 1:
            return np.ones(len(groups), bool)
        kind = schema.field(name).type
        if file.logged is not None and condition.column in file.columns:
            kind = as_logged(kind, file.logged.field(condition.column).type)
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return np.array([_may_pass(condition, group, positions[name], kind) for group in groups], bool)

    return frozenset(np.flatnonzero(~conditions.holds(may_pass)).tolist())


def _may_pass(condition: Condition, group: pq.RowGroupMetaData, position: int, kind: pa.DataType) -> bool:
    if not group.num_rows or (statistics := group.column(position).statistics) is None:
        return True
    if statistics.has_null_count and statistics.null_count == group.num_rows:
        return False
    if (is_text(kind) and not compares_text(condition)) or (bounds := _bounds(statistics, kind)) is None:
        return True
    (low, high), values, operator = bounds, exact_values(condition, kind), condition.operator
    if operator in ("<", "<="):
        return bool(low < values[0] if operator == "<" else low <= values[0])
    if operator in (">", ">="):
        return bool(high > values[0] if operator == ">" else high >= values[0])
    at = bisect_left(values, low)
    has_member = at < len(values) and values[at] <= high
    return has_member if operator in ("==", "in") else not (has_member and low == high)


def _bounds(statistics: pq.Statistics, kind: pa.DataType) -> tuple[Any, Any] | None:
    """Return bounds on the cells that are not null or NaN, if known, in the terms of `exact_values`."""
    if not statistics.has_min_max:
        return None
    if is_text(kind):
        low, high = statistics.min_raw, statistics.max_raw
        # A writer may cut long text without rounding the largest up. No UTF-8 holds this byte.
        return low, high + b"\xff" * (len(high) >= _SHORTEST_CUT)
    types = pa.types
    is_number = types.is_integer(kind) or types.is_decimal(kind) or kind in (pa.float32(), pa.float64())
    if is_number or types.is_boolean(kind) or types.is_date(kind) or types.is_timestamp(kind):
        with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):  # as for the year 10,000
            low, high = comparable(pa.array([statistics.min, statistics.max], kind)).to_pylist()
            if low <= high:  # not if an old writer has let a NaN in
                return low, high
    return None
