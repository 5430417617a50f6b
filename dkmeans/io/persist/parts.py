"""The parts of a persisted data set: those that yield held rows, and those that read the source again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix, dense
from dkmeans.io.checksums import checksum_of, hashes_of
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.persist.store import HeldBlock
from dkmeans.io.source import Part, RawBlock, ReadPlan
from dkmeans.io.values import equal_to_nan


@dataclass(frozen=True)
class View:
    """Makes the features and weights that were asked for out of the columns at hand."""

    features: Array | None  # their places among those columns; None for all, as they are
    weights: int | None
    missing: Sequence[tuple[Sequence[float], Array]]  # numbers that mean missing, and a mask of their columns
    dtype: np.dtype[Any]  # as in `Source`
    row_values: float | None

    def apply(self, raw: RawBlock) -> RawBlock:
        values = raw.values
        for numbers, columns in self.missing:
            values = _with_missing(values, numbers, columns)
        weights = None
        if self.weights is not None:
            weights = dense(take_columns(values, np.array([self.weights])))[:, 0].astype(np.float64)
        if self.features is not None:
            values = take_columns(values, self.features)
            values = self._narrowed(dense(values)) if self.row_values is None else values
        return replace(raw, values=values, weights=weights, is_held=raw.is_held and values is raw.values)

    def _narrowed(self, values: Array) -> Array:
        """Give columns back the type that they had to leave to lie beside others."""
        is_rounded = self.dtype.kind in "iu" and self.dtype.itemsize == 8  # and may no longer be in range
        return values if is_rounded or np.can_cast(values.dtype, self.dtype) else values.astype(self.dtype)


@dataclass(frozen=True)
class HeldPart:
    """A part that yields persisted rows. Those in memory are not copied, unless the view must."""

    name: str
    view: View
    empty_rows: bool  # as in `Selection`
    passing: Callable[[Matrix], Array] | None  # tells which rows pass a filter
    blocks: Sequence[HeldBlock]

    @property
    def n_rows(self) -> int | None:
        """None if rows may be left out, so that they are counted and told of as in the source."""
        has_gaps = any(block.n_left_out or block.is_empty_line is not None for block in self.blocks)
        return None if has_gaps or self.passing else sum(len(block.values) for block in self.blocks)

    @property
    def n_bytes(self) -> int:
        return sum(block.values.nbytes for block in self.blocks)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        n_left_out = 0
        for block in self.blocks:
            n_left_out += block.n_left_out
            for rows in _slices(block.values, plan.block_rows, self.view.row_values):
                plan.check_cancelled()
                is_empty = None if block.is_empty_line is None else block.is_empty_line[rows]
                raw = RawBlock(block.values[rows], is_empty_line=is_empty, is_held=block.is_in_memory)
                if is_empty is not None and not self.empty_rows:
                    raw, n_left_out = _only(raw, ~is_empty), n_left_out + int(is_empty.sum())
                if self.passing:
                    raw = _only(raw, self.passing(raw.values))
                if len(raw.values):
                    yield self.view.apply(replace(raw, n_left_out=n_left_out))
                    n_left_out = 0


@dataclass(frozen=True)
class RereadPart(PartWrapper):
    """A part that reads the persisted columns again, before any others, and gives each block its checksum."""

    view: View
    n_persisted: int  # columns
    is_ordered: bool
    widening: float  # how many times as much a row takes as it is read than as it is yielded
    part: Part

    @property
    def n_rows(self) -> int | None:
        return self.part.n_rows

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for raw in self.part.read(replace(plan, block_rows=max(1, int(plan.block_rows / self.widening)))):
            persisted = raw.values
            if persisted.shape[1] > self.n_persisted:
                persisted = take_columns(persisted, np.arange(self.n_persisted))
            checksum = checksum_of(hashes_of(RawBlock(persisted)), self.is_ordered)
            yield self.view.apply(replace(raw, checksum=checksum))


def take_columns(values: Matrix, columns: Array) -> Matrix:
    """Copy these columns, in this order."""
    return values.take_columns(columns) if isinstance(values, Csr) else values.take(columns, axis=1)


def _only(raw: RawBlock, mask: Array) -> RawBlock:
    if mask.all():
        return raw
    is_empty = None if raw.is_empty_line is None else raw.is_empty_line[mask]
    return RawBlock(raw.values[np.flatnonzero(mask)], is_empty_line=is_empty)


def _with_missing(values: Matrix, numbers: Sequence[float], columns: Array) -> Matrix:
    """Return the rows with NaN in place of these numbers, in the columns that the mask marks."""
    stored = values.values if isinstance(values, Csr) else values
    if (marked := equal_to_nan(stored, numbers)) is stored:
        return values
    if isinstance(values, Csr):
        return values.with_values(np.where(columns[values.columns], marked, stored))
    return np.where(columns, marked, stored)


def _slices(values: Matrix, most_rows: int, row_values: float | None) -> Iterator[slice]:
    """Cut rows evenly, as a short rest would be copied to join it. Long sparse rows go a few at a time."""
    step, start = -(-len(values) // -(-len(values) // most_rows)), 0
    while start < len(values):
        n_rows = min(step, len(values) - start)
        if isinstance(values, Csr):
            starts = values.starts[start : start + n_rows + 1]
            most_entries = int(most_rows * (row_values or 1))
            n_rows = max(1, int(starts.searchsorted(starts[0] + most_entries, "right")) - 1)
        yield slice(start, start := start + n_rows)
