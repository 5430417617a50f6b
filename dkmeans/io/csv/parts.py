"""Streams the rows of a CSV file.

Arrow parses a few megabytes of text at a time. Text that it refuses is parsed cell by cell, which accepts
more spellings and can name the cell at fault. Both give the float64 nearest to the digits.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from dkmeans.errors import InputError, ReadError
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.csv.numbers import COMMA, MISSING, POINT
from dkmeans.io.csv.sniffing import Dialect
from dkmeans.io.csv.text import (
    LEGACY,
    LONGEST_RECORD,
    SPACES,
    Record,
    UnendingRecordError,
    as_text,
    open_bytes,
    read_block,
    records,
)
from dkmeans.io.location import reading
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.values import blank_marks, make_block

_BLOCK_CHARS = 1 << 21
_PARSING_FACTOR = 32  # a cell of two characters takes some sixty bytes as a Python string
_NEAR_THE_TOP = 20
_TEXT, _WHOLE = pa.string(), pa.int64()

Types = Mapping[str, pa.DataType]
Columns = dict[str, Any]


@dataclass(frozen=True)
class CsvPart:
    file: TableFile
    dialect: Dialect
    positions: Mapping[str, int]  # of the wanted columns in this file
    start: int  # in bytes, where a record begins
    stop: int
    n_bytes: int
    selection: Selection
    kept_schema: pa.Schema | None
    n_rows = None

    @property
    def name(self) -> str:
        return self.file.location.name

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        location, line = self.file.location, 0
        n_chars = max(1, min(_BLOCK_CHARS, plan.buffer_bytes // _PARSING_FACTOR))
        with reading(location), open_bytes(location) as (stream, _):
            if location.fs.size(location.path) != self.dialect.n_bytes:
                raise ReadError(f"{self.name} has changed since it was opened. Open it again.")
            if self.start:
                stream.seek(self.start)
            limit = None if self.stop == self.dialect.n_bytes else self.stop - self.start
            text = as_text(stream, self.dialect.encoding, limit)
            while not self.start and line < self.dialect.n_lines_above and text.readline(LONGEST_RECORD):
                line += 1
            try:
                while block := read_block(text, n_chars, self.dialect.delimiter):
                    yield from self._blocks(block.lstrip("\ufeff"), line, plan.block_rows)
                    line += block.count("\n")
            except UnendingRecordError as error:
                raise InputError(
                    f"the record in {self._where(line + error.args[0])} does not end: a quote is not closed, "
                    f"or it has more than {LONGEST_RECORD:,} characters. Repair that line."
                ) from None

    def _blocks(self, block: str, line: int, block_rows: int) -> Iterator[RawBlock]:
        selection, schema = self.selection, self.kept_schema
        wanted = [{pick.name: pa.float64() for pick in selection.numbers}]
        wanted.append({column.name: column.type for column in schema or ()})
        n_rows, stored = self._by_arrow(block, wanted) or self._by_cell(block, line, wanted)
        for columns, types in zip(stored, wanted, strict=True):
            for key in types.keys() - columns.keys():
                columns[key] = pa.repeat(self.file.keys[key], n_rows).cast(types[key])
        numbers, kept = stored
        values = {name: column.to_numpy(zero_copy_only=False) for name, column in numbers.items()}
        for start in range(0, n_rows, block_rows):
            rows = slice(start, min(start + block_rows, n_rows))

            def read(pick: Pick, rows: slice = rows) -> NDArray[Any]:
                return blank_marks(values[pick.name][rows, None], selection.nodata)

            table = None if schema is None else pa.table(kept, schema=schema)[rows]
            yield make_block(selection, rows.stop - start, read, table)

    def _by_arrow(self, block: str, wanted: list[dict[str, Any]]) -> tuple[int, list[Columns]] | None:
        delimiter = self.dialect.delimiter
        if delimiter == SPACES:
            if '"' in block:
                return None
            block = "\n".join([" ".join(line.split()) for line in block.split("\n")])
        # Arrow would take a blank row for missing values, and a quote after a space for text.
        sign, lines = re.escape(delimiter), "\n" + block
        if re.search(rf'\n(?:[^\S\n]|[{sign}"])++\n', lines) or (
            ' "' in block and re.search(rf'[{sign}\n] +"', lines)
        ):
            return None
        doubtful = "\ufffd" in block or (self.dialect.encoding == LEGACY and not block.isascii())
        if doubtful and not self.dialect.encoding_given and _TEXT in wanted[-1].values():
            return None
        data, n_rows, results = pa.py_buffer(block.encode()), None, []
        for types in wanted:
            stored = {str(self.positions[name]): name for name in types if name in self.positions}
            columns: Columns = {}
            if stored:
                try:
                    table = self._arrow_table(data, {at: types[name] for at, name in stored.items()})
                except pa.ArrowInvalid:
                    return None
                n_rows, columns = len(table), {name: _trimmed(table[at]) for at, name in stored.items()}
            results.append(columns)
        return None if n_rows is None else (n_rows, results)

    def _arrow_table(self, data: pa.Buffer, types: Types) -> pa.Table:
        names = list(map(str, range(self.dialect.width)))
        return csv.read_csv(
            data,
            csv.ReadOptions(column_names=names, use_threads=False, block_size=data.size + 1),
            csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=sorted(MISSING),
                decimal_point=self.dialect.notation.decimal,
            ),
        )

    def _by_cell(self, block: str, line: int, wanted: list[dict[str, Any]]) -> tuple[int, list[Columns]]:
        width = self.dialect.width
        rows = [Record(line + at, cells) for at, cells in records(block, self.dialect.delimiter)]
        fewest = max([self.dialect.fewest_cells, *(at + 1 for at in self.positions.values())])
        for at, cells in rows:
            if len(cells) < fewest or any(cells[width:]):
                raise InputError(
                    f"{self._where(at)} has {len(cells)} cell(s) where the table has {width}: "
                    f"{self.dialect.delimiter.join(cells)!r:.80}. Repair or remove that line, or say how the "
                    "file is written with delimiter= (--delimiter) and header= (--header)."
                )
        return len(rows), [
            {
                name: pa.array([self._value(row, name, kind) for row in rows], kind)
                for name, kind in types.items()
                if name in self.positions
            }
            for types in wanted
        ]

    def _value(self, row: Record, name: str, kind: pa.DataType) -> Any:
        cell = row.cells[self.positions[name]]
        if kind.id == _TEXT.id:
            guessed = self.dialect.encoding == LEGACY and not cell.isascii()
            if (guessed or "\ufffd" in cell) and not self.dialect.encoding_given:
                raise self._bad_cell(
                    row, name, "UTF-8", "To keep it, give encoding= (--encoding), such as cp1252."
                )
            return cell or None
        if cell in MISSING:
            return None
        if kind.id == _WHOLE.id:
            if re.fullmatch(r"[-+]?[0-9]{1,19}", cell) and abs(int(cell)) < 1 << 63:
                return int(cell)
            raise self._bad_cell(
                row, name, "a whole number like those above", "Repair it, or do not keep it."
            )
        if (value := self.dialect.notation.parse(cell)) is not None:
            return value
        advice = "Repair it, or leave the column out with exclude= (--exclude)."
        if POINT.parse(cell) is not None or COMMA.parse(cell) is not None:
            advice = f"Its decimal mark is not {self.dialect.notation.decimal!r}; see decimal= (--decimal)."
        elif not self.start and row.line < self.dialect.n_lines_above + _NEAR_THE_TOP:
            advice += f" If that line holds the names, say header={row.line + 1} (--header {row.line + 1})."
        raise self._bad_cell(row, name, "a number", advice)

    def _bad_cell(self, row: Record, name: str, expected: str, advice: str) -> InputError:
        return InputError(
            f"column {name!r} holds {row.cells[self.positions[name]]!r:.60} in {self._where(row.line)}, "
            f"which is not {expected}. {advice}"
        )

    def _where(self, line: int) -> str:
        """Only a message needs the number of lines before this part, so only then are they counted."""
        with open_bytes(self.file.location) as (stream, _):
            text = as_text(stream, self.dialect.encoding, self.start)
            while lines := text.read(_BLOCK_CHARS):
                line += lines.count("\n")
        return f"line {line + 1:,} of {self.name}"


def _trimmed(column: pa.ChunkedArray) -> Any:
    if column.type != _TEXT:
        return column
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)
