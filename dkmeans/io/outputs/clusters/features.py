"""Packs a row's features into bytes while rows are sorted, and unpacks them into the output's columns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix
from dkmeans.io.columns import Pick
from dkmeans.io.dataset import Dataset

_ENTRY = np.dtype([("column", np.int32), ("value", np.float64)])
_VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)  # as Spark stores one


@dataclass(frozen=True)
class Features:
    """The layout of the features as columns of the output."""

    schema: pa.Schema
    starts: Sequence[int]  # of each column of the schema, among the features
    dtype: np.dtype[Any]  # holds them all
    width: int

    @staticmethod
    def of(dataset: Dataset, picks: Sequence[Pick], kept: Collection[str]) -> Features:
        """Lay out these features of a data set.

        A whole embedding stays a list, and features without names become one.

        Sparse ones become one vector. What is kept anyway is not written twice.
        """
        reader = dataset._reader
        if dataset._row_values(picks):
            name = picks[0].name if len(picks) == 1 and picks[0].name and not picks[0].elements else ""
            schema = pa.schema({} if name in kept else {name or "features": _VECTOR})
            return Features(schema, [0] * len(schema), _ENTRY, sum(pick.n_columns for pick in picks))
        found: list[tuple[str, pa.DataType, int]] = []
        width = 0
        for pick in picks:
            kind = pa.from_numpy_dtype(_widely_read(dataset._dtype([pick])))
            if pick.width and pick.name and not pick.elements and reader.fields[pick.position].labels is None:
                found.append((pick.name, pa.list_(kind, pick.width), width))
            else:
                found += [(name, kind, width + at) for at, name in enumerate(dataset._catalog.names([pick]))]
            width += pick.n_columns
        dtype = _widely_read(dataset._dtype(picks))
        if reader.named:
            found = [each for each in found if each[0] not in kept]
        else:
            found = [("features", pa.list_(pa.from_numpy_dtype(dtype), width), 0)]
        return Features(pa.schema([each[:2] for each in found]), [each[2] for each in found], dtype, width)

    def packed(self, values: Matrix) -> pa.Array:
        """Return each row's features as one binary value, without any converted columns after them."""
        if isinstance(values, Csr):
            entries = np.rec.fromarrays([values.columns, values.values], _ENTRY).view(np.uint8)
            buffers = [None, pa.py_buffer(values.starts * _ENTRY.itemsize), pa.py_buffer(entries)]
            return pa.Array.from_buffers(pa.large_binary(), len(values), buffers)
        data = pa.py_buffer(np.ascontiguousarray(values[:, : self.width], self.dtype))
        return pa.Array.from_buffers(pa.binary(self.width * self.dtype.itemsize), len(values), [None, data])

    def unpacked(self, packed: pa.Array) -> list[pa.Array]:
        """Return the columns of `schema`, from what `packed` has made."""
        if self.dtype == _ENTRY:
            return [self._vectors(packed)]
        values = np.frombuffer(packed.buffers()[1], self.dtype, (packed.offset + len(packed)) * self.width)
        values, columns = values.reshape(-1, self.width)[packed.offset :], []
        for kind, start in zip(self.schema.types, self.starts, strict=True):
            if pa.types.is_fixed_size_list(kind):
                flat = _arrow(values[:, start : start + kind.list_size], kind.value_type)
                columns.append(pa.FixedSizeListArray.from_arrays(flat, kind.list_size))
            else:
                columns.append(_arrow(values[:, start], kind))
        return columns

    def _vectors(self, packed: pa.Array) -> pa.Array:
        (_, offsets, data), n = packed.buffers(), len(packed)
        ends = np.frombuffer(offsets, np.int64)[packed.offset :][: n + 1]
        entries = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]].view(_ENTRY)
        starts = pa.array((ends - ends[0]) // _ENTRY.itemsize, pa.int32())
        lists = (pa.ListArray.from_arrays(starts, entries[name].copy()) for name in ("column", "value"))
        members = [np.zeros(n, np.int8), np.full(n, self.width, np.int32), *lists]
        return pa.StructArray.from_arrays(members, fields=list(_VECTOR))


def _arrow(values: Array, kind: pa.DataType) -> pa.Array:
    return pa.array(np.ascontiguousarray(values, kind.to_pandas_dtype()).ravel())


def _widely_read(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 in place of float16, which many Parquet readers lack."""
    return np.dtype(np.float32) if dtype == np.float16 else dtype
