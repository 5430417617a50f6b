"""Sparse rows, with as much of an array's interface as the layers above the kernels use."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen

VALUE_BYTES = 12  # of a non-zero and its column
_DENSE_VALUES = 1 << 21  # that are made dense at a time


@dataclass(frozen=True, eq=False)
class Csr:
    """Rows in compressed sparse row (CSR) form.

    Row i has the values from `starts[i]` to `starts[i + 1]`. Its columns rise, and no value is zero.

    Kernels rely on that. `numpy.concatenate` joins such rows, and nothing makes them dense unasked.
    """

    starts: Array  # int64, from 0
    columns: Array  # int32
    values: Array  # float64
    width: int

    @staticmethod
    def of(x: Matrix) -> Csr:
        """Return rows in sparse form, as they are if they have it already."""
        if isinstance(x, Csr):
            return x
        rows, columns = np.nonzero(x)
        return Csr.of_entries(rows, columns, x[rows, columns], x.shape)

    @staticmethod
    def of_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> Csr:
        """Build rows from entries in any order.

        Entries of one place add up in their order and type, as in SciPy's `toarray`.
        """
        places = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
        if not (places[1:] > places[:-1]).all():
            order = np.argsort(places, kind="stable")
            is_first = np.diff(places[order], prepend=-1) > 0
            firsts, repeats = order[is_first], order[~is_first]
            sums = values[firsts]
            with np.errstate(all="ignore"):
                np.add.at(sums, is_first.cumsum()[~is_first] - 1, values[repeats])
            rows, columns, values = rows[firsts], columns[firsts], sums
        starts = _starts(np.bincount(rows.astype(np.intp, copy=False), minlength=shape[0]))
        return Csr(starts, columns.astype(np.int32), values, int(shape[1])).with_values(values)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.columns.nbytes + self.values.nbytes

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The starts, columns and values, read-only as kernels take them."""
        return frozen(self.starts), frozen(self.columns), frozen(self.values)

    def rows(self) -> Array:
        """Return the row of each value."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def with_values(self, values: Array) -> Csr:
        """Return rows with other values in the same places. Those that are zero go."""
        values = np.ascontiguousarray(values, np.float64)
        if (kept := values != 0).all():
            return replace(self, values=values)
        return Csr(_starts(kept)[self.starts], self.columns[kept], values[kept], self.width)

    def __getitem__(self, rows: slice | Array) -> Csr:
        """Return a slice of the rows, whose values are not copied, or the rows with these numbers."""
        if not isinstance(rows, slice):
            return self.take(rows)
        first, stop, _ = rows.indices(len(self))
        starts = self.starts[first : max(first, stop) + 1]
        own = slice(starts[0], starts[-1])
        return Csr(starts - starts[0], self.columns[own], self.values[own], self.width)

    def take(self, rows: Array, axis: int = 0) -> Csr:
        """Copy the rows with these numbers. `axis` is always 0."""
        lengths = self.starts[1:][rows] - self.starts[:-1][rows]
        starts = _starts(lengths)
        places = np.repeat(self.starts[:-1][rows] - starts[:-1], lengths) + np.arange(starts[-1])
        return Csr(starts, self.columns[places], self.values[places], self.width)

    def take_columns(self, wanted: Array) -> Csr:
        """Return these distinct columns, in this order."""
        places = np.full(self.width, -1)
        places[wanted] = np.arange(len(wanted))
        kept = (columns := places[self.columns]) >= 0
        return Csr.of_entries(self.rows()[kept], columns[kept], self.values[kept], (len(self), len(wanted)))

    def ranks(self) -> Array:
        """Return each row's place among the distinct rows, in lexicographic order.

        A row is spelt in bytes that sort alike: an earlier column makes it smaller if the value is negative
        and greater if it is positive, and the row's end lies between the two.
        """
        words, bits = np.empty(len(self.values), [("", ">u4"), ("", ">u8")]), self.values.view(np.uint64)
        words["f0"] = np.where(self.values < 0, self.columns, 2**32 - 1 - self.columns.astype(np.int64))
        words["f1"] = np.where(self.values < 0, ~bits, bits)
        text, ends = words.tobytes(), (self.starts * words.itemsize).tolist()
        spelt = [text[start:stop] + b"\x80" for start, stop in pairwise(ends)]
        places = {row: at for at, row in enumerate(sorted(set(spelt)))}
        return np.array([places[row] for row in spelt], np.int64)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("sparse rows are made dense only by `dense`")

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is not np.concatenate or kwargs:
            return NotImplemented
        blocks = list(map(Csr.of, args[0]))
        starts = _starts(np.concatenate([np.diff(x.starts) for x in blocks]))
        columns, values = np.concatenate([x.columns for x in blocks]), [x.values for x in blocks]
        return Csr(starts, columns, np.concatenate(values), self.width)


Matrix = Array | Csr  # rows, dense or sparse


def dense(x: Matrix) -> Array:
    """Return a few rows as an array."""
    if not isinstance(x, Csr):
        return x
    out = np.zeros(x.shape)
    out[x.rows(), x.columns] = x.values
    return out


def known_dense(x: Matrix) -> Array:
    """Return rows that cannot be sparse, as the caller has chosen its path by their kind."""
    assert not isinstance(x, Csr)
    return x


def dense_rows(x: Matrix, wanted: Array | None = None) -> Iterator[tuple[Any, Array]]:
    """Yield a few dense rows at a time with an index that picks them, for a kernel without a sparse form.

    Rows that are not `wanted` may be left out. Dense rows come all at once.
    """
    if not isinstance(x, Csr):
        yield slice(None), x
        return
    rows, size = np.arange(len(x)) if wanted is None else np.flatnonzero(wanted), _DENSE_VALUES // x.width + 1
    for at in range(0, len(rows), size):
        yield rows[at : at + size], frozen(dense(x.take(rows[at : at + size])))


def slices_within(sizes: Array, most: float) -> Iterator[slice]:
    """Cut rows of these sizes into slices that have at most so much in all, or one row."""
    starts, first = _starts(sizes), 0
    while first < len(sizes):
        stop = int(starts.searchsorted(starts[first] + int(most), "right")) - 1
        yield slice(first, first := max(first + 1, stop))


def side_by_side(blocks: Sequence[Csr]) -> Csr:
    """Join the columns of blocks that have the same rows."""
    if len(blocks) == 1:
        return blocks[0]
    firsts = np.cumsum([0, *(x.width for x in blocks)])
    return Csr.of_entries(
        np.concatenate([x.rows() for x in blocks]),
        np.concatenate([x.columns + first for x, first in zip(blocks, firsts, strict=False)]),
        np.concatenate([x.values for x in blocks]),
        (len(blocks[0]), firsts[-1]),
    )


def arrays_of(x: Matrix) -> tuple[Array, ...]:
    """Return the arrays that hold the rows: three if they are sparse, and else one."""
    return x.arrays if isinstance(x, Csr) else (x,)


def _starts(lengths: Array) -> Array:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts
