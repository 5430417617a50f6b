"""Reads a DuckDB relation, by running its query into an Arrow table."""

from __future__ import annotations

import glob
import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import duckdb
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.columns import Selection
from dkmeans.io.reader import Parts
from dkmeans.io.tables.arrow_tables import TableReader

_UNORDERED = re.compile(r"\b(join|group by|distinct|union|intersect|except|over|sample|order by)\b", re.I)
_CAVEAT = "DuckDB may order the rows of a join, a grouping or a sort with ties differently each time"


class RelationReader(TableReader):
    """The `Reader` of a DuckDB relation."""

    name = "the DuckDB relation"

    def __init__(self, relation: Any) -> None:
        try:
            query, table = _with_views(relation), pa.table(relation)
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name} failed: {error}") from error
        super().__init__(table)
        self._caveat = _CAVEAT if _UNORDERED.search(query) else ""
        # DuckDB does not say which files it reads, so any quoted text that names files counts.
        texts = (text[1:-1].replace(text[0] * 2, text[0]) for text in _quoted(query))
        self.paths = tuple(path for text in texts for path in _files(text))

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        return replace(super().parts(selection, n_parts), order_caveat=self._caveat)


def _with_views(relation: Any) -> str:
    """Return a relation's query, followed by the definitions of the views that it may use."""
    query, views = relation.sql_query(), list[list[str]]()
    listing = "(select list([view_name, sql]) from duckdb_views() where not internal and sql is not null)"
    with suppress(duckdb.Error):  # a relation has no other way to its connection's catalog
        views = relation.limit(0).aggregate("count(*)").project(listing).fetchall()[0][0] or []
    while used := [view for view in views if re.search(rf"(?<!\w){re.escape(view[0])}(?!\w)", query, re.I)]:
        query = "\n".join([query, *(definition for _, definition in used)])
        views = [view for view in views if view not in used]
    return query


def _quoted(query: str) -> list[str]:
    return re.findall(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""", query)


def _files(text: str) -> list[str]:
    if not re.search(r"\w\.\w|\*\.\w|/\*", text):
        return []
    found = glob.glob(os.path.expanduser(text), recursive=True)
    return [text] if "://" in text else [os.path.abspath(path) for path in found if os.path.isfile(path)]
