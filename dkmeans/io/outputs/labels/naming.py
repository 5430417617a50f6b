"""Renames kept columns whose names clash with an output's own, such as `label`."""

from __future__ import annotations

from collections.abc import Callable

import pyarrow as pa

from dkmeans.errors import warn


def beside(ours: pa.Schema, theirs: pa.Schema, fold: Callable[[str], str] = str) -> pa.Schema:
    """Return a schema of our columns, then theirs under names that are free.

    Names clash if `fold` makes them equal.
    """
    columns, reserved = list(ours), set(map(fold, ours.names))
    taken = reserved | set(map(fold, theirs.names))
    for column in theirs:
        name = column.name
        if fold(name) in reserved:
            while fold(name) in taken:
                name = f"input_{name}"
            taken.add(fold(name))
            warn(f"the kept column {column.name!r} is written as {name!r}, because its name is taken.")
        columns.append(pa.field(name, column.type))
    return pa.schema(columns)
