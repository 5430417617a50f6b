"""Reads and validates sparse matrices: SciPy's objects, and the arrays that SciPy and AnnData store."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr
from dkmeans.errors import InputError
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.reader import is_instance
from dkmeans.io.values import plain_dtype

_ENTRIES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class SparseMatrix:
    """A CSR, CSC or COO matrix, in memory or in a store.

    Entry e lies at `major[e]` along the major axis and at `minor[e]` along the other. The major axis is that
    of the rows if `by_row`, and else that of the columns.

    If `is_compressed`, `major` has instead where each line's entries start. Nothing is trusted.
    """

    name: str
    shape: tuple[int, int]
    by_row: bool
    is_compressed: bool
    major: Any = field(repr=False)  # these three are NumPy arrays or `Stored`
    minor: Any = field(repr=False)
    values: Any = field(repr=False)
    chunk_bytes: int = 0  # of the largest chunk of those
    ndim = 2

    def __post_init__(self) -> None:
        n_major = self.shape[not self.by_row] + 1 if self.is_compressed else self.n_entries
        shapes = self.major.shape, self.minor.shape, self.values.shape
        kinds = {self.major.dtype.kind, self.minor.dtype.kind}
        if shapes != ((n_major,), (self.n_entries,), (self.n_entries,)) or not kinds <= {"i", "u"}:
            raise self._damaged(f"its arrays do not suit each other and its shape {self.shape}")

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def n_entries(self) -> int:
        return math.prod(self.values.shape)

    @property
    def is_csr(self) -> bool:
        """Whether it is compressed by row. Otherwise reading any rows takes a look at all entries."""
        return self.by_row and self.is_compressed

    def transpose(self, _: Any) -> SparseMatrix:
        return replace(self, shape=self.shape[::-1], by_row=not self.by_row)

    def blocks(
        self, rows: range, most_rows: int, most_entries: int, most_sorted: int = sys.maxsize
    ) -> Iterator[Csr]:
        """Yield these rows, in blocks that are within both limits or have one row.

        Unless it is CSR, the rows are sorted out of the matrix up to `most_sorted` entries at a time.
        """
        while rows and not self.is_csr:
            some = self.as_csr(rows[:most_sorted], most_sorted)
            yield from some.blocks(range(n_rows := some.shape[0]), most_rows, most_entries)
            rows = rows[n_rows:]
            del some  # before the next is made
        for first in range(rows.start, rows.stop, most_rows):
            starts = self._starts(first, min(first + most_rows, rows.stop))
            while len(starts) > 1:
                n = max(1, int(starts.searchsorted(starts[0] + most_entries, "right")) - 1)
                own = (slice(int(starts[0]), int(starts[n])),)
                major, minor = (
                    np.repeat(np.arange(n), np.diff(starts[: n + 1])),
                    self._read(self.minor, own, 1),
                )
                values = np.asarray(self.values[own], plain_dtype(self.dtype))
                yield Csr.of_entries(major, minor, values, (n, self.shape[1]))
                starts = starts[n:]

    def as_csr(self, rows: range, most_entries: int = sys.maxsize) -> SparseMatrix:
        """Load these rows as a CSR matrix in memory. Entries at the same position keep their order.

        Where they have over `most_entries`, it holds only the first rows, and at least one.
        """
        n_rows, n_found, row_type = len(rows), 0, np.min_scalar_type(len(rows))
        found = [[np.empty(0, dtype)] for dtype in (row_type, np.int32, self.dtype)]
        for own, down, across in self._positions():
            if (kept := (down >= rows.start) & (down < rows.start + n_rows)).any():
                new = down[kept] - rows.start, across[kept], self.values[own][kept]
                for arrays, each in zip(found, new, strict=True):
                    arrays.append(each.astype(arrays[0].dtype, copy=False))
                n_found += len(new[0])
            if n_found > most_entries and n_rows > 1:
                n_rows, n_found = _drop_last_rows(found, 3 * most_entries // 4)
        down, across, values = (np.concatenate(found.pop(0)) for _ in range(3))  # each frees its pieces
        starts = np.append(0, np.bincount(down, None, n_rows).cumsum())
        order = np.argsort(down, kind="stable")
        del down
        across = across[order]
        return SparseMatrix(self.name, (n_rows, self.shape[1]), True, True, starts, across, values[order])

    def _positions(self) -> Iterator[tuple[tuple[slice], Array, Array]]:
        """Yield all entries, some at a time: their place in the arrays, their rows and their columns."""
        starts = (
            self._starts(0, self.major.shape[0] - 1) if self.is_compressed else np.array([0, self.n_entries])
        )
        for first in range(0, starts[-1], _ENTRIES_AT_ONCE):
            own = (slice(first, stop := min(first + _ENTRIES_AT_ONCE, int(starts[-1]))),)
            minor = self._read(self.minor, own, self.by_row)
            if self.is_compressed:
                low, high = starts.searchsorted([first, stop - 1], "right")
                major = np.repeat(
                    np.arange(low - 1, high), np.diff(starts[low - 1 : high + 1].clip(first, stop))
                )
            else:
                major = self._read(self.major, own, not self.by_row)
            yield (own, major, minor) if self.by_row else (own, minor, major)

    def _starts(self, first: int, stop: int) -> Array:
        starts = self.major[(slice(first, stop + 1),)].astype(np.int64)
        is_last = stop + 1 == self.major.shape[0]
        ends = [0 if first else -starts[0], starts[0], self.n_entries - starts[-1]]
        if min(ends) < 0 or (np.diff(starts) < 0).any() or (is_last and ends[-1]):
            raise self._damaged("its indptr does not rise from 0 to the number of its values")
        return starts

    def _read(self, indices: Any, box: tuple[slice], axis: int) -> Array:
        found = indices[box].astype(np.int64)
        if len(found) and not 0 <= found.min() <= found.max() < self.shape[axis]:
            raise self._damaged(f"it has an index outside its shape {self.shape}")
        return found

    def _damaged(self, why: str) -> InputError:
        return InputError(f"{self.name} is no valid sparse matrix: {why}. Build or store it again.")


def _drop_last_rows(found: list[list[Array]], n_entries: int) -> tuple[int, int]:
    """Keep the first rows that have up to so many entries, or one. Returns their number, and their entries'.

    `found` has the entries' rows, columns and values, each in pieces.
    """
    (down := np.concatenate(found[0])).partition(n_entries)
    n_rows = max(1, int(down[n_entries]))
    for at, kept in enumerate([each < n_rows for each in found[0]]):
        for arrays in found:
            arrays[at] = arrays[at][kept]
    return n_rows, sum(map(len, found[0]))


def is_sparse(array: Any) -> bool:
    """Return whether this is a sparse array of SciPy or of the package `sparse`."""
    return is_instance(array, "scipy.sparse", "spmatrix", "sparray") or is_instance(
        array, "sparse", "SparseArray"
    )


def in_memory(matrix: Any, name: str) -> SparseMatrix:
    """Wrap a `Csr`, or anything that `is_sparse`. The matrix is not changed."""
    if isinstance(matrix, Csr):
        return SparseMatrix(name, matrix.shape, True, True, *matrix.arrays)
    if matrix.ndim != 2 or getattr(matrix, "fill_value", 0) != 0:
        raise InputError(
            f"{name} is sparse with shape {matrix.shape} and fill value {getattr(matrix, 'fill_value', 0)}. "
            "Reshape it to rows and columns, and fill it with 0."
        )
    matrix = matrix.to_scipy_sparse() if hasattr(matrix, "to_scipy_sparse") else matrix
    if matrix.format == "coo":
        return SparseMatrix(name, matrix.shape, True, False, matrix.row, matrix.col, matrix.data)
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    arrays = matrix.indptr, matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
    return SparseMatrix(name, matrix.shape, matrix.format == "csr", True, *arrays)


def in_store(name: str, kind: str, shape: Any, variables: Mapping[str, Variable]) -> SparseMatrix | None:
    """Wrap the stored arrays of a sparse matrix, or return None if its format is not one that is read.

    `kind` begins with SciPy's name of the format.
    """
    if np.shape(shape) != (2,) or np.asarray(shape).dtype.kind not in "iu" or min(shape) < 0:
        return None
    members, sizes = {key: each.data for key, each in variables.items()}, (int(shape[0]), int(shape[1]))
    if (coords := members.get("coords")) and coords.shape[:-1] == (2,):
        for axis, each in enumerate(("row", "col")):
            members[each] = Stored(coords.shape[1:], coords.dtype, _CoordsRow(coords, axis))
    wanted = ("row", "col", "data") if kind[:3] == "coo" else ("indptr", "indices", "data")
    if kind[:3] not in ("csr", "csc", "coo") or not members.keys() >= set(wanted):
        return None
    major, minor, values = (members[each].fetching() for each in wanted)
    chunked = (each for key, each in variables.items() if key in (*wanted, "coords") and each.chunk_starts)
    chunk_bytes = max((each.chunk_bytes for each in chunked), default=0)
    return SparseMatrix(name, sizes, kind[:3] != "csc", kind[:3] != "coo", major, minor, values, chunk_bytes)


@dataclass(frozen=True)
class _CoordsRow:
    """A function that reads one row of a COO matrix's `coords`: its row or its column indices."""

    array: Stored
    at: int

    def __call__(self, box: tuple[slice, ...]) -> Array:
        return self.array[(slice(self.at, self.at + 1), *box)][0]
