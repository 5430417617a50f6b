"""What a `Prepare` does to a row beside scaling it, once a fit has learnt the numbers.

A stored row has its numeric columns, then the days of its dates, and then the number of a level for each
category. All but those last are its *amounts*. A prepared row has the amounts, and then a column a level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr
from dkmeans.io.conversion.levels import MISSING_LEVEL, OTHER_LEVELS
from dkmeans.io.conversion.parts import Conversion
from dkmeans.kernels.prepare import steps as kernels
from dkmeans.kernels.uncompiled import numpy_form_of
from dkmeans.prepare.logarithm import signed_exp, signed_log

LEVEL_FACTOR = math.sqrt(0.5)  # so that rows of two levels are a squared distance of 1 apart


@dataclass(frozen=True)
class Steps:
    """The steps of a preparation that only a `Prepare` asks for."""

    conversion: Conversion
    fill: Array  # by stored column; NaN where a gap is left to the rule `missing`
    logged: Array  # a mask, by amount
    bounds: Array  # (2, amounts): the least and the greatest value, after any log
    factors: Array  # by prepared column: its weight, and for a level that times LEVEL_FACTOR

    @staticmethod
    def none(n_columns: int) -> Steps:
        """Return the steps that leave so many columns as they are."""
        bounds = np.repeat([[-np.inf], [np.inf]], n_columns, axis=1)
        fill, logged = np.full(n_columns, np.nan), np.zeros(n_columns, bool)
        return Steps(Conversion(), fill, logged, bounds, np.ones(n_columns))

    @cached_property
    def starts(self) -> Array:
        """The first prepared column of each category, and the end of the last."""
        return np.cumsum([len(self.logged), *(len(one) + 1 for one in self.conversion.levels.values())])

    @property
    def only_weigh(self) -> bool:
        """Whether nothing is filled, logged, clipped or encoded."""
        is_bounded = np.isfinite(self.bounds).any()
        return bool(
            np.isnan(self.fill).all() and not (self.logged.any() or is_bounded or self.conversion.levels)
        )

    def names(self, amounts: Sequence[str]) -> tuple[str, ...]:
        """Return the names of the prepared columns, given those of the amounts."""
        levels = (
            f"{category}={MISSING_LEVEL if level is None else level}"
            for category, own in self.conversion.levels.items()
            for level in (*own, OTHER_LEVELS)
        )
        return (*amounts, *levels)

    def before_scaling(self) -> Steps:
        """Return the steps that only fill, log and clip, and so keep a row's width."""
        plain, m = Steps.none(len(self.fill)), len(self.logged)
        plain.logged[:m], plain.bounds[:, :m] = self.logged, self.bounds
        return replace(plain, fill=self.fill)

    def filled(self, x: Array | Csr) -> Array | Csr:
        """Return stored rows in which the gaps that these steps fill are filled."""
        if isinstance(x, Csr):
            return x.with_values(np.where(np.isfinite(x.values), x.values, self.fill[x.columns]))
        return frozen(fill_gaps(frozen(np.asarray(x, np.float64)), frozen(self.fill)))

    def applied(self, x: Array, shift: Array | None, divisor: Array | None) -> Array:
        """Return dense stored rows, which have no gaps, as prepared ones."""
        if shift is None or divisor is None:
            shift, divisor = np.zeros(len(self.factors)), np.ones(len(self.factors))
        arrays = x, self.logged, self.bounds, shift, divisor, self.factors
        return transform(*(frozen(np.ascontiguousarray(array)) for array in (*arrays, self.starts)))

    def with_logs(self, points: Array) -> Array:
        """Return a float64 copy of rows that begin with the amounts, in which those to be logged are."""
        out, at = points.astype(np.float64), np.flatnonzero(self.logged)
        out[:, at] = signed_log(out[:, at])
        return out

    def without_logs(self, points: Array) -> Array:
        """Undo `with_logs`."""
        out, at = points.copy(), np.flatnonzero(self.logged)
        out[:, at] = signed_exp(out[:, at])
        return out


@numpy_form_of(kernels.fill_gaps)
def fill_gaps(x: Array, fill: Array) -> Array:
    """Return a copy with each column's `fill` in place of its NaNs and infinities."""
    return np.where(np.isfinite(x), x, fill)


@numpy_form_of(kernels.transform)
def transform(
    x: Array, logged: Array, bounds: Array, shift: Array, divisor: Array, factors: Array, starts: Array
) -> Array:
    """Log, clip, scale and weigh the amounts, and turn each category into a column a level."""
    m, out = len(logged), np.zeros((len(x), len(factors)))
    amounts = x[:, :m].astype(np.float64)
    if logged.any():
        amounts[:, logged] = signed_log(amounts[:, logged])
    amounts = np.where(amounts < bounds[0], bounds[0], amounts)
    out[:, :m] = (np.where(amounts > bounds[1], bounds[1], amounts) - shift[:m]) / divisor[:m] * factors[:m]
    at = starts[:-1] + x[:, m:].astype(np.int64)
    out[np.arange(len(x))[:, None], at] = factors[at]
    return out
