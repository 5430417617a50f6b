"""Reads classic netCDF, in its versions 1, 2 and 5: a header, then the values uncompressed.

SciPy and the netCDF library take only local files without loading them whole, so the header is read here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.arrays.boxes import Box, shape_of
from dkmeans.io.arrays.npy import contiguous, read_box
from dkmeans.io.arrays.trees import Node, netcdf_node
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.scratch import read_at

T = TypeVar("T")

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))
_SHORT_RECORD_BYTES = 1 << 16  # such records are read whole, as that is quicker than a seek for each
_READ_BYTES = 1 << 20


class _Entry(NamedTuple):
    """What the header says of one variable."""

    dims: list[int]
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    start: int


class _Header:
    """A file's parsed header: its axes, attributes and variables."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        if (version := self._bytes(4)[3]) not in (1, 2, 5):
            raise ValueError(f"netCDF has no version {version}")
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8
        self.n_records = self._number()
        self.dims = list(self._named(self._number).items())  # the axis of the records has the length 0
        self.attributes = self._named(self._value)
        self.entries = self._named(self._entry)

    def _bytes(self, n_bytes: int) -> bytes:
        if self._file.tell() + n_bytes > self._size:
            raise EOFError("its header ends too early")
        return self._file.read(_padded(n_bytes))[:n_bytes]

    def _number(self, n_bytes: int = 0) -> int:
        return int.from_bytes(self._bytes(n_bytes or self._count_bytes), "big")

    def _named(self, read: Callable[[], T]) -> dict[str, T]:
        self._number(4)  # says what kind of list follows
        return {self._bytes(self._number()).decode(): read() for _ in range(self._number())}

    def _dtype(self) -> np.dtype[Any]:
        if (code := self._number(4)) not in _TYPES:
            raise ValueError(f"netCDF has no type {code}")
        return np.dtype(_TYPES[code])

    def _value(self) -> Any:
        dtype = self._dtype()
        data = self._bytes(self._number() * dtype.itemsize)
        if dtype.kind == "S":
            return data.rstrip(b"\0").decode(errors="replace")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return values[0] if len(values) == 1 else values

    def _entry(self) -> _Entry:
        dims = np.frombuffer(self._bytes(self._number() * self._count_bytes), f">u{self._count_bytes}")
        attributes, dtype = self._named(self._value), self._dtype()
        self._number()  # its size, which overflows for a large array
        return _Entry(dims.tolist(), attributes, dtype, self._number(self._offset_bytes))


def contents(location: Location) -> tuple[dict[str, Node], dict[str, dict[str, Any]]]:
    """Return a file's arrays and its attributes, in the form that `open_tree` takes."""
    with reading(location), location.open() as file:
        header = _Header(file, size := location.size())
        axes = {name: [header.dims[i] for i in entry.dims] for name, entry in header.entries.items()}
    sizes = {  # of a whole array, or of its share of one record
        name: math.prod(n or 1 for _, n in axes[name]) * entry.dtype.itemsize
        for name, entry in header.entries.items()
    }
    in_records = {name: sizes[name] for name in axes if axes[name] and not axes[name][0][1]}
    stride = sum(map(_padded, in_records.values()) if len(in_records) > 1 else in_records.values())
    arrays = {}
    for name, (_, attributes, dtype, start) in header.entries.items():
        dims, shape = tuple(dim for dim, _ in axes[name]), tuple(n or header.n_records for _, n in axes[name])
        end = start + sizes[name] + (header.n_records - 1) * stride * (name in in_records)
        if end > size and all(shape):
            raise ReadError(f"{location.name} is truncated: it has {size:,} bytes of {end:,}. Copy it again.")
        if name in in_records:
            place = location, start, stride, shape[1:], dtype
            spans = partial(_spans_of_records, *place) if location.is_fetched else None
            data = Stored(shape, dtype, partial(_read_records, *place), spans)
        else:
            data = contiguous(location, start, shape, dtype)
        variable = Variable(data, dims if len(set(dims)) == len(dims) else None)
        arrays[name] = netcdf_node(variable, attributes, f"{name!r} of {location.name}")
    return arrays, {"": header.attributes}


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % 4


def _read_records(
    location: Location, start: int, stride: int, shape: tuple[int, ...], dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    """Read a box of a record variable, whose slices of this shape alternate with those of other arrays."""
    values = np.empty(shape_of(box), dtype)
    step = _READ_BYTES // stride if stride <= _SHORT_RECORD_BYTES else 1
    one = np.dtype((dtype, shape))
    with reading(location), location.open() as file:
        for first in range(0, len(values), step):
            some, offset = values[first : first + step], start + (box[0].start + first) * stride
            if step == 1:
                some[0] = read_box(file, offset, shape, dtype, False, box[1:])
            else:
                data = read_at(file, offset, np.empty((len(some) - 1) * stride + one.itemsize, np.uint8))
                some[:] = np.ndarray(len(some), one, data, strides=stride)[(slice(None), *box[1:])]
    return values


def _spans_of_records(
    location: Location, start: int, stride: int, shape: tuple[int, ...], dtype: np.dtype[Any], box: Box
) -> Iterator[Span]:
    offsets = range(start + box[0].start * stride, start + box[0].stop * stride, stride)
    if stride <= _SHORT_RECORD_BYTES:
        yield Span(location, range(offsets[0], offsets[-1] + math.prod(shape) * dtype.itemsize))
        return
    for offset in offsets:
        spans = contiguous(location, offset, shape, dtype).spans
        yield from spans(box[1:]) if spans else ()


def with_joined_characters(node: Node) -> Node:
    """Return an array of characters as one of strings, and any other array as it is.

    netCDF stores text as single characters along one more axis.
    """
    data, dims, starts = node.variable.data, node.variable.dims, node.variable.chunk_starts
    if data.dtype != "S1" or not dims or not data.shape[-1]:
        return node
    text = Stored(data.shape[:-1], np.dtype(f"S{data.shape[-1]}"), partial(_read_characters, data))
    attributes = {key: value for key, value in node.attributes.items() if key != "_Encoding"}
    return Node(
        replace(node.variable, data=text, dims=dims[:-1], chunk_starts=starts and starts[:-1]), attributes
    )


def _read_characters(characters: Stored, box: Box) -> NDArray[Any]:
    length = characters.shape[-1]
    return np.ascontiguousarray(characters[(*box, slice(0, length))]).view(f"S{length}")[..., 0]
