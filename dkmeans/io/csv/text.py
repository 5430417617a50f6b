"""Decompresses and decodes a text file, and splits it into blocks of whole records and into cells."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import IO, Any, NamedTuple

import pyarrow as pa

from dkmeans.errors import changed_error
from dkmeans.io.formats import ARCHIVE, by_members
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.read_ahead import streamed
from dkmeans.io.source import ReadPlan

SPACES = " "  # as a delimiter: any run of spaces and tabs
FALLBACK_ENCODING = "cp1252"
LONGEST_RECORD = 1 << 25
COMPRESSION_RATIO = 3  # a guess, by which tasks are balanced
UNDECODED = "\ufdd0"  # stands for bytes that could not be decoded. Unlike U+FFFD, it is in no real text

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED = r'"(?:[^"]++|"")*+"'


codecs.register_error(__name__, lambda error: (UNDECODED, error.end))  # type: ignore[attr-defined]


class Record(NamedTuple):
    """One line of a CSV file, or several if a quoted cell holds line breaks, split into cells."""

    line: int  # on which it begins, counted from 0 in the text
    cells: list[str]  # unquoted and trimmed
    untrimmed: list[str]
    blank: bool  # nothing but delimiters and spaces


class UnendingRecordError(Exception):
    """A record has a quote that is never closed, or is too long.

    Its argument is the number of lines before the record, in the block that was being read.
    """


@contextmanager
def open_bytes(
    location: Location, opener: AbstractContextManager[IO[bytes]] | None = None
) -> Iterator[tuple[IO[bytes], bool]]:
    """Open a file, giving its decompressed stream and whether it was compressed.

    The content tells, whatever the name.
    """
    with ExitStack() as stack:
        file = stack.enter_context(opener or location.open())
        head = file.read(10)
        file.seek(0)
        stream: Any = file
        if head.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        elif head.startswith(b"BZh") and head[4:] == b"1AY&SY":
            stream = bz2.BZ2File(file)
        elif head.startswith(b"\xfd7zXZ"):
            stream = lzma.LZMAFile(file)  # noqa: SIM115
        elif head.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(file, "zstd")
        elif head.startswith(b"PK\x03\x04"):
            stream = _only_member(stack.enter_context(zipfile.ZipFile(file)), location.name)
        yield stack.enter_context(stream) if stream is not file else file, stream is not file


@contextmanager
def reading_unchanged(location: Location, n_bytes: int, span: range, plan: ReadPlan) -> Iterator[IO[bytes]]:
    """Open a file's decompressed stream, and refuse it unless it still has `n_bytes` bytes as stored.

    `span` are the stored bytes that will be read.
    """
    with reading(location), open_bytes(location, streamed(location, span, plan)) as (stream, _):
        if location.size() != n_bytes:
            raise changed_error(location.name)
        yield stream


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    members = [each for each in archive.namelist() if not each.endswith("/") and "__MACOSX" not in each]
    if len(members) != 1:
        raise (by_members(members) or ARCHIVE).refusal(name)
    return archive.open(members[0])


def guess_encoding(head: bytes) -> str:
    """Guess the encoding from a file's first bytes: by a byte order mark, zero bytes, or valid UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if 4 * head.count(0) > len(head):  # digits and delimiters have one zero byte each
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"


class _Limited(io.RawIOBase):
    """The next so many bytes of a stream, or all of them."""

    def __init__(self, stream: IO[bytes], n_bytes: int | None) -> None:
        self._stream = stream
        self._left = n_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer) if self._left is None else min(len(buffer), self._left))
        buffer[: len(data)] = data
        if self._left is not None:
            self._left -= len(data)
        return len(data)


def as_text(
    stream: IO[bytes], encoding: str, n_bytes: int | None = None, newline: str | None = None
) -> IO[str]:
    """Decode a stream, or its next `n_bytes`, as text.

    Unless `newline` says otherwise, every kind of line ending becomes a line feed.
    """
    return io.TextIOWrapper(
        io.BufferedReader(_Limited(stream, n_bytes), 1 << 16), encoding, __name__, newline
    )


def with_line_feeds(text: str, delimiter: str) -> str:
    """End every record in a line feed. A line break within quotes stays as it is."""
    if "\r" not in text:
        return text
    if '"' not in text:
        return text.replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(rf"\r\n?|((?<![^{_stops(delimiter)}]) *+{_QUOTED})", lambda match: match[1] or "\n", text)


def read_lines(text: IO[str], n_chars: int) -> str:
    """Read about so many characters, up to the end of a line. Return "" at the end of the text."""
    block = text.read(n_chars) + _line(text, 0)
    return block + "\n" if block and not block.endswith("\n") else block


def read_block(text: IO[str], n_chars: int, delimiter: str) -> str:
    """Read about so many characters, up to the end of a record. Return "" at the end of the text."""
    block = read_lines(text, n_chars)
    if (opened := open_quote(block, delimiter)) is None:
        return block
    lines, length, n_before = [block], 0, block.count("\n", 0, opened)
    while (line := _line(text, n_before)) and (length := length + len(line)) < LONGEST_RECORD:
        lines.append(line)
        if open_quote('"' + line, delimiter) is None:
            return "".join(lines).removesuffix("\n") + "\n"
    raise UnendingRecordError(n_before)


def _line(text: IO[str], n_before: int) -> str:
    if len(line := text.readline(LONGEST_RECORD)) == LONGEST_RECORD:
        raise UnendingRecordError(n_before)
    return line


def open_quote(text: str, delimiter: str) -> int | None:
    """Return where a quoted cell begins that the text does not close, or None.

    A quote inside a cell is an ordinary character.
    """
    if '"' not in text:
        return None
    match = _closed(delimiter).match(text)
    return match.end() if match and match.end() < len(text) else None


def records(text: str, delimiter: str) -> Iterator[Record]:
    """Split text into records."""
    pattern, position, line = _cell(delimiter), 0, 0
    while position < len(text):
        start, end = position, text.find("\n", position) % (len(text) + 1)
        plain = text[start:end]
        if '"' not in plain:
            cells, position = plain.split(None if delimiter == SPACES else delimiter), end + 1
            blank = not plain.replace(delimiter, "").strip().strip("\x1a")
        else:
            cells, more = [], True
            while more and (match := pattern.match(text, position)):
                spaces, quoted, rest, ending = match.groups()
                cells.append((quoted[1:-1].replace('""', '"') if quoted else spaces) + rest)
                position, more = match.end(), ending.strip(" \t") != "\n" and match.end(3) < len(text)
            # Writers mark the missing value of a lone column as "", to tell it from a blank line.
            blank = len(cells) > 1 and not "".join(cells).strip()
        yield Record(line, [cell.strip() for cell in cells], cells, blank)
        line += text.count("\n", start, position)


def filled_records(text: str, delimiter: str) -> Iterator[Record]:
    """Split text into records, leaving out the blank ones."""
    return (record for record in records(text, delimiter) if not record.blank)


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. A quote that it does not close is an ordinary character."""
    return next(records(line + "\n", delimiter)).cells


def records_of_several_lines(text: str, delimiter: str) -> Iterator[tuple[int, str]]:
    """Yield the records that have a line break within quotes, each after its place in the text."""
    one_liners, record = _by_lines(delimiter)
    position = 0 if '"' in text else len(text)
    while (start := one_liners.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if not (match := record.match(text, start)):
            return
        yield start, match[0]
        position = match.end()


@cache
def _by_lines(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return patterns for any number of records of one line each, and for one record of any kind."""
    stops = _stops(delimiter)

    def record(quoted: str) -> str:
        cell = rf' *+(?:{quoted}|(?!"))[^{stops}]*+'
        return rf"{cell}(?:(?!\n)[{stops}]{cell})*+\n"

    on_one_line = record(r'"(?:[^"\n]++|"")*+"')
    return re.compile(rf'(?:[^"\n]*+\n|{on_one_line})*+'), re.compile(record(_QUOTED))


def _stops(delimiter: str) -> str:
    return r" \t\r\n" if delimiter == SPACES else re.escape(delimiter) + r"\r\n"


@cache
def _cell(delimiter: str) -> re.Pattern[str]:
    ending = r"[ \t]*\n|[ \t]+" if delimiter == SPACES else rf"{re.escape(delimiter)}|\n"
    return re.compile(rf"( *+)({_QUOTED})?+([^{_stops(delimiter)}]*+)({ending}|\Z)")


@cache
def _closed(delimiter: str) -> re.Pattern[str]:
    stops = _stops(delimiter)
    return re.compile(rf'(?: *+(?:{_QUOTED}|(?!"))[^{stops}]*+(?:[{stops}]|\Z))*+')
