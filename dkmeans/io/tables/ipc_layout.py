"""Finds where the record batches of an Arrow file or stream lie, and how many rows each has.

pyarrow tells a batch's length only by decoding it, so these few numbers are taken from the FlatBuffers of the
format's Message.fbs and File.fbs.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

FILE_MAGIC = b"ARROW1"
_DICTIONARY, _RECORD_BATCH = 2, 3
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_OFFSET_BYTES = 1 << 10  # that are looked at for a filled list


class Batch(NamedTuple):
    """The position and size of one record batch."""

    number: int
    offset: int  # in a stream, that of any dictionaries just before it
    first_row: int
    n_rows: int
    n_bytes: int  # as stored
    compressed: bool
    has_dictionaries: bool
    body: int  # where its buffers begin
    buffers: bytes  # of a remote batch, as pairs of int64: the offset and size of each


class _Table(NamedTuple):
    """A FlatBuffers table that begins at `start` in `data`."""

    data: bytes
    start: int

    def unpack(self, code: str, at: int) -> int:
        return struct.unpack_from(f"<{code}", self.data, at)[0]

    def field(self, slot: int) -> int:
        """Return where the field in a slot lies, or 0 if it is absent."""
        slots = self.start - self.unpack("i", self.start)
        offset = self.unpack("H", slots + 4 + 2 * slot) if 4 + 2 * slot < self.unpack("H", slots) else 0
        return offset and self.start + offset

    def number(self, slot: int, code: str) -> int:
        return (at := self.field(slot)) and self.unpack(code, at)

    def pairs(self, slot: int) -> bytes:
        """Return a vector of pairs of int64."""
        if not (at := self.field(slot)):
            return b""
        start = self.follow(at).start
        return self.data[start + 4 : start + 4 + 16 * self.unpack("I", start)]

    def follow(self, at: int) -> _Table:
        return _Table(self.data, at + self.unpack("I", at))


def layout(
    file: IO[bytes], size: int, ahead: Callable[[Iterable[int]], Iterable[int]] | None = None
) -> tuple[bool, list[Batch], bool]:
    """Return whether a file is a stream, its batches, and whether it has the end that its writer gives it.

    For a remote file, `ahead` yields offsets once the headers there are fetched, and buffers are noted too.
    """

    def read(offset: int, n_bytes: int) -> bytes:
        if not 0 <= offset <= offset + n_bytes <= size:
            raise EOFError("it ends too early")
        file.seek(offset)
        return file.read(n_bytes)

    def message_at(offset: int) -> tuple[_Table | None, int]:
        """Return the message at an offset, or None for the end marker, and where the next begins."""
        offset += 4 * (read(offset, 4) == b"\xff" * 4)  # which the first versions did not write
        if not (length := int.from_bytes(read(offset, 4), "little")):
            return None, offset + 4
        message = _Table(read(offset + 4, length), 0).follow(0)
        read(end := offset + 4 + length + message.number(3, "Q"), 0)
        return message, end

    def listed() -> Iterator[int]:
        if read(size - 6, 6) != FILE_MAGIC:
            raise EOFError("it ends too early")
        length = int.from_bytes(read(size - 10, 4), "little")
        footer = _Table(read(size - 10 - length, length), 0).follow(0)
        if at := footer.field(3):
            start = footer.follow(at).start
            yield from (footer.unpack("q", start + 4 + 24 * i) for i in range(footer.unpack("I", start)))

    batches: list[Batch] = []

    def add(message: _Table, start: int, end: int, has_dictionaries: bool) -> None:
        header = message.follow(message.field(2))
        first_row = batches[-1].first_row + batches[-1].n_rows if batches else 0
        n_rows, compressed = header.number(0, "Q"), bool(header.field(3))
        buffers = header.pairs(2) if ahead else b""
        place = len(batches), start, first_row, n_rows, end - start
        batches.append(Batch(*place, compressed, has_dictionaries, end - message.number(3, "Q"), buffers))

    if read(0, 6) == FILE_MAGIC:
        for offset in (ahead or list)(listed()):
            message, end = message_at(offset)
            if message is None:
                raise ValueError("its footer lists a batch that is not there")
            add(message, offset, end, False)
        return False, batches, True
    message, start = message_at(0)  # the schema
    offset = start
    while message is not None and offset < size:
        message, end = message_at(offset)
        if message is not None and (kind := message.number(1, "B")) != _DICTIONARY:
            if kind != _RECORD_BATCH:
                raise ValueError(f"it holds something else than a batch at byte {offset:,}")
            add(message, start, end, offset > start)
            start = end
        offset = end
    if offset < size:
        raise ValueError(f"{size - offset:,} more bytes follow the end of its stream")
    return True, batches, message is None


def ranges_of(batch: Batch, schema: pa.Schema, names: Container[str], is_stream: bool) -> list[range]:
    """Return the bytes that Arrow reads for some columns of a batch. Of a stream's it reads all."""
    buffers = list(struct.iter_unpack("<qq", batch.buffers))
    edges = [0, *accumulate(map(_n_buffers, schema.types))]
    if is_stream or edges[-1] != len(buffers):  # as with views, whose buffers vary in number
        return [range(batch.offset, batch.offset + batch.n_bytes)]
    own = (buffers[edges[at] : edges[at + 1]] for at, name in enumerate(schema.names) if name in names)
    in_body = [range(batch.body + start, batch.body + start + size) for some in own for start, size in some]
    return [range(batch.offset, batch.body), *in_body]


def _n_buffers(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    is_bare = pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind)
    return kind.num_buffers - is_bare + sum(_n_buffers(kind.field(at).type) for at in range(kind.num_fields))


def first_length(file: IO[bytes], batch: Batch, schema: pa.Schema, name: str) -> int | None:
    """Return the length of a column's first filled list in a remote batch, from its offsets alone."""
    at, buffers = schema.names.index(name), list(struct.iter_unpack("<qq", batch.buffers))
    is_large = pa.types.is_large_list(kind := schema.types[at])
    if not (is_large or pa.types.is_list(kind)) or len(buffers) != sum(map(_n_buffers, schema.types)):
        return None
    start, size = buffers[sum(map(_n_buffers, schema.types[:at])) + 1]
    data = b""
    for n_bytes in (min(size, 4 * _OFFSET_BYTES), size):  # a codec may need more before it gives anything
        file.seek(batch.body + start)
        stored = file.read(n_bytes)
        with suppress(OSError):
            data = _beginning_of(stored, batch.compressed)
            break
    lengths = np.diff(np.frombuffer(data, "<i8" if is_large else "<i4")[: batch.n_rows + 1])
    return next(map(int, lengths[lengths > 0]), None)


def _beginning_of(buffer: bytes, compressed: bool) -> bytes:
    """Return the first decoded bytes of a buffer. A compressed one begins with its decoded size, or -1."""
    if not compressed or int.from_bytes(buffer[:8], "little", signed=True) <= 0:
        return buffer[8 * compressed :][:_OFFSET_BYTES]
    codec = "zstd" if buffer.startswith(_ZSTD_MAGIC, 8) else "lz4"
    return pa.CompressedInputStream(pa.BufferReader(buffer[8:]), codec).read(_OFFSET_BYTES)
