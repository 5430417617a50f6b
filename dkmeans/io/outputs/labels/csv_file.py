"""Writes labels as CSV, in which no cell is a spreadsheet formula."""

from __future__ import annotations

import csv
import io
import shutil
from collections.abc import Iterable, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import WriteOptions, write_csv

from dkmeans.io.outputs.labels.spelling import has_text_form, to_text
from dkmeans.io.outputs.labels.writer import Writer
from dkmeans.io.source import Source

# Spreadsheets run what starts with one of these signs, also in full width. A signed number is no formula.
_FORMULA = r"^([\t\r]|\s*[-+=@\x{ff0d}\x{ff0b}\x{ff1d}\x{ff20}])"
_NUMBER = r"^[-+](\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"


class CsvWriter(Writer):
    """The writer of labels as one CSV file."""

    def _check(self, kept: Source) -> None:
        for column in self.schema:
            if not fits_a_cell(column.type):
                raise self._cannot_keep(column.name, f"a cell cannot hold values of type {column.type}")

    def _store(self, index: int, first_row: int | None, tables: Iterable[pa.Table]) -> list[int]:
        """Store one run in a draft that is text already, so that the workers share the formatting."""
        with self.staging.new_draft(index) as file:
            for table in tables:
                _write_rows(table, file)
        return [index]

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        with self.staging.new_output() as file:
            _write_header(self.schema.names, file)
            for draft in self.staging.take_drafts(drafts):
                shutil.copyfileobj(draft, file, 1 << 20)


def fits_a_cell(kind: pa.DataType) -> bool:
    """Return whether values of this Arrow type can be written to a CSV cell."""
    return (pa.types.is_primitive(kind) or has_text_form(kind)) and not pa.types.is_interval(kind)


def save_csv(table: pa.Table, file: IO[bytes]) -> None:
    """Write a table as CSV with a header, escaping text that a spreadsheet would run as a formula."""
    _write_header(table.column_names, file)
    _write_rows(table, file)


def header_cells(names: Sequence[str]) -> list[str]:
    """Return the names of columns as a header holds them."""
    return list(_cells(pa.array(names, pa.string())).to_pylist())


def _write_header(names: Sequence[str], file: IO[bytes]) -> None:
    header = io.StringIO()
    csv.writer(header).writerow(header_cells(names))
    file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")


def _write_rows(table: pa.Table, file: IO[bytes]) -> None:
    cells = pa.table(list(map(_cells, table.columns)), names=table.column_names)
    write_csv(cells, file, WriteOptions(include_header=False))


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float32()) if pa.types.is_float16(column.type) else column
        return pc.if_else(pc.is_nan(column), None, column)
    if not has_text_form(column.type):
        return column
    if pa.types.is_duration(column.type):  # a negative one is no formula
        return to_text(column)
    column = to_text(column)
    formula = pc.and_not(
        pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER)
    )
    return pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)
