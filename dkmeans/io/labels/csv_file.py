"""Labels as CSV in which no cell is a formula."""

from __future__ import annotations

import csv
import io
import shutil
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import WriteOptions, write_csv

from dkmeans.io.files import new_file
from dkmeans.io.labels.spelling import has_spelling, spelt
from dkmeans.io.labels.writer import Writer
from dkmeans.io.source import Source

# Spreadsheets run what starts with one of these signs, also in full width. A signed number is no formula.
_FORMULA = r"^([\t\r]|\s*[-+=@\x{ff0d}\x{ff0b}\x{ff1d}\x{ff20}])"
_NUMBER = r"^[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"


class CsvWriter(Writer):
    def _check(self, kept: Source) -> None:
        for column in self.schema:
            kind = column.type
            if pa.types.is_interval(kind) or not (pa.types.is_primitive(kind) or has_spelling(kind)):
                raise self._cannot_keep(column.name, f"a cell cannot hold values of type {kind}")

    def _store(self, index: int, first_row: int | None, tables: Iterable[pa.Table]) -> list[int]:
        """The draft is text already, so that the workers share the formatting."""
        with new_file(self.staging.draft(index)) as file:
            for table in tables:
                cells = pa.table(list(map(_cells, table.columns)), names=table.column_names)
                write_csv(cells, file, WriteOptions(include_header=False))
        return [index]

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        header = io.StringIO()
        csv.writer(header).writerow(_cells(pa.array(self.schema.names)).to_pylist())
        with new_file(self.staging.output) as file:
            file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
            for draft in self.staging.take_drafts(drafts):
                shutil.copyfileobj(draft, file, 1 << 20)


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if pa.types.is_float16(column.type) else column
        return pc.if_else(pc.is_nan(column), None, column)
    if not has_spelling(column.type):
        return column
    if pa.types.is_duration(column.type):  # a negative one is no formula
        return spelt(column)
    column = spelt(column)
    formula = pc.and_not(
        pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)
