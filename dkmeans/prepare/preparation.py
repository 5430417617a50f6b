"""The one place where rows are filled, skipped, scaled, encoded and normalised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.errors import InputError
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.columns import Key, Pick
from dkmeans.io.conversion.parts import NO_CONVERSION, Conversion
from dkmeans.io.dataset import Dataset
from dkmeans.io.source import RawBlock
from dkmeans.kernels.uncompiled import all_below, normalize, normalized, rescale
from dkmeans.prepare.blocks import UNWEIGHTED, Block
from dkmeans.prepare.components import Components
from dkmeans.prepare.logarithm import signed_log
from dkmeans.prepare.shown_names import keyed_names
from dkmeans.prepare.steps import Steps

LARGEST = 2.0**500  # sums of such squares still fit a float64
_SLICE_VALUES = 1 << 17  # of wide rows, that stay in the CPU's cache between scaling and projecting
MISSING_ADVICE = (
    "Use missing='skip' (--missing skip) to label those rows -1, or missing='mean' (--missing mean) "
    "to fill them in."
)


@dataclass(frozen=True)
class Preparation:
    """How raw rows become the rows that are clustered.

    A row is filled, then scaled as (x - shift) / divisor, then projected on any `components`, and then
    normalised. Any `steps` log and clip it before the scaling, and encode its categories and weigh its
    columns after. `columns` and `means` are those of a stored row, and `shift` and `divisor` those of a
    scaled one.
    """

    columns: tuple[str, ...] | None = None
    missing: str = "raise"
    means: Array | None = None  # of the columns as stored; they fill the gaps if `missing` is "mean"
    shift: Array | None = None
    divisor: Array | None = None
    cosine: bool = False
    keys: tuple[Key, ...] | None = None  # by which features are matched, if they have any beside `columns`
    steps: Steps | None = None
    components: Components | None = None
    feature_grid: FeatureGrid | None = None  # if the features lie along dimensions

    @property
    def field(self) -> FeatureGrid | None:
        """The features' grid, if it has several dimensions. Then it names and matches them."""
        return self.feature_grid if self.feature_grid and self.feature_grid.is_field else None

    @property
    def conversion(self) -> Conversion:
        """How the source is to read dates and categories."""
        return NO_CONVERSION if self.steps is None else self.steps.conversion

    @property
    def amounts(self) -> tuple[str, ...]:
        """The names of the columns that are no categories, or none if the data has no names."""
        return (self.columns or ())[: None if self.steps is None else len(self.steps.logged)]

    def as_stored(
        self, dataset: Dataset, keep: Sequence[str], weights: str | None = None
    ) -> tuple[Sequence[str], Sequence[Pick]]:
        """Return the kept columns and the features by which an output gets the model's columns as stored."""
        conversion, own = self.conversion, [keep] if isinstance(keep, str) else keep
        selection = conversion.narrowed(dataset)._select(
            conversion.numeric(self.columns), weights, (), self.keys, self.feature_grid
        )
        return [*own, *conversion.names] if conversion.names else keep, selection.features

    def apply(self, raw: RawBlock, first_row: int | None = None) -> Block:
        """Prepare a raw block. `first_row` is the number of its run's first row, for errors to cite."""
        x, skipped, fill = raw.floats(), None, self.means if self.missing == "mean" else None
        if self.steps is not None and not is_plain(x):
            x = self.steps.filled(x)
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
        if self.components is not None:
            x = self._projected(x, self.components)
        elif not isinstance(x, Csr) and (self.shift is not None or self.cosine or self.steps is not None):
            x = self._scaled_dense(x)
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
                stage = (
                    " in its components" if self.components else " after scaling" * (self.shift is not None)
                )
                raise InputError(
                    f"{_where(raw, int(zero.argmax()), first_row)} is all zeros{stage}, so it has no "
                    f"direction and counts as missing with the cosine metric.\n{MISSING_ADVICE}"
                )
            # The mean has no components, and so no direction either.
            if (
                fill is not None
                and not self.components
                and not normalize(mean := self._scaled_dense(fill[None]))[0]
            ):
                x = _with_rows(x, zero, mean)
            else:
                skipped = zero if skipped is None else skipped | zero
        return _sorted_out(raw, x, skipped)

    def scaled(self, x: Array) -> Array:
        """Return a float64 copy of centres in scaled units. It is the inverse of `unscaled`."""
        steps = self.steps
        x = self._rescaled(x) if steps is None else self._rescaled(steps.with_logs(x)) * steps.factors
        return x if self.components is None else self.components.projected(x)

    def in_columns(self, points: Array) -> Array:
        """Return prepared points in the scaled columns, which undoes only a projection."""
        return points if self.components is None else self.components.expanded(points)

    def of_axes(self) -> Preparation:
        """Return the preparation that names the axes of prepared rows, and knows their units."""
        return self if self.components is None else Preparation(self.components.names, cosine=self.cosine)

    def layout(self) -> Preparation:
        """Return the preparation that has the same columns and levels, but leaves every value as it is."""
        if (steps := self.steps) is not None:
            plain, factors = Steps.none(len(steps.logged)), np.ones(len(steps.factors))
            steps = replace(steps, logged=plain.logged, bounds=plain.bounds, factors=factors)
        return Preparation(
            self.columns, means=self.means, keys=self.keys, steps=steps, feature_grid=self.feature_grid
        )

    def without_scaling(self) -> Preparation:
        """Return the preparation that ends before the columns are scaled and weighed."""
        steps = self.steps
        steps = (
            None if steps is None or steps.only_weigh else replace(steps, factors=np.ones(len(steps.factors)))
        )
        return replace(self, shift=None, divisor=None, steps=steps)

    def scaling(self, n_columns: int) -> tuple[Array, Array]:
        """Return what `without_scaling` leaves out, as a shift and then a factor for each column."""
        factors = np.ones(n_columns) if self.steps is None else self.steps.factors
        if self.shift is None or self.divisor is None:
            return np.zeros(n_columns), factors
        with np.errstate(over="ignore"):
            return self.shift, factors / self.divisor

    def with_scaling(self, shift: Array, divisor: Array) -> Preparation:
        """Add the shift and the divisor of each stored column. The columns of levels are not scaled."""
        if self.steps is not None:
            m, padding = len(self.steps.logged), len(self.steps.factors) - len(self.steps.logged)
            shift, divisor = np.append(shift[:m], np.zeros(padding)), np.append(divisor[:m], np.ones(padding))
        return replace(self, shift=shift, divisor=divisor)

    def _rescaled(self, x: Array) -> Array:
        if self.shift is None or self.divisor is None:
            return x.astype(np.float64)
        return rescale(frozen(np.ascontiguousarray(x)), self.shift, self.divisor)

    def _scaled_dense(self, x: Array) -> Array:
        return self._rescaled(x) if self.steps is None else self.steps.applied(x, self.shift, self.divisor)

    def _projected(self, x: Matrix, components: Components) -> Array:
        """Project sparse rows that are scaled already, or scale and project dense ones a few at a time."""
        if isinstance(x, Csr):
            out = components.projected(x)
        else:
            out, size = np.empty((len(x), len(components))), max(16, _SLICE_VALUES // len(components.mean))
            for at in range(0, len(x), size):
                out[at : at + size] = components.projected(self._scaled_dense(x[at : at + size]))
        self.of_axes()._check_size(frozen(out))
        return out

    def _scaled_sparse(self, x: Csr, skipped: Array | None) -> Csr:
        if (steps := self.steps) is None:
            return self._rescaled_sparse(x, skipped)
        x = x.with_values(np.where(steps.logged[x.columns], signed_log(x.values), x.values))
        x = self._rescaled_sparse(x, skipped)
        with np.errstate(over="ignore"):
            return x.with_values(x.values * steps.factors[x.columns])

    def _rescaled_sparse(self, x: Csr, skipped: Array | None) -> Csr:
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
        """Return a copy of centres in the data's own units, in which a level's column holds its share.

        A column of weight 0 has left no trace in them. It gets its mean, and a level 0.
        """
        x = self.in_columns(x)
        if (steps := self.steps) is None:
            return self.on_axes(x)
        out, unused = (
            steps.without_logs(self.on_axes(x)),
            np.flatnonzero(steps.factors[: len(steps.logged)] == 0),
        )
        if self.means is not None:
            out[:, unused] = self.means[unused]
        return out

    def on_axes(self, x: Array) -> Array:
        """Undo the scaling and the weights, but no log. That keeps lines straight, as figures need it."""
        if self.steps is not None:
            x = x / np.where(self.steps.factors > 0, self.steps.factors, np.inf)
        return x.copy() if self.shift is None or self.divisor is None else x * self.divisor + self.shift

    def axes(self) -> tuple[Array, Array] | None:
        """Return the shift and the divisor that `on_axes` undoes, or None if it does nothing."""
        if self.steps is None:
            return None if self.shift is None or self.divisor is None else (self.shift, self.divisor)
        factors = self.steps.factors
        with np.errstate(divide="ignore", over="ignore"):
            divisor = (1.0 if self.divisor is None else self.divisor) / factors
        return np.zeros(len(factors)) if self.shift is None else self.shift, divisor

    def names(self, n_columns: int) -> tuple[str, ...]:
        """Return the prepared columns' names for tables: their own, or else x0, x1 and so on."""
        cells = self.field.names() if self.field else ()
        names = self.columns or (*cells, *(f"x{j}" for j in range(len(cells), n_columns)))
        return names if self.steps is None else self.steps.names(names[: len(self.steps.logged)])

    def labels(self, n_columns: int) -> Sequence[str] | None:
        """Return the names or the keys of the prepared columns, or None if they go by position."""
        if self.keys and len(self.keys) == n_columns and not self.columns:
            return [key if isinstance(key, str) else key[-1] for key in self.keys]
        return self.names(n_columns) if self.columns or self.conversion.names else None

    def shown_names(self, n_columns: int) -> tuple[str, ...]:
        """Return the names that a reader sees: `names`, but with any coordinates in place of positions."""
        own = keyed_names(self.keys, self.feature_grid) if self.keys and not self.field else ()
        return (*own, *self.names(n_columns)[len(own) :])

    def axis_names(self, n_columns: int) -> tuple[str, ...]:
        """Return the names of the columns of `on_axes`, which tell where a log was taken."""
        logged = set(() if self.steps is None else np.flatnonzero(self.steps.logged).tolist())
        names = self.shown_names(n_columns)
        return tuple(f"log({name})" if j in logged else name for j, name in enumerate(names))

    def name(self, column: int) -> str:
        """Name a column for an error message."""
        if self.field and column < self.field.n_columns:
            return f"cell {self.field.name(column)!r}"
        names = self.names(0) if self.columns else ()
        return f"column {names[column]!r}" if names else f"column {column}"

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
