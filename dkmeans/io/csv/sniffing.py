"""Decides a CSV file's separator (delimiter), encoding, decimal mark and header from its first lines.

`sniff` takes the steps in order, and raises an error that names the option to give if one is ambiguous. The
separator is the user's `delimiter=`, else that of Excel's `sep=` line, else the one that `_find_delimiter`
scores highest.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.columns import NO_VALUES, Field, check_width
from dkmeans.io.csv.header import Table, detect_numeric_header, find_table, is_numeric
from dkmeans.io.csv.likeness import are_whole_above_fractions
from dkmeans.io.csv.lookalikes import check_no_split_lists, check_not_binary, check_not_markup
from dkmeans.io.csv.numbers import COMMA, MISSING, POINT, Notation, kind_of, split_unit
from dkmeans.io.csv.stray_quotes import check_quotes
from dkmeans.io.csv.text import (
    FALLBACK_ENCODING,
    LONGEST_RECORD,
    SPACES,
    UNDECODED,
    Record,
    as_text,
    filled_records,
    guess_encoding,
    open_bytes,
    open_quote,
    records,
)
from dkmeans.io.csv.word_vectors import as_word_vectors
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.reader import Request
from dkmeans.io.text_numbers import AMOUNTS, is_bracketed_vector, why_text_is_left_out

_SAMPLE_CHARS = 1 << 16
_SAMPLE_LINES = 12  # at least, however long they are
_TRIAL_RECORDS = 200
_DELIMITERS = ("\t", ";", "|", ",")  # the rarer in text and numbers, the earlier
_CUTTABLE = ("utf-8", "utf-8-sig", "ascii", "iso8859-1", FALLBACK_ENCODING)  # byte 10 is always a line feed
_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": SPACES}
_HEADER_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": False}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)  # Excel's
TOTAL = re.compile(r"\W*((grand )?totals?|sum|summe|gesamt|totale|totaal|mean|average)\b", re.I)
_WHOLE = re.compile(r"[-+]?[0-9]+")


class Dialect(NamedTuple):
    """How a file is written: what a part needs to read it."""

    encoding: str
    encoding_given: bool
    delimiter: str
    notation: Notation
    named: bool  # it has a header
    numbers_as_names: str  # the header's line, if it could be read as a row but no row is like it
    n_lines_above: int  # the first row
    first_filled_line: int  # of the first row that is not blank
    width: int
    fewest_cells: int  # a row may lack the empty columns without a name at its end
    padded: bool  # spaces around cells only align them, and are no part of a text
    n_bytes: int  # of the file as stored
    numeric: Sequence[int]  # the positions of the columns of numbers
    has_bare_words: bool  # it holds word vectors, in which a quotation mark is a word or a part of one

    @property
    def is_encoding_guessed(self) -> bool:
        """Whether the file is not UTF-8, and Windows-1252 is merely assumed."""
        return self.encoding == FALLBACK_ENCODING and not self.encoding_given


class Sniffed(NamedTuple):
    """What the beginning of a file tells."""

    dialect: Dialect
    fields: Sequence[Field]
    has_rows: bool
    first_cut: int | None  # the byte from which a part may begin, if the file can be cut at all
    compressed: bool
    notes: tuple[str, ...]
    possible_names: tuple[str, ...]  # the first row, if only the other files can tell that it is none
    n_stated: int | None  # the number of rows that a file of word vectors says it has


def sniff(location: Location, request: Request) -> Sniffed:
    """Work out a file's dialect and columns from its first lines and the user's options."""
    name, header = location.name, _header_option(request.header)
    with reading(location):
        with open_bytes(location) as (stream, compressed):
            head = stream.read(_SAMPLE_CHARS)
        encoding = _encoding(head, request.encoding)
        sample, complete = _sample(location, encoding, _SAMPLE_LINES + int(header or 0))
        n_bytes = location.size()
    sample = sample.replace(UNDECODED, "\ufffd")
    check_not_binary(head, sample, request.encoding, name)
    check_not_markup(sample, name)
    delimiter = _delimiter_option(request.delimiter)
    if declared := _SEP_LINE.match(sample):
        delimiter, sample = delimiter or _delimiter_option(declared[1]), sample[declared.end() - 1 :]
    words = None if header or delimiter not in (None, SPACES) else as_word_vectors(sample)
    delimiter = delimiter or _find_delimiter(words[0] if words else sample, header, request.decimal, name)
    has_sizes, n_stated = False, None
    if words and delimiter == SPACES:
        (sample, n_stated), has_sizes = words, words[1] is not None
        header = False if has_sizes else header
    if not complete and (opened := open_quote(sample, delimiter)) is not None:
        sample = sample[: sample.rfind("\n", 0, opened) + 1] or sample
    found = list(records(sample, delimiter))[bool(declared or has_sizes) :]
    table = find_table([record for record in found if not record.blank], header, name)
    check_width(table.width, name)
    if header is None and not table.doubt:
        table = detect_numeric_header(table)
    columns = [table.column(i) for i in range(table.width)]
    check_no_split_lists(columns, delimiter, name)
    numeric = [is_numeric(cells) or MISSING.issuperset(cells) for cells in columns]
    if has_sizes:  # the words may be numbers, such as those of a graph's nodes
        numeric[0] = False
    positions = tuple(compress(range(table.width), numeric))
    check_quotes(sample, delimiter, table.width, positions, lambda at: f"line {at + 1:,} of {name}")
    if table.header and table.doubt and header is None:
        line = table.header.line + 1
        raise InputError(
            f"cannot tell whether line {line} of {name} is the header or a row: it {table.doubt}. "
            f"Say header={line} (--header {line}) or header=False (--header no)."
        )
    notation = _notation(table, numeric, delimiter, request.decimal, name)
    names = table.names
    notes = [f"in {name}, {note}" for note in table.notes]
    if (
        encoding == FALLBACK_ENCODING
        and request.encoding is None
        and (odd := [n for n in names if not n.isascii()])
    ):
        notes.append(
            f"{name} is not UTF-8, so it is read as Windows-1252, with a column named {odd[0]!r}. "
            "The numbers do not depend on this. Give encoding= (--encoding) to confirm or correct it."
        )
    may_end_in_total = table.rows and not has_sizes
    if may_end_in_total and (
        total := TOTAL.match(_last_line(location, sample if complete else None, encoding))
    ):
        notes.append(
            f"the last line of {name} begins with {total[1]!r}, but is clustered like any other row. "
            "Remove it if it sums up the rows above."
        )
    fields = [
        _field(i, names[i] if table.header else None, columns[i], numeric[i], complete)
        for i in range(table.width)
    ]
    if has_sizes:
        fields[0] = Field("0", None, left_out="")
    fewest = max((i + 1 for i in range(table.width) if names[i] or any(columns[i])), default=0)
    first = table.rows[0].line if table.rows else sample.count("\n")
    dialect = Dialect(
        encoding,
        request.encoding is not None,
        delimiter,
        notation,
        table.header is not None,
        delimiter.join(table.header.untrimmed) if table.header and _has_whole_names(table, numeric) else "",
        _first_line(found, table) if table.rows else first,
        first,
        table.width,
        fewest,
        _is_padded(table, numeric),
        n_bytes,
        positions,
        bool(words) and delimiter == SPACES,
    )
    return Sniffed(
        dialect,
        fields,
        bool(table.rows) or not complete,
        4 * len(sample) if encoding in _CUTTABLE and not compressed else None,
        compressed,
        tuple(notes),
        () if header is not None or table.header or table.notes else _distinct_first_row(table),
        n_stated,
    )


def _distinct_first_row(table: Table) -> tuple[str, ...]:
    rows = [row.cells for row in table.rows]
    is_distinct = rows and len(set(rows[0])) == len(rows[0]) and rows.count(rows[0]) == 1
    return tuple(rows[0]) if is_distinct else ()


def _first_line(found: Sequence[Record], table: Table) -> int:
    """Return the line on which the rows begin.

    The first row may be empty, but an empty line under a title is no row.
    """
    at = found.index(table.header) + 1 if table.header else 0
    is_adjacent = next(record for record in found[at:] if not record.blank) == table.rows[0]
    return (found[at] if is_adjacent else table.rows[0]).line


def _has_whole_names(table: Table, numeric: Sequence[bool]) -> bool:
    names = [name for name in compress(table.names, numeric) if name]
    rows = [list(compress(row, numeric)) for row in table.whole_rows()]
    return len(names) > 2 and are_whole_above_fractions(names, rows)


def _is_padded(table: Table, numeric: Sequence[bool]) -> bool:
    """Return whether spaces around the cells only align them.

    Spaces around numbers, or before all names but the first, can mean nothing else.
    """
    names = table.header.untrimmed[1:] if table.header else []
    cells = (
        pair for row in table.rows[:_TRIAL_RECORDS] for pair in zip(row.untrimmed, numeric, strict=False)
    )
    spaced_names = bool(names) and all(name.startswith(" ") for name in names)
    return spaced_names or any(counts and cell.strip() not in ("", cell) for cell, counts in cells)


def _sample(location: Location, encoding: str, n_lines: int) -> tuple[str, bool]:
    """Return the first lines, and whether they are all."""
    with open_bytes(location) as (stream, _):
        text = as_text(stream, encoding)
        lines: list[str] = []
        length = n_filled = 0
        while (length < _SAMPLE_CHARS or n_filled < n_lines) and length < LONGEST_RECORD:
            if not (line := text.readline(LONGEST_RECORD)):
                return "".join(lines).lstrip("\ufeff").removesuffix("\n") + "\n", True
            lines.append(line)
            length, n_filled = length + len(line), n_filled + (not line.isspace())
        return "".join(lines).lstrip("\ufeff"), False


def _last_line(location: Location, whole_text: str | None, encoding: str) -> str:
    """Return the file's last line, or "" where that would take decompressing the whole file."""
    if whole_text is None:
        with reading(location), open_bytes(location) as (stream, compressed):
            if compressed:
                return ""
            mark = stream.read(4) if encoding in ("utf-16", "utf-32") else b""
            stream.seek(max(0, stream.seek(0, 2) - _SAMPLE_CHARS) // 4 * 4)
            whole_text = (mark + stream.read()).decode(encoding, "replace")
    return whole_text.rstrip(" \t\r\n,;|").replace("\r", "\n").rpartition("\n")[2]


def _encoding(head: bytes, given: str | None) -> str:
    if given is None:
        return guess_encoding(head)
    try:
        "".encode(given)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding= (--encoding) is {given!r}, which is no known text encoding.") from None
    name, guess = codecs.lookup(given).name, guess_encoding(head)
    if name in ("utf-16", "utf-32") and head and not guess.startswith(name):
        raise InputError(f"encoding= (--encoding) is {given!r}, but the file is not. Leave it out.")
    return guess if guess.startswith(name) else name  # the file knows its byte order and mark


def _delimiter_option(given: str | None) -> str | None:
    delimiter = _DELIMITER_NAMES.get(given or "", given)
    if delimiter is None or (len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n\0'):
        return delimiter
    raise InputError(f"delimiter= (--delimiter) must be one ASCII sign, 'tab' or 'space', not {given!r}.")


def _header_option(given: bool | int | str | None) -> bool | int | None:
    if given is None or isinstance(given, bool):
        return given
    word = str(given).lower()
    if word in _HEADER_WORDS:
        return _HEADER_WORDS[word]
    if word.isdecimal() and int(word) > 0:
        return int(word)
    raise InputError(
        f"header= (--header) must be True, False or a line's number counted from 1, not {given!r}."
    )


def _find_delimiter(sample: str, header: bool | int | None, decimal: str | None, name: str) -> str:
    """Choose the separator by parsing the sample with each candidate: tab, semicolon, bar and comma.

    The best one gives numbers under a plain header, or failing that the most digits in numbers. A tie goes to
    one that gives several columns, and then to the earliest. Runs of spaces are tried only if the best gives
    a single column or no number. Lines such as 1,5 under a single name may be one number or two, so they are
    an error unless an option settles it.
    """
    tables: dict[str, Table] = {}
    digits: dict[str, int] = {}

    def score(delimiter: str) -> tuple[bool, bool, int, bool]:
        found = list(islice(filled_records(sample, delimiter), _TRIAL_RECORDS + int(header or 0)))
        tables[delimiter] = table = find_table(found, header, name)
        cells = (cell for row in table.rows if len(row.cells) == table.width for cell in row.cells)
        numbers = (cell for cell in cells if kind_of(cell) == "number" or is_bracketed_vector(cell))
        digits[delimiter] = sum(sum(map(str.isalnum, cell)) for cell in numbers)
        return digits[delimiter] > 0, _has_plain_header(table), digits[delimiter], table.width > 1

    absent = next((each for each in _DELIMITERS if each not in sample), None)  # reads a single column
    best = max((each for each in _DELIMITERS if each in sample or each == absent), key=score)
    if tables[best].width <= 1 or not digits[best]:
        better = max((best, SPACES), key=score)
        best = best if _loses_header(tables[best], tables[SPACES]) else better
    table = tables[best]
    if best == "," and table.width == 2 and absent is not None and digits[absent] >= digits[best]:
        lone = tables[absent].header
        if decimal == "," or (header and lone and "," not in lone.cells[0]):
            return absent
        if decimal is None and lone and "," not in lone.cells[0] and table.rows:
            raise InputError(
                f"cannot tell whether {','.join(table.rows[0].cells)!r} in line {table.rows[0].line + 1} of "
                f"{name} is one number or two. "
                "Say decimal=',' (--decimal ,) or delimiter=',' (--delimiter ,)."
            )
    return best


def _loses_header(table: Table, by_spaces: Table) -> bool:
    """Return whether a table's header fits all its rows, while cutting them at spaces makes a title of it."""
    if not _has_plain_header(table) or _has_plain_header(by_spaces) or not by_spaces.rows:
        return False
    return by_spaces.rows[0].line >= table.rows[0].line and len(table.whole_rows()) == len(table.rows)


def _has_plain_header(table: Table) -> bool:
    """Return whether a header of proper names stands right above the rows.

    A title that happens to hold a comma is none, nor is a row that was divided at the wrong sign.
    """
    if not table.header or not table.rows or table.rows[0].line != table.header.line + 1:
        return False
    names = table.header.cells
    is_badly_split = any(kind_of(name) == "number" or re.search(r"[\t;|]", name) for name in names)
    return len(names) >= max(2, table.width) and not is_badly_split


def _notation(
    table: Table, numeric: Sequence[bool], delimiter: str, given: str | None, name: str
) -> Notation:
    """Decide the decimal mark: the one given, or else the one that more of the unambiguous cells use."""
    if given is not None:
        if given not in (".", ","):
            raise InputError(f"decimal= (--decimal) must be '.' or ',', not {given!r}.")
        return Notation(given, True)
    votes, doubtful = {POINT: 0, COMMA: 0}, None
    for row in table.rows:
        for cell, counts in zip(row.cells, numeric, strict=False):
            if counts and ("." in cell or "," in cell):
                fitting = [each for each in votes if each.parse(cell) is not None]
                if len(fitting) == 1:
                    votes[fitting[0]] += 1
                elif fitting and ("," in cell or delimiter == ";"):
                    doubtful = doubtful or (cell, row.line + 1)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful:
        raise InputError(
            f"cannot tell whether the mark in {doubtful[0]!r}, line {doubtful[1]} of {name}, stands before "
            "decimals or between thousands. Say decimal='.' (--decimal .) or decimal=',' (--decimal ,)."
        )
    return Notation(".", False)


def _are_amounts(cells: Sequence[str]) -> bool:
    """Return whether at least half of the filled cells have a currency or percent sign."""
    filled = [cell for cell in cells[:_TRIAL_RECORDS] if cell not in MISSING and cell != "0"]
    return 2 * sum(bool(split_unit(cell)[1]) for cell in filled) >= max(1, len(filled))


def described(position: int, name: str, cells: Sequence[str]) -> Field:
    """Describe a named column from some of its filled cells."""
    return _field(position, name, cells, is_numeric(cells), complete=False)


def _field(position: int, name: str | None, cells: Sequence[str], numeric: bool, complete: bool) -> Field:
    """Describe one column from its first cells.

    `name` is None in a file without a header.
    """
    left_out = None if numeric else why_text_is_left_out(cells)
    if numeric and _are_amounts(cells):
        left_out = AMOUNTS
    if name and cells and (MISSING - {"nan", "NaN"}).issuperset(cells):
        left_out = NO_VALUES
    if not name and cells and not any(cells):  # a delimiter ends each line, or the sheet has a margin
        left_out = "" if complete else "empty in the first rows"
    elif name == "" and position == 0:
        left_out = "index"
    return Field(
        str(position) if name is None else name or f"Unnamed: {position}",
        np.dtype(np.float64) if numeric else None,
        left_out=left_out,
        integer=numeric and all(map(_WHOLE.fullmatch, cells)),
    )
