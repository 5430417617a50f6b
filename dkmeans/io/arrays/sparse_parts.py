"""Cuts a sparse matrix, or a Dask array of sparse chunks, into parts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans import dask_internals
from dkmeans.csr import VALUE_BYTES, Csr, Matrix, dense, side_by_side
from dkmeans.errors import InputError
from dkmeans.io.arrays.kept import kept_column
from dkmeans.io.arrays.parts import Variables, chunk_shape_error
from dkmeans.io.arrays.sparse import SparseMatrix, in_memory, is_sparse
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.reader import Parts, even_ranges, memory_ranges, stored_part_bytes
from dkmeans.io.source import Deferred, Part, RawBlock, ReadPlan
from dkmeans.io.values import make_block, nodata_to_nan

_GUESSED_ROW_VALUES = 128  # of a Dask array, which does not tell
_SORTED_ENTRIES, _MOST_SORTS = (
    1 << 21,
    64,
)  # each sort of a CSC or COO matrix looks at all entries
_SORTING_BYTES = 28  # for an entry
_SORTED_AT_ONCE = 1 << 19  # entries of a matrix in memory that are too few to plan for


def row_values(data: Any) -> float | None:
    """Return how many entries a row has on average, or None if the array is dense."""
    if isinstance(data, SparseMatrix):
        return max(1.0, data.n_entries / max(1, data.shape[0]))
    return min(_GUESSED_ROW_VALUES, data.shape[-1]) if is_sparse(dask_internals.meta_of(data)) else None


@dataclass(frozen=True)
class SparsePart:
    """A part of a sparse matrix.

    The first variable is the matrix. Any others have one value for each row.
    """

    name: str
    variables: Variables
    selection: Selection
    rows: range
    sorting_bytes: int = 0  # that the plan allows, beside its buffer, for sorting a CSC or COO matrix by row

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def n_bytes(self) -> int:
        return int(self.n_rows * VALUE_BYTES * (row_values(self.variables[0].data) or 1))

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        selection, first = self.selection, self.rows.start
        most_entries = int(
            plan.block_rows * (selection.row_values or row_values(self.variables[0].data) or 1)
        )
        most_sorted = max(_SORTED_AT_ONCE, (self.sorting_bytes + plan.buffer_bytes) // _SORTING_BYTES)
        for x in self.variables[0].data.blocks(self.rows, plan.block_rows, most_entries, most_sorted):
            plan.check_cancelled()
            rows, kept = slice(first, first := first + len(x)), None
            if selection.keep:
                import pyarrow as pa

                kept = pa.table({name: self._kept(x, rows, pick) for name, pick in selection.keep.items()})
            yield make_block(selection, len(x), partial(self._read, x, rows, selection.nodata), kept)

    def _read(self, x: Csr, rows: slice, nodata: tuple[float, ...], pick: Pick) -> Matrix:
        variable = self.variables[pick.position]
        if pick.position:
            return variable.coding.decode(variable.data[rows, slice(0, 1)], nodata)
        x = x if pick.elements is None else x.take_columns(np.array(pick.elements))
        if nodata:  # they are compared in the stored type
            is_narrow = variable.dtype.kind == "f"
            x = x.with_values(
                nodata_to_nan(x.values.astype(variable.dtype) if is_narrow else x.values, nodata)
            )
        return x

    def _kept(self, x: Csr, rows: slice, pick: Pick) -> Any:
        variable = self.variables[pick.position]
        if pick.position:
            return kept_column(variable, variable.data[rows, slice(0, 1)][:, 0])
        return dense(self._read(x, rows, (), pick))[:, 0].astype(variable.dtype)


def sparse_parts(name: str, variables: Variables, selection: Selection, n_parts: int) -> Parts:
    """Cut the sparse matrix in `variables[0]` into parts."""
    matrix, sorting_bytes = variables[0].data, 0
    if not isinstance(matrix, SparseMatrix):
        return Parts(_deferred(variables, selection))
    n_rows, n_bytes = matrix.shape[0], VALUE_BYTES * matrix.n_entries + 8 * matrix.shape[0]
    if variables[0].in_memory and not matrix.is_csr and matrix.n_entries <= _SORTED_AT_ONCE:
        variables = {**variables, 0: replace(variables[0], data=(matrix := matrix.as_csr(range(n_rows))))}
    n_sorts = min(max(1, matrix.n_entries // _SORTED_ENTRIES), _MOST_SORTS)
    if variables[0].in_memory:
        ranges = memory_ranges(n_rows, n_bytes, n_parts)
    elif matrix.is_csr:
        ranges = even_ranges(n_rows, round(n_bytes / stored_part_bytes(n_bytes, n_parts)))
    else:
        ranges = even_ranges(n_rows, max(min(n_parts, n_bytes >> 20, _MOST_SORTS), n_sorts))
    if not matrix.is_csr:  # rows that have more than their share of the entries take several sorts
        sorting_bytes = _SORTING_BYTES * matrix.n_entries // max(n_sorts, len(ranges))
    parts = (SparsePart(name, variables, selection, range(*pair), sorting_bytes) for pair in ranges)
    return Parts(tuple(parts), matrix.chunk_bytes + sorting_bytes)


def _deferred(variables: Variables, selection: Selection) -> tuple[Deferred, ...]:
    """Return a part for each row of chunks of a Dask array."""
    from distributed import futures_of

    array, parts = variables[0].data, []
    template = replace(variables[0], data=None)
    for index, chunks in enumerate(array.to_delayed(optimize_graph=not futures_of(array))):
        name, length = f"chunk {index} of the Dask array", array.chunks[0][index]
        n_rows = None if math.isnan(length) else length
        n_bytes = int((1 << 14 if n_rows is None else n_rows) * VALUE_BYTES * (selection.row_values or 1))
        make = partial(_part_of_chunks, template, selection, name, n_rows, array.chunks[1])
        parts.append(Deferred(name, n_rows, n_bytes, make, tuple(chunks)))
    return tuple(parts)


def _part_of_chunks(
    template: Any, selection: Selection, name: str, n_rows: int | None, widths: tuple[int, ...], *chunks: Any
) -> Part:
    n_rows = chunks[0].shape[0] if n_rows is None else n_rows
    if [chunk.shape for chunk in chunks] != [(n_rows, width) for width in widths]:
        raise chunk_shape_error(name, chunks[0].shape)
    if any(map(np.ma.isMaskedArray, chunks)):
        raise InputError(f"{name} is masked, but the array is sparse. Store NaN for what is missing.")
    matrix, *others = (
        in_memory(each if is_sparse(each) else Csr.of(np.asarray(each)), name) for each in chunks
    )
    if others and n_rows:
        whole = (next(each.blocks(range(n_rows), n_rows, each.n_entries)) for each in (matrix, *others))
        matrix = in_memory(side_by_side(list(whole)), name)
    return SparsePart(name, {0: replace(template, data=matrix)}, selection, range(n_rows))
