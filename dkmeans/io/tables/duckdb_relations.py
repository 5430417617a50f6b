"""Reads a DuckDB relation, by running its query into an Arrow table."""

from __future__ import annotations

import glob
import os
import re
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
            query, table = relation.sql_query(), pa.table(relation)
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name} failed: {error}") from error
        super().__init__(table)
        self._caveat = _CAVEAT if _UNORDERED.search(query) else ""
        # DuckDB does not say which files it reads, so any quoted text that names files counts.
        texts = (text[1:-1].replace(text[0] * 2, text[0]) for text in _quoted(query))
        self.paths = tuple(path for text in texts for path in _files(text))

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        return replace(super().parts(selection, n_parts), order_caveat=self._caveat)


def _quoted(query: str) -> list[str]:
    return re.findall(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""", query)


def _files(text: str) -> list[str]:
    if not re.search(r"\w\.\w|\*\.\w|/\*", text):
        return []
    found = glob.glob(os.path.expanduser(text), recursive=True)
    return [text] if "://" in text else [os.path.abspath(path) for path in found if os.path.isfile(path)]
