"""Streams the rows of a CSV file.

Arrow parses a block of text at a time. Text that it refuses is parsed cell by cell, which accepts
more spellings and can name the cell at fault. Both give the float64 nearest to the digits.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from dkmeans.errors import InputError
from dkmeans.io.columns import Pick, Selection, for_each_column
from dkmeans.io.csv.kept import converted
from dkmeans.io.csv.likeness import is_placeholder
from dkmeans.io.csv.numbers import COMMA, MISSING, POINT, kind_of
from dkmeans.io.csv.sniffing import TOTAL, Dialect
from dkmeans.io.csv.stray_quotes import check_quotes
from dkmeans.io.csv.tested import as_numerals
from dkmeans.io.csv.text import (
    LONGEST_RECORD,
    SPACES,
    UNDECODED,
    Record,
    UnendingRecordError,
    as_text,
    open_bytes,
    read_block,
    read_lines,
    reading_unchanged,
    records,
    with_line_feeds,
)
from dkmeans.io.csv.word_vectors import with_quoted_words
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.text_numbers import parse_cells
from dkmeans.io.values import make_block, nodata_to_nan

_BLOCK_CHARS = 1 << 19  # which take a fraction of a second even cell by cell, so that Ctrl-C is felt
_MANY_COLUMNS = 256  # beyond which blocks are longer, as each column of a block has a cost of its own
_PARSING_FACTOR = 32  # a cell of two characters takes some sixty bytes as a Python string
_NEAR_THE_TOP = 20
_DIALECT_ADVICE = " Or say how the file is written, with delimiter= (--delimiter) and header= (--header)."


class _Parsed(NamedTuple):
    n_rows: int
    numbers: dict[str, Any]  # each column's, as an array of one or two axes
    texts: dict[str, pa.ChunkedArray]  # of the kept columns
    n_left_out: int = 0  # lines that might be taken for rows
    is_empty_line: NDArray[np.bool_] | None = None  # of each row, if some stand for such lines


@dataclass(frozen=True)
class CsvPart:
    """A part of a CSV file: the records in a range of its bytes."""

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

    def spans(self, plan: ReadPlan) -> list[Span]:
        return [Span(self.file.location, range(self.start, self.stop))]

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        n_chars, n_left_out = _BLOCK_CHARS * (4 if self.dialect.width > _MANY_COLUMNS else 1), 0
        for line, text in self._texts(max(1, min(n_chars, plan.buffer_bytes // _PARSING_FACTOR)), plan):
            plan.check_cancelled()
            self._check_header_not_repeated(text, line)
            self._check_quotes(text, line)
            parsed = self._by_arrow(text) or self._by_cell(text, line)
            n_left_out += parsed.n_left_out
            for block in self._blocks(parsed, plan.block_rows):
                yield replace(block, n_left_out=n_left_out)
                n_left_out = 0

    def _texts(self, n_chars: int, plan: ReadPlan) -> Iterator[tuple[int, str]]:
        """Yield blocks of whole records, each with the number of this part's lines before it."""
        location, dialect, line = self.file.location, self.dialect, 0
        is_last = self.stop == dialect.n_bytes
        with reading_unchanged(location, dialect.n_bytes, range(self.start, self.stop), plan) as stream:
            if self.start:
                stream.seek(self.start)
            limit, newline = (
                None if is_last else self.stop - self.start,
                "" if self.kept_schema or self.selection.filter else None,
            )
            lines = as_text(stream, dialect.encoding, limit, newline)
            while not self.start and line < dialect.n_lines_above and lines.readline(LONGEST_RECORD):
                line += 1

            def next_block() -> str:
                if dialect.has_bare_words:
                    return with_quoted_words(read_lines(lines, n_chars))
                return read_block(lines, n_chars, dialect.delimiter)

            try:
                while text := next_block():
                    at_end = is_last and len(text) < n_chars
                    text = with_line_feeds(text.lstrip("\ufeff"), dialect.delimiter)
                    yield line, text.rstrip("\n") + "\n" if at_end else text
                    line += text.count("\n")
            except UnendingRecordError as error:
                raise InputError(
                    f"the record in {self._where(line + error.args[0])} does not end: a quote is not closed, "
                    f"or it has more than {LONGEST_RECORD:,} characters. Repair that line."
                ) from None

    def _check_header_not_repeated(self, text: str, line: int) -> None:
        """Refuse a repeat of a header of numbers, as in files that were joined end to end.

        Names that are words fail when they are parsed.
        """
        if (names := self.dialect.numbers_as_names) and (at := f"\n{text}".find(f"\n{names}\n")) >= 0:
            where = self._where(line + text.count("\n", 0, at))
            raise InputError(f"{where} repeats the header. Remove that line.")

    def _check_quotes(self, text: str, line: int) -> None:
        dialect = self.dialect
        check_quotes(
            text, dialect.delimiter, dialect.width, dialect.numeric, lambda at: self._where(line + at)
        )

    def _blocks(self, parsed: _Parsed, block_rows: int) -> Iterator[RawBlock]:
        selection, schema, n_rows = self.selection, self.kept_schema, parsed.n_rows
        values = {name: _as_matrix(np.asarray(column)) for name, column in parsed.numbers.items()}
        for name in {pick.name for pick in selection.numbers} - values.keys():
            values[name] = self._key(name, n_rows, pa.float64()).to_numpy(zero_copy_only=False)[:, None]
        kept = (
            None if schema is None else pa.table([self._kept(parsed, each) for each in schema], schema=schema)
        )
        for start in range(0, n_rows, block_rows):
            rows = slice(start, min(start + block_rows, n_rows))

            def read(pick: Pick, rows: slice = rows) -> NDArray[Any]:
                found = values[pick.name][rows]
                return nodata_to_nan(found[:, pick.elements] if pick.elements else found, selection.nodata)

            block = make_block(selection, rows.stop - start, read, None if kept is None else kept[rows])
            is_empty = parsed.is_empty_line
            yield block if is_empty is None else replace(block, is_empty_line=is_empty[rows])

    def _key(self, name: str, n_rows: int, kind: pa.DataType) -> pa.Array:
        return pa.repeat(self.file.keys[name], n_rows).cast(kind, safe=False)

    def _kept(self, parsed: _Parsed, column: pa.Field) -> Any:
        if (cells := parsed.texts.get(column.name)) is None:
            return self._key(column.name, parsed.n_rows, column.type)
        cells = pc.utf8_trim_whitespace(cells) if self.dialect.padded else cells
        return converted(cells, column.type, self.dialect.notation)

    @property
    def _plain(self) -> list[Pick]:
        return [pick for pick in self.selection.numbers if not pick.notation]

    @property
    def _spelt(self) -> list[Pick]:
        """The whole columns of amounts or vectors of which something is to be read."""
        return list(
            {p.name: replace(p, elements=None) for p in self.selection.numbers if p.notation}.values()
        )

    def _stored(self, picks: Iterable[Pick]) -> dict[str, int]:
        return {pick.name: self.positions[pick.name] for pick in picks if pick.name in self.positions}

    def _by_arrow(self, text: str) -> _Parsed | None:
        """Parse a block of text with Arrow, or return None if it must be parsed cell by cell."""
        delimiter = self.dialect.delimiter
        if delimiter == SPACES:
            if '"' in text:
                return None
            text = "\n".join([" ".join(line.split()) for line in text.split("\n")])
        # Arrow would take a blank line for missing values or pass it by, and a quote after a space for text.
        sign, lines = re.escape(delimiter), "\n" + text
        if (
            re.search(rf'\n(?:[^\S\n]|[{sign}"])++\n', lines)
            or (self.dialect.width == 1 and "\n\n" in lines)
            or (' "' in text and re.search(rf'[{sign}\n] +"', lines))
            or ((self.kept_schema or self.selection.filter) and self._is_misdecoded(text))
        ):
            return None
        data = pa.py_buffer(text.encode())
        try:
            numbers = self._arrow_columns(data, self._plain, pa.float64())
            numbers |= self._arrow_columns(data, self._spelt, pa.string())
            texts = self._arrow_columns(data, self.selection.keep.values(), pa.string())
            tested = self._arrow_columns(data, self.selection.tested, pa.string())
        except pa.ArrowInvalid:
            return None
        if not (columns := [*numbers.values(), *texts.values(), *tested.values()]):
            return None
        n_rows = len(columns[0])
        try:
            if self.selection.filter:
                mask = self._passing(tested, n_rows, str)
                numbers, texts = (
                    {name: each[name].filter(mask) for name in each} for each in (numbers, texts)
                )
                n_rows = int(mask.sum())
            numbers |= {p.name: parse_cells(numbers[p.name].to_pylist(), p, str) for p in self._spelt}
        except InputError:  # which is to name its line
            return None
        return _Parsed(n_rows, numbers, texts)

    def _passing(self, tested: Mapping[str, Any], n_rows: int, where: Callable[[int], str]) -> NDArray[Any]:
        """Return which rows pass the filter, given the text of the columns that it tests."""
        row_filter = self.selection.filter
        assert row_filter is not None

        def column(pick: Pick) -> Any:
            if (cells := tested.get(pick.name)) is None:
                return pa.repeat(self.file.keys[pick.name], n_rows)
            if row_filter.is_numeric(pick.name):
                return as_numerals(cells, self.dialect.notation)
            return self._kept(_Parsed(n_rows, {}, {pick.name: cells}), pa.field(pick.name, pa.string()))

        return row_filter.passing(column, where)

    def _arrow_columns(self, data: pa.Buffer, picks: Iterable[Pick], kind: pa.DataType) -> dict[str, Any]:
        if not (stored := {name: str(at) for name, at in self._stored(picks).items()}):
            return {}
        names = list(map(str, range(self.dialect.width)))
        table = csv.read_csv(
            data,
            csv.ReadOptions(column_names=names, use_threads=False, block_size=data.size + 1),
            csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
            csv.ConvertOptions(
                column_types=dict.fromkeys(stored.values(), kind),
                include_columns=list(stored.values()),
                null_values=sorted(MISSING),
                decimal_point=self.dialect.notation.decimal,
            ),
        )
        return dict(zip(stored, table.columns, strict=True))

    def _by_cell(self, text: str, line: int) -> _Parsed:
        rows, n_left_out = self._rows(text, line)
        if self.selection.filter:
            tested = self._cells(rows, self.selection.tested)
            rows = list(
                compress(rows, self._passing(tested, len(rows), lambda at: self._where(rows[at].line)))
            )
        names = self._stored(self._plain)
        columns = for_each_column(names, lambda name: pa.array([self._number(r, name) for r in rows], "f8"))
        numbers = dict(zip(names, columns, strict=True))
        for pick in self._spelt:
            blank = "0" if self.selection.weights and self.selection.weights.name == pick.name else None
            cells = [blank if row.blank else row.cells[self.positions[pick.name]] for row in rows]
            numbers[pick.name] = parse_cells(cells, pick, lambda at: self._where(rows[at].line))
        texts, is_empty = self._cells(rows, self.selection.keep.values()), np.array([r.blank for r in rows])
        return _Parsed(len(rows), numbers, texts, n_left_out, is_empty if is_empty.any() else None)

    def _cells(self, rows: list[Record], picks: Iterable[Pick]) -> dict[str, pa.ChunkedArray]:
        return {
            name: pa.chunked_array([[self._text(row, name) for row in rows]], pa.string())
            for name in self._stored(picks)
        }

    def _rows(self, text: str, line: int) -> tuple[list[Record], int]:
        """Return the rows, and the number of blank lines that other readers might count among them."""
        width, delimiter = self.dialect.width, self.dialect.delimiter
        fewest = max([self.dialect.fewest_cells, *(at + 1 for at in self.positions.values())])
        rows, n_left_out = [], 0
        for record in records(text, delimiter):
            at, cells = line + record.line, record.cells
            if not record.blank:
                if len(cells) < fewest or any(cells[width:]):
                    raise InputError(
                        f"{self._where(at)} has {len(cells)} cell(s) where the table has {width}: "
                        f"{delimiter.join(cells)!r:.80}. Repair or remove that line."
                        + (_DIALECT_ADVICE if self._is_near_the_top(at) else "")
                    )
                rows.append(record._replace(line=at))
            elif len(cells) > 1 and self.selection.empty_rows:
                rows.append(Record(at, [""] * width, [""] * width, blank=True))
            elif len(cells) > 1 or width == 1:  # some writers leave an empty line for a lone column's null
                n_left_out += 1
        return rows, n_left_out

    def _is_misdecoded(self, text: str) -> bool:
        if text.isascii() or self.selection.is_sample:
            return False
        return self.dialect.is_encoding_guessed or UNDECODED in text

    def _text(self, row: Record, name: str) -> str:
        if self._is_misdecoded(cell := row.untrimmed[self.positions[name]]):
            encoding = self.dialect.encoding if self.dialect.encoding_given else "UTF-8"
            advice = "To keep or test it, give the file's encoding= (--encoding), such as cp1252."
            raise self._bad_cell(row, name, f"valid in {encoding}", advice)
        return cell

    def _number(self, row: Record, name: str) -> float | None:
        cell, notation = row.cells[self.positions[name]], self.dialect.notation
        if cell in MISSING:
            weights = self.selection.weights
            return 0.0 if row.blank and weights and weights.name == name else None  # no weight is an error
        if (value := notation.parse(cell)) is not None:
            return value
        raise self._bad_cell(row, name, "a number", self._advice(row, name))

    def _advice(self, row: Record, name: str) -> str:
        """Return the advice for a cell that is no number."""
        cell, notation, line = row.cells[self.positions[name]], self.dialect.notation, row.line + 1
        if cell == name:
            return "That line repeats the header: remove it."
        if fitting := next((each for each in (POINT, COMMA) if each.parse(cell) is not None), None):
            if notation.grouped:
                return (
                    f"The file's decimal mark is {notation.decimal!r}. Write all its numbers with one mark."
                )
            mark = fitting.decimal
            return f"If the file's decimal mark is {mark!r}, say decimal={mark!r} (--decimal {mark})."
        if TOTAL.match(row.cells[0]) and row.line != self.dialect.first_filled_line:
            return "If that line sums up other rows, remove it."
        advice = "Repair it, or leave the column out with exclude= (--exclude)."
        if not self._may_hold_names(row):
            return advice
        if len(set(row.cells)) < len(row.cells):  # which could not serve as names
            return f"{advice} If that line holds units, remove it."
        return f"{advice} If that line holds names or units, say header={line} (--header {line})."

    def _may_hold_names(self, row: Record) -> bool:
        """Return whether a line could be a header.

        Advice to make a line the header must not cost a row.
        """
        cells = [row.cells[at] for at in self._stored(self.selection.numbers).values()]
        kinds, is_first = list(map(kind_of, cells)), row.line == self.dialect.first_filled_line
        words = [c for c, kind in zip(cells, kinds, strict=True) if kind == "word" and not is_placeholder(c)]
        if not words or not self._is_near_the_top(row.line):
            return False
        only_words = kinds.count("word") > 1 and "number" not in kinds
        if self.dialect.named:
            return is_first and only_words
        return only_words or (is_first and not any(map(str.isdigit, "".join(words))))

    def _is_near_the_top(self, line: int) -> bool:
        return not self.start and line < self.dialect.first_filled_line + _NEAR_THE_TOP

    def _bad_cell(self, row: Record, name: str, expected: str, advice: str) -> InputError:
        cell = row.cells[self.positions[name]].replace(UNDECODED, "\ufffd")
        where = self._where(row.line)
        return InputError(f"column {name!r} holds {cell!r:.60} in {where}, which is not {expected}. {advice}")

    def _where(self, line: int) -> str:
        """Name a line of this part for a message, by its number in the file.

        Only a message needs the number of lines before this part, so only then are they counted.
        """
        with open_bytes(self.file.location) as (stream, _):
            text = as_text(stream, self.dialect.encoding, self.start)
            while lines := text.read(_BLOCK_CHARS):
                line += lines.count("\n")
        return f"line {line + 1:,} of {self.name}"


def _as_matrix(values: NDArray[Any]) -> NDArray[Any]:
    return values[:, None] if values.ndim == 1 else values
