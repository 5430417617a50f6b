"""Renames kept columns whose names clash with an output's own, such as `label`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pyarrow as pa

from dkmeans.errors import warn


def beside(ours: pa.Schema, theirs: pa.Schema, fold: Callable[[str], str] = str) -> pa.Schema:
    """Return a schema of our columns, then theirs under names that are free.

    Names clash if `fold` makes them equal.
    """
    columns = list(ours)
    for column, name in zip(theirs, free_names(ours.names, theirs.names, fold), strict=True):
        if name != column.name:
            warn(f"the kept column {column.name!r} is written as {name!r}, because its name is taken.")
        columns.append(pa.field(name, column.type))
    return pa.schema(columns)


def free_names(ours: Sequence[str], theirs: Sequence[str], fold: Callable[[str], str] = str) -> list[str]:
    """Return their names, with "input_" before each that is one of ours."""
    names, reserved = [], set(map(fold, ours))
    taken = reserved | set(map(fold, theirs))
    for name in theirs:
        if fold(name) in reserved:
            while fold(name) in taken:
                name = f"input_{name}"
            taken.add(fold(name))
        names.append(name)
    return names
