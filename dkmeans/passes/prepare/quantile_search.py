"""Narrows down many quantiles at once, from the histograms that each pass brings."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.prepare.histograms import MAGNITUDE
from dkmeans.summaries.weight_digits import WeightDigits


class Quantile(NamedTuple):
    """The value that has this share of the weight below it."""

    share: Fraction
    gaps: Literal["ignored", "first", "last"] = "ignored"  # whether missing values count, and at which end


class _Targets(NamedTuple):
    """The values that are still sought, sorted by series and keys. Their ranges are equal or disjoint."""

    series: Array  # a group's column, as group * width + column
    low: Array  # the least key that the value may have
    high: Array
    weight: Array  # to reach within that range, as whole numbers of any size. At first it is not known
    place: Array  # in the flat result

    def taken(self, which: Array | slice) -> _Targets:
        return _Targets(*(each[which] for each in self))

    def are_first(self) -> Array:
        """Mark the first of the targets that share a range."""
        return np.append(True, (self.series[1:] != self.series[:-1]) | (self.low[1:] != self.low[:-1]))


class QuantileSearch:
    """The two values around each quantile, as (groups, columns, wanted, 2), while they are sought."""

    def __init__(
        self,
        wanted: Sequence[Quantile],
        columns: Sequence[int],
        n_groups: int,
        width: int,
        digits: WeightDigits,
    ) -> None:
        self._digits, self._wanted = digits, wanted
        self.values = np.full((n_groups, len(columns), len(wanted), 2), np.nan)
        series = np.add.outer(np.arange(n_groups) * width, np.array(columns, np.int64)).repeat(
            2 * len(wanted)
        )
        order, high = np.argsort(series, kind="stable"), np.full(len(series), MAGNITUDE)
        self._open = _Targets(series[order], -high, high, np.zeros(len(series), object), order)

    @property
    def is_done(self) -> bool:
        return not len(self._open.place)

    def ranges(self, most: int) -> tuple[Array, Array, Array]:
        """Return the series, the least key and the greatest key of the first open ranges."""
        first = np.flatnonzero(self._open.are_first())[:most]
        return self._open.series[first], self._open.low[first], self._open.high[first]

    def narrow(self, bins: Array, gaps: Array) -> None:
        """Move the targets of the first ranges on to their bins. Both are as `add_to_bins` fills them."""
        ranges = np.cumsum(self._open.are_first()) - 1
        ranges = ranges[: np.searchsorted(ranges, len(bins))]
        old, others = self._open.taken(slice(len(ranges))), self._open.taken(slice(len(ranges), None))
        sums = np.cumsum(bins[..., 2:], axis=1)

        def up_to(at: Array) -> Array:
            return np.asarray(self._digits.joined(sums[ranges, at]))

        n_bins, weight, is_new = bins.shape[1], old.weight.copy(), old.low == -MAGNITUDE
        total = up_to(np.full(len(ranges), n_bins - 1))
        absent = self._digits.joined(gaps.reshape(-1, gaps.shape[-1])[old.series[is_new]])
        weight[is_new] = self._weights(old.place[is_new], total[is_new].astype(object), absent.astype(object))
        at = np.zeros(len(ranges), np.int64)  # becomes the first bin that reaches the weight
        for bit in reversed(range(n_bins.bit_length())):
            further = np.minimum(at + (1 << bit), n_bins - 1)
            at = np.where(up_to(further - 1) < weight, further, at)
        low, high = bins[ranges, at, 0], bins[ranges, at, 1]
        is_within = (weight > 0) & (weight <= total)
        found = np.where(is_within, (low ^ (low >> 63 & MAGNITUDE)).view(np.float64), np.inf)
        is_open = is_within & (low != high)
        is_found = ~is_open & (total > 0)
        self.values.flat[old.place[is_found]] = np.where(weight > 0, found, -np.inf)[is_found]
        new = _Targets(old.series, low, high, weight - up_to(at - 1) * (at > 0), old.place).taken(is_open)
        new = new.taken(np.lexsort((new.low, new.series)))
        self._open = _Targets(*map(np.concatenate, zip(new, others, strict=True)))

    def _weights(self, places: Array, present: Array, absent: Array) -> Array:
        """Return the weight at which each of some targets lies, given that of its values and of its gaps."""
        weights = np.zeros(len(places), object)
        for which, (share, gaps) in enumerate(self._wanted):
            own = places // 2 % len(self._wanted) == which
            scaled = share.numerator * (present[own] + absent[own] * (gaps != "ignored"))
            below = np.where(
                places[own] % 2, scaled // share.denominator + 1, -(-scaled // share.denominator)
            )
            weights[own] = below - absent[own] * (gaps == "first")
        return weights


def least_shifts(low: Array, high: Array, n_bins: int) -> Array:
    """Return, for each range of keys, the least shift that leaves it no more than so many bins."""
    shifts = np.zeros(len(low), np.int64)
    for step in 32, 16, 8, 4, 2, 1:
        trial = shifts + step - 1
        shifts += step * (((high >> trial) - (low >> trial)).view(np.uint64) >= n_bins)
    return shifts
