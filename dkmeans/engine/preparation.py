"""The one place where rows are filled, skipped, scaled and normalised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.engine.blocks import UNWEIGHTED, Block
from dkmeans.errors import InputError
from dkmeans.io.source import RawBlock
from dkmeans.kernels.rows import all_below, normalize, rescale

LARGEST = 2.0**500  # sums of such squares still fit a float64
MISSING_ADVICE = (
    "Use missing='skip' (--missing skip) to label those rows -1, or missing='mean' (--missing mean) "
    "to fill them in."
)


@dataclass(frozen=True)
class Preparation:
    """A row is filled, then scaled as (x - shift) / divisor, then normalised."""

    columns: tuple[str, ...] | None = None
    missing: str = "raise"
    means: Array | None = None  # of the columns as stored; they fill the gaps if `missing` is "mean"
    shift: Array | None = None
    divisor: Array | None = None
    cosine: bool = False

    def apply(self, raw: RawBlock, first_row: int | None = None) -> Block:
        x, skipped, fill = raw.floats(), None, self.means if self.missing == "mean" else None
        if not all_below(x, LARGEST):
            absent = ~np.isfinite(x)
            if self.missing == "raise" and absent.any():
                row, column = np.argwhere(absent)[0]
                raise InputError(
                    f"{self.name(column)} has a missing value (NaN, null or infinity) in "
                    f"{_where(raw, row, first_row)}.\n{MISSING_ADVICE}"
                )
            x = frozen(np.where(absent, 0 if fill is None else fill, x))
            self._check_size(x)
            if fill is None:
                skipped = np.asarray(absent.any(axis=1))
        if self.shift is not None or self.cosine:
            x = self.scaled(x)
            if skipped is not None:
                x[skipped] = 1.0
            self._check_size(frozen(x))
        if self.cosine and (zero := normalize(x)).any():
            if self.missing == "raise":
                raise InputError(
                    f"{_where(raw, int(zero.argmax()), first_row)} is all zeros"
                    f"{'' if self.shift is None else ' after scaling'}, so it has no direction and counts "
                    f"as missing with the cosine metric.\n{MISSING_ADVICE}"
                )
            if fill is not None and not normalize(mean := self.scaled(fill[None]))[0]:
                x[zero] = mean
            else:
                skipped = zero if skipped is None else skipped | zero
        return _sorted_out(raw, x, skipped)

    def scaled(self, x: Array) -> Array:
        """A float64 copy in scaled units."""
        if self.shift is None or self.divisor is None:
            return x.astype(np.float64)
        return rescale(frozen(x), self.shift, self.divisor)

    def unscaled(self, x: Array) -> Array:
        return x.copy() if self.shift is None or self.divisor is None else x * self.divisor + self.shift

    def names(self, n_columns: int) -> tuple[str, ...]:
        """For tables and figures."""
        return self.columns or tuple(f"x{j}" for j in range(n_columns))

    def name(self, column: int) -> str:
        return f"column {column}" if self.columns is None else f"column {self.columns[column]!r}"

    def _check_size(self, x: Array) -> None:
        if not all_below(x, LARGEST):
            largest = np.abs(x).max(axis=0)
            raise self.too_large(int(largest.argmax()), float(largest.max()))

    def too_large(self, column: int, value: float) -> InputError:
        return InputError(
            f"{self.name(column)} holds values as large as {value:.3g}, so sums of their squares overflow "
            "float64. Divide the column by a constant, or name a value that means missing with nodata= "
            "(--nodata)."
        )


def row_name(number: int, part: str) -> str:
    return f"row {number:,} ({f'{part}; ' if part else ''}rows count from 0)"


def _where(raw: RawBlock, row: int, first_row: int | None) -> str:
    part, in_part = raw.place(row)
    if first_row is None:
        return f"row {in_part:,} of {part or 'a block'} (rows count from 0)"
    return row_name(first_row + raw.start + row, part)


def _sorted_out(raw: RawBlock, x: Array, skipped: Array | None) -> Block:
    w = raw.weights
    if skipped is None and (w is None or w.all()):
        return Block(frozen(x), UNWEIGHTED if w is None else frozen(w), raw.start, len(x))
    usable = np.ones(len(x), bool) if skipped is None else ~skipped
    if w is None:
        rows = np.flatnonzero(usable)
        return Block(frozen(x[rows]), UNWEIGHTED, raw.start, len(x), rows)
    rows, idle = np.flatnonzero(usable & (w != 0)), np.flatnonzero(usable & (w == 0))
    return Block(frozen(x[rows]), frozen(w[rows]), raw.start, len(x), rows, frozen(x[idle]), idle)
