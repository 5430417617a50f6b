"""Finds the columns of a Delta table's log in a Parquet file, whose names and types may be others."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa

from dkmeans.io.tables.folders import TableFile

_NAME, _ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"


def with_stored_names(file: TableFile, stored: pa.Schema) -> TableFile:
    """Return the file with the name under which it stores each of its table's columns."""
    if file.logged is None:
        return file
    found = _matched(stored, file.logged)
    # No stored column has this name, so one that the file lacks stays absent.
    return replace(file, columns={name: found.get(name, f"\0{name}") for name in file.logged.names})


def as_logged(stored: pa.DataType, logged: pa.DataType) -> pa.DataType:
    """Return a type of the same layout as `stored`, with the log's nested names and time zones."""
    if pa.types.is_timestamp(stored) and pa.types.is_timestamp(logged):
        return pa.timestamp(stored.unit, logged.tz)
    if pa.types.is_struct(stored) and pa.types.is_struct(logged):
        names = {old: name for name, old in _matched(stored, logged).items()}
        return pa.struct(
            _field(each, logged.field(names[each.name])).with_name(names[each.name])
            if each.name in names
            else each.with_name(f"{each.name} (dropped)")
            for each in stored
        )
    if pa.types.is_map(stored) and pa.types.is_map(logged):
        return pa.map_(
            _field(stored.key_field, logged.key_field), _field(stored.item_field, logged.item_field)
        )
    if pa.types.is_list(stored) and pa.types.is_list(logged):
        return pa.list_(_field(stored.value_field, logged.value_field))
    return stored


def viewed_as_logged(file: TableFile, name: str, array: pa.Array) -> pa.Array:
    """Return a column of a file as its table has it, without a copy."""
    if file.logged is None:
        return array
    kind = as_logged(array.type, file.logged.field(name).type)
    return array if kind == array.type else array.view(kind)


def _field(stored: pa.Field, logged: pa.Field) -> pa.Field:
    return stored.with_type(as_logged(stored.type, logged.type))


def _matched(stored: Iterable[pa.Field], logged: Iterable[pa.Field]) -> dict[str, str]:
    """Return the stored name of each logged field that is there: by id where both have one."""
    ids = {(each.metadata or {}).get(b"PARQUET:field_id"): each.name for each in stored}
    names, has_ids, found = {each.name for each in stored}, bool(ids.keys() - {None}), {}
    for each in logged:
        mapping = each.metadata or {}
        name = mapping.get(_NAME, each.name.encode()).decode()
        if has_ids and _ID in mapping:
            if mapping[_ID] in ids:
                found[each.name] = ids[mapping[_ID]]
        elif name in names:
            found[each.name] = name
    return found
