"""Exact weighted quantiles of the stored columns, for each group of rows, within the memory limit.

A quantile lies in a range of keys, at first all of them. A pass divides that range into bins, and the least
and greatest key of the quantile's bin are its next range. When those are equal, it is found. The number of
bins follows the memory, and changes only the number of passes: most often two to four.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, dense_rows
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.rows import Rows
from dkmeans.kernels.prepare.histograms import MAGNITUDE, add_to_bins
from dkmeans.passes.prepare.groups import ALL_ROWS, Grouping, counted_groups
from dkmeans.passes.prepare.quantile_search import Quantile, QuantileSearch, least_shifts
from dkmeans.summaries.weight_digits import WeightDigits

SUMMARY_BYTES = 1 << 17  # that a job's `Needs` should ask for; the plan then allows many times as much
_FEWEST_BINS, _MOST_BINS = 64, 4096


MEDIAN = Quantile(Fraction(1, 2))


def quantiles(
    rows: Rows,
    wanted: Sequence[Quantile],
    columns: Sequence[int],
    grouping: Grouping = ALL_ROWS,
    n_groups: int = 1,
) -> Array:
    """Return the two values around each quantile, as (groups, columns, wanted, 2).

    The two differ only if exactly that share of the weight ends with the first, and `midpoint` takes their
    mean. They are NaN where a column has no value, and infinite where the quantile lies among the gaps.
    """
    digits = rows.reduce(FindDigits()) if rows.source.weighted else None
    picked, width = None, rows.source.n_features
    if rows.source.is_sparse:  # only these columns are made dense
        picked, columns, width = np.array(columns), range(len(columns)), len(columns)
    digits = digits or WeightDigits()
    search = QuantileSearch(wanted, columns, n_groups, width, digits)
    bin_bytes, n_rows = 8 * (2 + digits.n_digits), rows.source.n_rows or _MOST_BINS
    room = min(rows.plan.summary_bytes, 64 * rows.plan.needs.largest) // bin_bytes
    while not search.is_done:
        series, low, high = search.ranges(max(1, room // _FEWEST_BINS))
        n_bins = max(_FEWEST_BINS, min(_MOST_BINS, room // len(series), 4 * n_rows))
        firsts = np.searchsorted(series, np.arange(n_groups * width + 1))
        ranges = np.column_stack([low, high, least_shifts(low, high, n_bins)])
        found = rows.reduce(FillBins(grouping, n_groups, digits, firsts, ranges, n_bins, picked))
        search.narrow(found.bins, found.gaps)
    return search.values


def midpoint(pairs: Array) -> Array:
    """Return the mean of each pair that `quantiles` has found. For a median, that is NumPy's."""
    return np.where(pairs[..., 0] == pairs[..., 1], pairs[..., 0], pairs[..., 0] / 2 + pairs[..., 1] / 2)


@dataclass(frozen=True)
class FindDigits:
    """A pass that finds the format which holds all the weights, or None if none is positive."""

    name = "survey"

    def scan(self, run: Run) -> WeightDigits | None:
        found = None
        for raw in run.raw_blocks():
            assert raw.weights is not None
            if len(w := raw.weights[(raw.weights > 0) & (raw.weights < np.inf)]):
                found = WeightDigits.of(w) + (found or WeightDigits.of(w[:1]))
        return found


@dataclass(frozen=True)
class Bins:
    """Histograms, and the weights of the gaps by group and column, as `add_to_bins` fills them."""

    bins: Array
    gaps: Array

    def __add__(self, other: Bins) -> Bins:
        bins = self.bins + other.bins
        np.minimum(self.bins[..., 0], other.bins[..., 0], out=bins[..., 0])
        np.maximum(self.bins[..., 1], other.bins[..., 1], out=bins[..., 1])
        return Bins(bins, self.gaps + other.gaps)


@dataclass(frozen=True)
class FillBins:
    """A pass that fills a histogram for each of some ranges of keys."""

    grouping: Grouping
    n_groups: int
    digits: WeightDigits
    firsts: Array
    ranges: Array
    n_bins: int
    picked: Array | None  # the columns to take, of sparse rows
    name = "survey"

    def scan(self, run: Run) -> Bins:
        n_digits, n_columns = self.digits.n_digits, len(self.firsts[1:]) // self.n_groups
        bins = np.zeros((len(self.ranges), self.n_bins, 2 + n_digits), np.int64)
        bins[..., 0], bins[..., 1] = MAGNITUDE, -MAGNITUDE
        gaps = np.zeros((self.n_groups, n_columns, n_digits), np.int64)
        for raw in run.raw_blocks():
            values = raw.values if self.picked is None else Csr.of(raw.values).take_columns(self.picked)
            groups = counted_groups(self.grouping, raw, run.first_row)
            weights = None if raw.weights is None else np.where(groups < 0, 0.0, raw.weights)
            digits = self.digits.cut(weights, len(values))
            for at, some in dense_rows(values):
                x, own = frozen(np.asarray(some, np.float64)), frozen(groups[at])
                add_to_bins(x, digits[at], own, frozen(self.firsts), frozen(self.ranges), bins, gaps)
        return Bins(bins, gaps)
