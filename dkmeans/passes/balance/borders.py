"""Gathers the rows near borders between clusters, which tell what other offsets would do to the weights.

Half of them are drawn evenly, by a number from their hash. The others have the least keys, which are that
number times the row's depth within its cluster. So a row less deep than the last key is taken for certain,
and any other stands for as many rows as its chance says.

A price is added to every squared distance from one centre, and the offsets are the prices less the least of
them. A gathered row knows its nearest centres and a few strangers, which are centres picked by its hash.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, known_dense
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.balance import transport
from dkmeans.kernels.hashing import hash_rows, uniforms
from dkmeans.kernels.search.nearest import Search
from dkmeans.passes.data import Data, Facts
from dkmeans.passes.sampling.by_hash import Hashing
from dkmeans.summaries.shortlist import Shortlist
from dkmeans.summaries.totals import FixedPoint, Totals


def weight_unit(data: Facts) -> float:
    """Return the power of two in whose whole multiples borders count weights, so that sums are exact."""
    return math.ldexp(1, max(data.weight_bits[0], math.frexp(data.moments.weights()[0])[1] - 44))


def _even_chance(size: int, n_rows: int) -> float:
    return size / (2 * n_rows)


def _depths(best: Array, second: Array, surcharge: Array) -> Array:
    """Estimate how far rows are from the border, by two squared distances and their offsets' difference."""
    return (second - best + surcharge).clip(0) / (np.sqrt(best) + np.sqrt(second) + 2.0**-530)


@dataclass(frozen=True)
class GatherBorders:
    """A pass that gathers the rows near borders.

    Its summary is the least keys; the rows that have them, as their nearest centres and distances; and each
    cluster's weight and SSE.
    """

    search: Search
    hashing: Hashing
    size: int
    n_choices: int
    n_strangers: int
    n_rows: int
    reach: float | None  # rows with greater keys are passed over; None to guess it from the first block
    by_non_zeros: bool  # the distances are the quick ones of sparse rows, in whichever format
    name = "balance"

    def scan(self, run: Run) -> tuple[Shortlist, Shortlist, Totals]:
        least = Shortlist(self.size, 1, distinct=True)
        rows = Shortlist(self.size, 2 * self.n_choices, distinct=True)
        sums, offsets = FixedPoint.widest(2).zeros(k := len(self.search.centers)), self.search.offsets
        n_near = self.n_choices if self.n_choices == k else self.n_choices - self.n_strangers
        takes_all, reach = self.n_rows <= self.size, self.reach
        for block in filter(lambda block: len(block.x), run.blocks()):
            x, amounts = Csr.of(block.x) if self.by_non_zeros else block.x, self.hashing.amounts(block)
            labels = self.search.ranked(x, n_near if takes_all else 2)
            costs = self._distances(x, labels[:2])
            sums.add(np.column_stack([np.ones(len(x)), costs[0]]), block.w, labels[0])
            hashes = hash_rows(frozen(np.column_stack([*costs, labels[0]]))).view(np.int64)
            luck = uniforms(np.uint64(0), hashes)
            depths = _depths(costs[0], costs[1], offsets[labels[1]] - offsets[labels[0]])
            keys = np.where(luck < _even_chance(self.size, self.n_rows), luck, -depths * luck)
            if not takes_all:
                if reach is None:
                    n_wanted = len(x) * self.size * 9 // (8 * self.n_rows) + 32
                    reach = -np.sort(keys)[-min(n_wanted, len(x))]
                least.offer(keys, keys[:, None])
                rows.floor = max(rows.floor, -reach, least.floor)
                if not len(near := np.flatnonzero(keys >= rows.floor)):
                    continue
                x = frozen(x.take(near, axis=0))
                keys, amounts, hashes = keys[near], amounts[near], hashes[near]
                labels = self.search.ranked(x, n_near)
                costs = [one[near] for one in costs]
            strangers = (k * uniforms(np.uint64(at), hashes) for at in range(n_near, self.n_choices))
            choices = [*labels, *(one.astype(np.int32).clip(max=k - 1) for one in strangers)]
            rows.offer(keys, np.column_stack([*costs, *self._distances(x, choices[2:]), *choices]), amounts)
        return least, rows, sums

    def _distances(self, x: Matrix, choices: Iterable[Array]) -> list[Array]:
        return [self.search.own_distances(x, labels, not self.by_non_zeros) for labels in choices]


class Gatherer:
    """Gathers the `Borders` of some centres and prices, again and again as those change.

    It remembers how far the keys went last time, which saves a pass and changes no result.
    """

    def __init__(self, data: Data) -> None:
        self._data = data
        self._reach: float | None = None

    def __call__(self, centers: Array, prices: Array) -> Borders:
        data, unit = self._data, weight_unit(self._data)
        size, n_choices = data.thresholds.border_shape(len(centers), data.n_rows)
        search = Search(centers, offsets=prices - prices.min())
        hashing = Hashing(data.n_columns, math.frexp(unit)[1] - 1, 1)
        while True:
            reach = self._reach
            least, rows, sums = data.reduce(
                GatherBorders(
                    search,
                    hashing,
                    size,
                    n_choices,
                    data.thresholds.n_strangers,
                    data.n_rows,
                    reach,
                    data.is_mostly_zeros,
                )
            )
            found, keys = rows.ranked(), least.ranked().keys
            self._reach = -1.3 * keys[-1] if len(keys) == size else math.inf
            if len(found.keys) == size or data.n_rows <= size or reach == math.inf:
                break
        weights, errors = sums.rounded().T
        table = known_dense(found.rows)
        costs, choices = table[:, :n_choices].copy(), table[:, n_choices:].astype(np.int32, order="C")
        is_whole = data.n_rows <= size or len(found.keys) < size
        chances = np.ones(len(costs))
        if not is_whole:
            depths = _depths(costs[:, 0], costs[:, 1], np.diff(search.offsets[choices[:, :2]])[:, 0])
            np.divide(-found.keys[-1], depths, out=chances, where=depths > -found.keys[-1])
            chances = chances.clip(_even_chance(size, data.n_rows))
        amounts = found.amounts.astype(np.float64)
        rows_found = choices, costs, amounts, chances, is_whole, choices[:, 0]
        return Borders(prices, weights / unit, math.fsum(errors), *rows_found)


class Plan(NamedTuple):
    """Prices that should keep the limits, going by the gathered rows."""

    prices: Array
    offsets: Array  # the same but for a constant, and with no row left on a border
    weights: Array  # that the clusters should then have
    counted: Array  # the same as the plan counts them, with no row above its `heaviest`
    is_partial: bool  # it is rough, or some price has gone as far as it was allowed


@dataclass(frozen=True)
class Borders:
    """The rows that were gathered at some prices. Weights are in multiples of `weight_unit`."""

    prices: Array
    weights: Array  # of all rows, by cluster
    sse: float
    choices: Array  # (rows, a few): their nearest centres in order, and then any strangers
    costs: Array  # their squared distances from those
    amounts: Array  # their weights, with those of their copies
    chances: Array  # of being gathered
    is_whole: bool  # these are all the rows
    labels: Array  # their clusters at these prices

    def after(self, plan: Plan, weights: Array, sse: float) -> Borders:
        """Return the same rows at a plan's prices, which gave these weights and this SSE. It saves a pass."""
        scores = self.costs + plan.offsets[self.choices]
        labels = np.where(scores == scores.min(axis=1)[:, None], self.choices, len(weights)).min(axis=1)
        return replace(self, prices=plan.prices, weights=weights, sse=sse, labels=labels)

    def margins(self, nth: int) -> Array:
        """Return by how much each row's `nth` choice costs more than its first, prices included."""
        scores = self.costs[:, [0, nth]] + self.prices[self.choices[:, [0, nth]]]
        return (scores[:, 1] - scores[:, 0]).clip(0)

    def typical_margin(self, nth: int) -> float:
        """Return the median of the margins above zero, or the greatest cost if there are none."""
        margins = np.sort(self.margins(nth))
        margins = margins[margins > 0]
        return float(margins[len(margins) // 2] if len(margins) else self.costs.max())

    def first_reach(self, n_strangers: int) -> float:
        """Return how far prices can move before centres matter that the rows do not know."""
        if self.choices.shape[1] < len(self.prices):
            return self.typical_margin(-1 - n_strangers)
        return max(self.typical_margin(-1), float(self.margins(-1).max()))

    def plan(self, low: Array, high: Array, heaviest: float, reach: float, start: Array) -> Plan:
        """Find the best prices within `reach` of the present ones, for weights from `low` to `high`.

        No row counts for more than `heaviest`. The search begins at the prices `start`.
        """
        labels, k = self.labels, len(self.prices)
        own = np.minimum(self.amounts, heaviest)
        amounts = np.rint(np.minimum(own / self.chances, np.maximum(own, high.max() // 4)))
        rest = np.rint(self.weights) - np.bincount(labels, self.amounts - own + amounts, k)
        box = self.prices - reach, self.prices + reach
        market, margin = (
            transport.Market(self.choices, self.costs, amounts, rest, low, high, *box),
            self.typical_margin(1),
        )
        prices, picks = transport.best_prices(market, start, margin / 64, not self.is_whole)
        offsets = prices - prices.min()
        if picks is not None:
            offsets = transport.untie(market, offsets, picks, margin * 2.0**-30)
        weights = transport.loads_at(market._replace(amounts=amounts + self.amounts - own), offsets)
        is_partial = picks is None or bool(((prices == box[0]) | (prices == box[1])).any())
        return Plan(prices, offsets, weights, transport.loads_at(market, offsets), is_partial)
