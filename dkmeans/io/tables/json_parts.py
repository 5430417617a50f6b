"""Streams the rows of JSON Lines.

Arrow parses a few megabytes at a time. Lines that it refuses are parsed by Python, which can name the one
at fault. Both give the float64 nearest to the digits.
"""

from __future__ import annotations

import codecs
import io
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import pyarrow as pa
from pyarrow.json import ParseOptions, ReadOptions, read_json

from dkmeans.errors import InputError
from dkmeans.io.columns import Selection
from dkmeans.io.csv.text import COMPRESSION_RATIO, LONGEST_RECORD, open_bytes, reading_unchanged
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.tables.folders import TableFile, file_block, file_column

_BLOCK_BYTES = 1 << 21
_PARSING_FACTOR = 16
_ADVICE = "Each line must hold one row. Repair it or, if the file is one JSON document, load it with pandas."
_NO_OBJECT = re.compile(rb"\n[^{]")


@dataclass(frozen=True)
class JsonPart:
    """A part of a file of JSON Lines: the lines that begin in a range of its bytes."""

    file: TableFile
    start: int  # its rows are the lines that begin from this byte on, and before `stop`
    stop: int
    file_bytes: int
    compressed: bool
    types: Mapping[str, pa.DataType]  # of the wanted columns
    sampled: Mapping[str, pa.DataType]  # of all columns in the file's first lines
    known: frozenset[str] | None  # if the features were not chosen: no other column may hold numbers
    selection: Selection
    kept_schema: pa.Schema | None
    n_rows = None

    @property
    def name(self) -> str:
        return self.file.location.name

    @property
    def n_bytes(self) -> int:
        return (self.stop - self.start) * (COMPRESSION_RATIO if self.compressed else 1)

    @property
    def _bytes(self) -> range:
        """Those that are read for certain. The one before tells whether a line begins at `start`."""
        return range(max(0, self.start - 1), self.stop)

    def spans(self, plan: ReadPlan) -> list[Span]:
        return [Span(self.file.location, self._bytes)]

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        location, stop = self.file.location, None if self.compressed else self.stop
        n_bytes = max(1, min(_BLOCK_BYTES, plan.buffer_bytes // _PARSING_FACTOR))
        with reading_unchanged(location, self.file_bytes, self._bytes, plan) as stream:
            for offset, lines in blocks_of_lines(location, stream, self.start, stop, n_bytes):
                plan.check_cancelled()
                n_rows, columns = self._by_arrow(lines) or self._by_line(offset, lines)
                for first in range(0, n_rows, plan.block_rows):
                    rows = range(first, min(first + plan.block_rows, n_rows))

                    def where(row: int, rows: range = rows, at: int = offset, lines: bytes = lines) -> str:
                        return _place(location, at, list(objects_in(location, at, lines))[rows[row]][0])

                    yield file_block(self.file, self.selection, self.kept_schema, columns, rows, where)

    def _by_arrow(self, lines: bytes) -> tuple[int, dict[str, Any]] | None:
        if _NO_OBJECT.search(b"\n" + lines) or not lines:
            return None
        # Arrow takes no true for a number, and fails on a new column if told to.
        types = {**(self.sampled if self.known else {}), **self.types}
        types |= {name: kind for name, kind in self.sampled.items() if name in types and kind == pa.bool_()}
        parsing = ParseOptions(pa.schema(types), False, "error" if self.known else "ignore")
        with suppress(pa.ArrowException):
            table = read_json(pa.py_buffer(lines), ReadOptions(False, len(lines) + 1), parsing)
            if len(table) == lines.count(b"\n", 0, -1) + 1:
                return len(table), {name: table[name] for name in self.types}
        return None

    def _by_line(self, offset: int, lines: bytes) -> tuple[int, dict[str, Any]]:
        rows = list(objects_in(self.file.location, offset, lines))
        if row_filter := self.selection.filter:  # a row that fails is emptied, as it may hold anything
            types = {p.name: self.types[p.name] for p in self.selection.tested if p.name in self.types}
            column = partial(
                file_column, self.file, self._columns(offset, rows, types, None), range(len(rows))
            )
            mask = row_filter.passing(column, lambda at: _place(self.file.location, offset, rows[at][0]))
            rows = [(line, row if passes else {}) for (line, row), passes in zip(rows, mask, strict=True)]
        return len(rows), self._columns(offset, rows, self.types, self.known)

    def _columns(
        self, offset: int, rows: list[Any], types: Mapping[str, pa.DataType], known: frozenset[str] | None
    ) -> dict[str, Any]:
        location = self.file.location
        columns: dict[str, list[Any]] = {name: [] for name in types}
        for line, row in rows:
            for name in row.keys() - known if known else ():
                if _has_numbers(row[name]):
                    raise InputError(
                        f"column {name!r} has its first value in {_place(location, offset, line)}, too "
                        "late to be found unasked. Name the features with columns= (--columns)."
                    )
            for name, kind in types.items():
                try:
                    columns[name].append(_fitted(row.get(name), kind))
                except (TypeError, OverflowError, ValueError):
                    raise InputError(
                        f"column {name!r} holds {row[name]!r:.60} in {_place(location, offset, line)}, but "
                        f"{_in_words(kind)} in its first lines. Repair it, or leave the column out."
                    ) from None
        return {name: pa.array(values, types[name]) for name, values in columns.items()}


def blocks_of_lines(
    location: Location, stream: IO[bytes], start: int, stop: int | None, n_bytes: int
) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that begin from `start` to `stop`, about `n_bytes` at a time, as (offset, lines)."""
    if start:
        stream.seek(start - 1)
    lines = io.BufferedReader(stream) if isinstance(stream, pa.NativeFile) else stream
    offset = start and start - 1 + len(lines.readline(LONGEST_RECORD))
    while stop is None or offset < stop:
        if not (block := lines.read(n_bytes if stop is None else min(n_bytes, stop - offset))):
            return
        rest = b"" if block.endswith(b"\n") else lines.readline(LONGEST_RECORD)
        if len(rest) == LONGEST_RECORD:
            place = _place(location, offset, block.count(b"\n"))
            raise InputError(f"{place} has more than {LONGEST_RECORD:,} bytes. {_ADVICE}")
        yield offset, (block + rest).removeprefix(codecs.BOM_UTF8)
        offset += len(block) + len(rest)


def objects_in(location: Location, offset: int, lines: bytes) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the object on each line, after the line's number among these. A blank line is no row."""
    for number, line in enumerate(lines.split(b"\n")):
        if not line.strip():
            continue
        try:
            row = json.loads(line.decode())
        except (ValueError, RecursionError) as error:
            if isinstance(error, UnicodeError) or b"\0" in line:
                raise InputError(
                    f"{_place(location, offset, number)} is not UTF-8. Convert the file."
                ) from None
            row = None
        if not isinstance(row, dict):
            place = _place(location, offset, number)
            raise InputError(f"{place} is not one whole JSON object: {line.decode()!r:.60}. {_ADVICE}")
        yield number, row


def _place(location: Location, offset: int, line: int) -> str:
    """Name a line after an offset for a message, by its number in the file.

    Only a message needs the number of lines before an offset, so only then are they counted.
    """
    with open_bytes(location) as (stream, _):
        while offset and (block := stream.read(min(offset, _BLOCK_BYTES))):
            line, offset = line + block.count(b"\n"), offset - len(block)
    return f"line {line + 1:,} of {location.name}"


def _has_numbers(value: Any) -> bool:
    return any(isinstance(each, int | float) for each in (value if isinstance(value, list) else [value]))


def _fitted(value: Any, kind: pa.DataType) -> Any:
    """Return the value as Arrow's type takes it. Raises if it would change."""
    if value is None:
        return None
    if kind == pa.float64() and isinstance(value, int | float):
        return float(value)
    if kind == pa.list_(pa.float64()) and isinstance(value, list):
        return value if set(map(type, value)) == {float} else [_fitted(v, kind.value_type) for v in value]
    if _without_nulls(pa.scalar(value, kind).as_py()) != _without_nulls(value):
        raise ValueError
    return value


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _in_words(kind: pa.DataType) -> str:
    words = {pa.float64(): "numbers", pa.int64(): "whole numbers", pa.string(): "text"}
    return words.get(kind, "lists of numbers" if kind == pa.list_(pa.float64()) else f"values of type {kind}")
