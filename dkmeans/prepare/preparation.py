"""The one place where rows are filled, skipped, scaled and normalised."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.errors import InputError
from dkmeans.io.columns import Key
from dkmeans.io.source import RawBlock
from dkmeans.kernels.uncompiled import all_below, normalize, normalized, rescale
from dkmeans.prepare.blocks import UNWEIGHTED, Block

LARGEST = 2.0**500  # sums of such squares still fit a float64
MISSING_ADVICE = (
    "Use missing='skip' (--missing skip) to label those rows -1, or missing='mean' (--missing mean) "
    "to fill them in."
)


@dataclass(frozen=True)
class Preparation:
    """How raw rows become the rows that are clustered.

    A row is filled, then scaled as (x - shift) / divisor, then normalised.
    """

    columns: tuple[str, ...] | None = None
    missing: str = "raise"
    means: Array | None = None  # of the columns as stored; they fill the gaps if `missing` is "mean"
    shift: Array | None = None
    divisor: Array | None = None
    cosine: bool = False
    keys: tuple[Key, ...] | None = None  # by which features are matched, if they have any beside `columns`

    def apply(self, raw: RawBlock, first_row: int | None = None) -> Block:
        """Prepare a raw block. `first_row` is the number of its run's first row, for errors to cite."""
        x, skipped, fill = raw.floats(), None, self.means if self.missing == "mean" else None
        if not is_plain(x):
            incomplete = incomplete_rows(x)
            if self.missing == "raise" and incomplete.any():
                row, column = first_missing(x, incomplete)
                raise InputError(
                    f"{self.name(column)} has a missing value (NaN, null or infinity) in "
                    f"{_where(raw, row, first_row)}.\n{MISSING_ADVICE}"
                )
            self._check_size(x := filled(x, fill))
            if fill is None:
                skipped = incomplete
        if isinstance(x, Csr):
            self._check_size(x := self._scaled_sparse(x, skipped))
        elif self.shift is not None or self.cosine:
            x = self.scaled(x)
            if skipped is not None:
                x[skipped] = 1.0
            self._check_size(frozen(x))
        if not self.cosine:
            return _sorted_out(raw, x, skipped)
        if isinstance(x, Csr):
            x = x.with_values(normalized(x.arrays))
            zero = (np.diff(x.starts) == 0) & (True if skipped is None else ~skipped)
        else:
            zero = normalize(x)
        if zero.any():
            if self.missing == "raise":
                raise InputError(
                    f"{_where(raw, int(zero.argmax()), first_row)} is all zeros"
                    f"{'' if self.shift is None else ' after scaling'}, so it has no direction and counts "
                    f"as missing with the cosine metric.\n{MISSING_ADVICE}"
                )
            if fill is not None and not normalize(mean := self.scaled(fill[None]))[0]:
                x = _with_rows(x, zero, mean)
            else:
                skipped = zero if skipped is None else skipped | zero
        return _sorted_out(raw, x, skipped)

    def scaled(self, x: Array) -> Array:
        """Return a float64 copy in scaled units."""
        if self.shift is None or self.divisor is None:
            return x.astype(np.float64)
        return rescale(frozen(x), self.shift, self.divisor)

    def _scaled_sparse(self, x: Csr, skipped: Array | None) -> Csr:
        """Scale sparse rows. A column may be shifted only if it has no zero."""
        if self.shift is None or self.divisor is None:
            return x
        if skipped is not None:
            x = x.with_values(np.where(skipped[x.rows()], 0, x.values))
        n_rows, columns = len(x) if skipped is None else int((~skipped).sum()), x.columns
        if (fills := (self.shift != 0) & (np.bincount(columns, minlength=x.width) < n_rows)).any():
            raise InputError(
                "the scaling would fill the sparse rows, as it shifts the zeros of "
                f"{self.name(int(fills.argmax()))}. Fit without scale= (--scale): with metric='cosine' "
                "(--metric cosine), or after a scaling that keeps zeros, such as scikit-learn's "
                "MaxAbsScaler. Or make the rows dense first, if they fit in memory."
            )
        with np.errstate(over="ignore", under="ignore"):
            return x.with_values((x.values - self.shift[columns]) / self.divisor[columns])

    def unscaled(self, x: Array) -> Array:
        """Return a copy in the data's own units."""
        return x.copy() if self.shift is None or self.divisor is None else x * self.divisor + self.shift

    def names(self, n_columns: int) -> tuple[str, ...]:
        """Return the columns' names for tables and figures: their own, or else x0, x1 and so on."""
        return self.columns or tuple(f"x{j}" for j in range(n_columns))

    def name(self, column: int) -> str:
        """Name a column for an error message."""
        return f"column {column}" if self.columns is None else f"column {self.columns[column]!r}"

    def _check_size(self, x: Matrix) -> None:
        if not is_plain(x):
            if isinstance(x, Csr):
                np.maximum.at(largest := np.zeros(x.width), x.columns, np.abs(x.values))
            else:
                largest = np.abs(x).max(axis=0)
            raise self.too_large(int(largest.argmax()), float(largest.max()))

    def too_large(self, column: int, value: float) -> InputError:
        """Return the error for a column whose squares would overflow."""
        return InputError(
            f"{self.name(column)} holds values as large as {value:.3g}, so sums of their squares overflow "
            "float64. Divide the column by a constant, or name a value that means missing with nodata= "
            "(--nodata)."
        )


def is_plain(x: Matrix) -> bool:
    """Tell whether no value is missing or too large."""
    return all_below(frozen(x.values[None]) if isinstance(x, Csr) else x, LARGEST)


def incomplete_rows(x: Matrix) -> Array:
    """Return a mask of the rows that have a missing value."""
    if isinstance(x, Csr):
        return np.bincount(x.rows()[~np.isfinite(x.values)], minlength=len(x)) > 0
    return np.asarray(~np.isfinite(x).all(axis=1))


def missing_by_column(x: Matrix) -> Array:
    """Count the missing values of each column."""
    if isinstance(x, Csr):
        return np.bincount(x.columns[~np.isfinite(x.values)], minlength=x.width)
    return (~np.isfinite(x)).sum(axis=0)


def first_missing(x: Matrix, incomplete: Array) -> tuple[int, int]:
    """Return the row and the column of the first missing value, given the mask of incomplete rows."""
    row = int(incomplete.argmax())
    return row, int(missing_by_column(x[row : row + 1]).argmax())


def filled(x: Matrix, fill: Array | None) -> Matrix:
    """Return the rows with each column's `fill` in its gaps, or with zeros there."""
    if isinstance(x, Csr):
        return x.with_values(
            np.where(np.isfinite(x.values), x.values, 0 if fill is None else fill[x.columns])
        )
    return frozen(np.where(np.isfinite(x), x, 0 if fill is None else fill))


def _with_rows(x: Matrix, which: Array, row: Array) -> Matrix:
    """Put `row` in place of the rows that the mask marks. A dense `x` is changed."""
    if isinstance(x, Csr):
        both: Matrix = np.concatenate([x, row])  # type: ignore[arg-type]
        return both.take(np.where(which, len(x), np.arange(len(x))))
    x[which] = row
    return x


def row_name(number: int, part: str) -> str:
    """Name a row, and the part of the source that it lies in, for an error message."""
    return f"row {number:,} ({f'{part}; ' if part else ''}rows count from 0)"


def _where(raw: RawBlock, row: int, first_row: int | None) -> str:
    part, in_part = raw.place(row)
    if first_row is None:
        return f"row {in_part:,} of {part or 'a block'} (rows count from 0)"
    return row_name(first_row + raw.start + row, part)


def _sorted_out(raw: RawBlock, x: Matrix, skipped: Array | None) -> Block:
    """Make the block: drop the skipped rows, and set the idle ones aside."""
    w = raw.weights
    if skipped is None and (w is None or w.all()):
        return Block(frozen(x), UNWEIGHTED if w is None else frozen(w), raw.start, len(x))
    usable = np.ones(len(x), bool) if skipped is None else ~skipped
    if w is None:
        rows = np.flatnonzero(usable)
        return Block(frozen(x[rows]), UNWEIGHTED, raw.start, len(x), rows)
    rows, idle = np.flatnonzero(usable & (w != 0)), np.flatnonzero(usable & (w == 0))
    return Block(frozen(x[rows]), frozen(w[rows]), raw.start, len(x), rows, frozen(x[idle]), idle)
