"""Reads NumPy's `.npz`: a zip file of `.npy` arrays, compressed or not.

A member can only be inflated, and its checksum computed, from its start. So each process remembers the state
of both at the start of every piece that it has passed, and goes on from the nearest.
"""

from __future__ import annotations

import os
import struct
import zipfile
import zlib
from dataclasses import replace
from functools import lru_cache, partial
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.boxes import Box, consecutive_shape, whole
from dkmeans.io.arrays.npy import check_size, pickled_error, read_box, read_header
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.shards import sharded
from dkmeans.io.arrays.sparse import in_store
from dkmeans.io.arrays.trees import Node, open_tree
from dkmeans.io.arrays.variables import Stored, Variable, regular_starts
from dkmeans.io.columns import Selection
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.reader import Parts, Reader, Request
from dkmeans.io.sharing import sharing
from dkmeans.io.values import sparse_error

_PIECE_BYTES = 1 << 21
_MOST_PIECES = 256  # the inflater's state takes about 100 KB for each
_INPUT_BYTES = 1 << 16


class _Member(NamedTuple):
    """One file within the zip file."""

    location: Location
    name: str
    start: int  # of its bytes in the file
    size: int  # when inflated
    crc: int
    deflated: bool

    @property
    def piece_bytes(self) -> int:
        return max(_PIECE_BYTES, -(-self.size // _MOST_PIECES))


@lru_cache(max(4, os.cpu_count() or 1))
def _states(member: _Member) -> dict[int, tuple[int, Any, int]]:
    """Return this process's table of the points from which inflating a member can resume.

    For each piece that was reached, it has where that begins in the file, the inflater, and the checksum so
    far.
    """
    return {0: (member.start, zlib.decompressobj(-zlib.MAX_WBITS) if member.deflated else None, 0)}


class _MemberFile:
    """A member's inflated bytes, in which one can seek."""

    def __init__(self, member: _Member, file: IO[bytes]) -> None:
        self._member, self._file, self._states = member, file, _states(member)
        self._position, self._number, self._piece = 0, -1, bytearray()

    def seek(self, position: int) -> None:
        self._position = position

    def readinto(self, out: memoryview) -> int:
        wanted, skip = divmod(self._position, self._member.piece_bytes)
        if wanted != self._number:
            for number in range(min(wanted, len(self._states) - 1), wanted + 1):
                self._decode(number)
        found = memoryview(self._piece)[skip : skip + len(out)]
        out[: len(found)] = found
        self._position += len(found)
        return len(found)

    def _decode(self, number: int) -> None:
        member, (offset, inflater, crc) = self._member, self._states[number]
        inflater, rest = inflater and inflater.copy(), member.size - number * member.piece_bytes
        self._number, self._piece, left = number, bytearray(), b""
        self._file.seek(offset)
        while room := min(rest, member.piece_bytes) - len(self._piece):
            given = left or self._file.read(_INPUT_BYTES if inflater else room)
            self._piece += (more := inflater.decompress(given, room) if inflater else given)
            left = inflater.unconsumed_tail if inflater else b""
            if not more and (not given or inflater.eof):
                raise EOFError("it ends too early")
        crc = zlib.crc32(self._piece, crc)
        if rest <= member.piece_bytes and crc != member.crc:
            raise ValueError("its checksum is wrong")
        self._states[number + 1] = (self._file.tell() - len(left), inflater, crc)


def _read(
    member: _Member, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, box: Box
) -> NDArray[Any]:
    what = f"{member.name!r} of {member.location.name}"
    if dtype.hasobject:
        raise pickled_error(what)
    with reading(member.location, what), member.location.open() as file:
        try:
            return read_box(_MemberFile(member, file), offset, shape, dtype, fortran, box)
        except Exception:
            _states.cache_clear()  # they would be wrong for the file once it is repaired
            raise


@sharded
def open_npz(location: Location, paths: tuple[str, ...], request: Request) -> Reader:
    """Open one `.npz` file, as a group of arrays or as SciPy's sparse matrix."""
    with reading(location), location.open() as file, zipfile.ZipFile(file) as archive:
        infos = {
            info.filename.removesuffix(".npy"): info
            for info in archive.infolist()
            if info.filename.endswith(".npy") and not info.filename.startswith("__MACOSX/")
        }
        arrays = {name: Node(_variable(location, file, archive, info), {}) for name, info in infos.items()}
    reader = _reader(location, arrays, paths, request)
    if location.is_fetched:
        chosen = request.variable.split(",") if isinstance(request.variable, str) else request.variable
        spans = [_span(location, info) for name, info in infos.items() if not chosen or name in chosen]
        return cast(Reader, _Remote(reader, spans)) if spans else reader
    return reader


def _span(location: Location, info: zipfile.ZipInfo) -> Span:
    most = 30 + len(info.filename.encode()) + _INPUT_BYTES + info.compress_size  # the header, and a last read
    return Span(location, range(location.size())[info.header_offset : info.header_offset + most])


class _Remote:
    """The `Reader` of a remote file. A member is decoded from its start, so the parts share its bytes."""

    def __init__(self, reader: Reader, spans: list[Span]) -> None:
        self._reader, self._spans = reader, spans

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as unpickling asks
            raise AttributeError(name)
        return getattr(self._reader, name)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        found = self._reader.parts(selection, n_parts)
        return replace(found, parts=sharing(cast(Any, found.parts), self._spans))


def _reader(location: Location, arrays: dict[str, Node], paths: tuple[str, ...], request: Request) -> Reader:
    members = {name: node.variable.data for name, node in arrays.items()}
    if {"format", "shape", "data"} <= members.keys() and {
        "indptr",
        "row",
        "coords",
        "offsets",
    } & members.keys():
        request.refuse(["variable"], "a sparse matrix")  # as scipy.sparse.save_npz writes it
        kind, shape = (members[name][whole(members[name].shape)] for name in ("format", "shape"))
        variables = {name: node.variable for name, node in arrays.items()}
        if (matrix := in_store(location.name, str(kind.astype(str)), shape, variables)) is None:
            raise sparse_error(location.name)
        return open_array(location.name, Variable(matrix), request.feature_dim, paths=paths)
    return open_tree(location.name, arrays, {"": {}}, request, paths)


def _variable(
    location: Location, file: IO[bytes], archive: zipfile.ZipFile, info: zipfile.ZipInfo
) -> Variable:
    name = info.filename.removesuffix(".npy")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            f"{location.name} is not compressed as NumPy does it. Unpack it, and give its files."
        )
    with archive.open(info) as stream:
        offset, shape, dtype, fortran = read_header(stream)
    if not dtype.hasobject:
        check_size(f"{name!r} of {location.name}", info.file_size, offset, shape, dtype)
    file.seek(info.header_offset + 26)  # the lengths of two texts, which end the member's own header
    start = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    member = _Member(location, name, start, info.file_size, info.CRC, bool(info.compress_type))
    # With chunks of about a piece, no order of reading decodes a piece many times.
    order = slice(None, None, -1 if fortran else 1)
    chunks = consecutive_shape(shape[order], member.piece_bytes // max(1, dtype.itemsize))[order]
    data = Stored(shape, dtype, partial(_read, member, offset, shape, dtype, fortran))
    return Variable(data, chunk_starts=regular_starts(shape, chunks))
