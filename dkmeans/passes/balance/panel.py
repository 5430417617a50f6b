"""A panel: some rows that can be asked again and again which centres they prefer, as the prices change.

The rows of `borders` are asked once, so their plans hold only near the prices of that moment. A panel's rows
are known by their hashes, and learn of any centre that new prices make attractive, however distant. In linear
programming that is called column generation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, dense, known_dense
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.balance import transport
from dkmeans.kernels.balance.nudging import nudge
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import uniforms
from dkmeans.kernels.search.nearest import Search
from dkmeans.model.results import Solution
from dkmeans.passes.balance.borders import weight_unit
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import squared_distances
from dkmeans.passes.sampling.by_hash import Hashing
from dkmeans.summaries.shortlist import Shortlist

_VALUES_AT_ONCE = 1 << 15  # of rows x centres, or of rows x columns
_N_ASKED = 3  # the centres that a row names at a time, if it cannot know all


def _names(x: Matrix) -> Array:
    """Return the rows' hashes, cut to whole numbers that a float64 holds."""
    return (hash_rows(x) >> np.uint64(11)).view(np.int64)


def _in_format(x: Matrix, by_non_zeros: bool) -> Matrix:
    """Return the rows in the format that their values call for, as the distances' last bits follow it."""
    return Csr.of(x) if by_non_zeros else frozen(dense(x))


def _excess(market: transport.Market, offsets: Array) -> float:
    """Return the weight by which the clusters are beyond their limits at these offsets."""
    loads = transport.loads_at(market, offsets)
    return math.fsum(np.abs(loads - loads.clip(market.low, market.high)))


@dataclass(frozen=True)
class Recruit:
    """A pass that draws a panel: half of it evenly, and half the nearer to a border the likelier.

    Its summary has each row's name and its distance from the nearest border.
    """

    search: Search
    hashing: Hashing
    size: int
    even_chance: float
    seed: int
    by_non_zeros: bool
    name = "balance"

    def scan(self, run: Run) -> Shortlist:
        drawn = Shortlist(self.size, 2, distinct=True)
        for block in filter(lambda block: len(block.x), run.blocks()):
            names = _names(block.x)
            luck = uniforms(np.uint64(self.seed), names)
            depths = self._depths(block.x) if self.even_chance < 1 else np.zeros(len(names))
            keys = np.where(luck < self.even_chance, luck, -depths * luck)
            drawn.offer(keys, np.column_stack([names, depths]), self.hashing.amounts(block))
        return drawn

    def _depths(self, x: Matrix) -> Array:
        """Return the distances from the nearest border, which need not be with the second best centre."""
        centers, labels, depths = self.search.centers, self.search.labels(x), np.empty(len(x))
        order = np.argsort(labels)  # so that few centres at a time need their distances from all others
        step = _VALUES_AT_ONCE // max(len(centers), 0 if self.by_non_zeros else x.shape[1]) + 1
        for rows in (order[at : at + step] for at in range(0, len(x), step)):
            scores = self.search.all_distances(_in_format(x[rows], self.by_non_zeros)) + self.search.offsets
            own, which = np.unique(labels[rows], return_inverse=True)
            gaps = 2 * np.sqrt(squared_distances(centers[own], centers))[which]
            margins = (scores - scores[np.arange(len(rows)), labels[rows], None]).clip(0)
            across = np.divide(margins, gaps, out=np.full(gaps.shape, 2.0**520), where=gaps > 0)
            depths[rows] = across.min(axis=1)
        return depths


@dataclass(frozen=True)
class Ask:
    """A pass that finds the best centres of the rows with these names, and their squared distances."""

    search: Search
    names: Array  # in ascending order
    n_choices: int
    by_non_zeros: bool
    name = "balance"

    def scan(self, run: Run) -> Shortlist:
        answers = Shortlist(len(self.names), 1 + 2 * self.n_choices, distinct=True)
        for block in filter(lambda block: len(block.x), run.blocks()):
            names = _names(block.x)
            places = self.names.searchsorted(names).clip(max=len(self.names) - 1)
            if len(rows := np.flatnonzero(self.names[places] == names)):
                x = frozen(block.x[rows])
                labels = self.search.ranked(x := Csr.of(x) if self.by_non_zeros else x, self.n_choices)
                costs = [self.search.own_distances(x, one, not self.by_non_zeros) for one in labels]
                answers.offer(-1.0 * places[rows], np.column_stack([places[rows], *labels, *costs]))
        return answers


class Panel:
    """Some rows, with the centres that each knows so far. Weights are in multiples of `weight_unit`."""

    def __init__(self, data: Data, at: Solution, size: int, n_known: int, seed: int) -> None:
        """Draw up to `size` rows, by the borders of this solution. Each will know up to `n_known` centres."""
        assert at.offsets is not None
        self._data, self._centers, self._n_known = data, at.centers, n_known
        prices = self._prices = at.offsets - np.median(at.offsets)
        hashing = Hashing(data.n_columns, math.frexp(weight_unit(data))[1] - 1, 1)
        even = 1.0 if data.n_rows <= size else size / (2 * data.n_rows)
        recruiting = Recruit(self._search(prices), hashing, size, even, seed, data.is_mostly_zeros)
        found = data.reduce(recruiting).ranked()
        self._names, first = np.unique(known_dense(found.rows)[:, 0].astype(np.int64), return_index=True)
        is_whole = data.n_rows <= size or len(found.keys) < size
        self.heaviest = float(found.amounts.max())  # of a row with its copies
        chances, depths, certain = np.ones(len(first)), known_dense(found.rows)[first, 1], -found.keys[-1]
        if not is_whole:
            np.divide(certain, depths, out=chances, where=depths > max(certain, 0))
        self._amounts = np.rint(found.amounts[first] / chances.clip(even))
        self._choices, self._costs = self._answers(prices)
        self._rest = np.rint(at.weights / weight_unit(data)) - np.bincount(
            self._choices[:, 0], self._amounts, len(prices)
        )

    def best_offsets(self, low: float, high: float, most_rounds: int) -> Array:
        """Return the offsets of least SSE for weights from `low` to `high`, with no row on a border.

        A round solves the transport problem, and asks the rows whether any now prefers a centre it lacks.
        """
        prices = self._prices
        for _ in range(most_rounds):
            market, margin = self._market(low, high), self._typical_margin(prices)
            prices, picks = transport.best_prices(market, prices, margin / 64, False)
            if not self._learn(prices):
                break
        assert picks is not None
        tied = prices - prices.min()
        # Where offsets are huge, a gap that is safe from rounding can be wider than that between two rows.
        untied = transport.untie(market, tied, picks, margin * 2.0**-30)
        return min(untied, tied, key=partial(_excess, market))

    def nudged(
        self, low: float, high: float, start: Array, n_sweeps: int, seed: int, most_rounds: int
    ) -> Array:
        """Return offsets near these at which whole rows keep the limits better.

        A round searches from the best so far, and asks the rows, as they may now prefer centres they lack.
        """
        k, n, margin = len(start), len(self._choices), self._typical_margin(start)
        best, least = start, _excess(self._market(low, high), start)
        for _ in range(most_rounds):
            pairs, places = np.unique(self._choices * np.int64(n) + np.arange(n)[:, None], return_index=True)
            ends = pairs.searchsorted(np.arange(k + 1) * n)
            offsets = nudge(self._market(low, high), best, places, ends, margin, n_sweeps, seed)
            has_learnt = self._learn(offsets)
            if (excess := _excess(self._market(low, high), offsets)) < least:
                best, least = offsets, excess
            if not has_learnt or not least:
                break
        return best

    def _search(self, prices: Array) -> Search:
        return Search(self._centers, offsets=prices - prices.min())

    def _market(self, low: float, high: float) -> transport.Market:
        """Return the transport problem, with a bound on prices that no two need to differ by."""
        k, moments = len(self._centers), self._data.moments
        widths = np.maximum(moments.hi[0], self._centers.max(axis=0))
        widths -= np.minimum(moments.lo[0], self._centers.min(axis=0))
        bound = math.fsum(widths * widths)
        limits = (np.full(k, float(limit)) for limit in (low, high, -bound, bound))
        return transport.Market(self._choices, self._costs, self._amounts, self._rest, *limits)

    def _typical_margin(self, prices: Array) -> float:
        """Return the median of what a row's second best choice costs more than its best."""
        scores = np.sort(self._costs + prices[self._choices], axis=1)
        margins = np.sort(scores[:, 1] - scores[:, 0])
        return float(margins[len(margins) // 2])

    def _answers(self, prices: Array) -> tuple[Array, Array]:
        """Return each row's best centres at these prices, and its squared distances from them."""
        n, m = len(self._names), self._n_known if self._n_known == len(prices) else _N_ASKED
        asking = Ask(self._search(prices), self._names, m, self._data.is_mostly_zeros)
        table = known_dense(self._data.reduce(asking).ranked().rows)
        table = table[table[:, 0].searchsorted(np.arange(n)).clip(max=n - 1)]  # two rows may share a name
        return table[:, 1 : 1 + m].astype(np.int32, order="C"), table[:, 1 + m :].copy()

    def _learn(self, prices: Array) -> bool:
        """Let each row learn its best centres, and forget its worst. Tell whether any best one was new."""
        if self._choices.shape[1] == len(prices):
            return False
        choices, costs = self._answers(prices)
        is_known = (choices[:, :, None] == self._choices[:, None, :]).any(axis=2)
        choices, costs = np.hstack([choices, self._choices]), np.hstack([costs, self._costs])
        scores = costs + prices[choices]
        scores[:, : is_known.shape[1]][is_known] = np.inf
        # A row may have a centre twice, and that stays last in its list.
        kept = np.argsort(scores, axis=1, kind="stable")[:, : self._n_known]
        self._choices, self._costs = (np.take_along_axis(one, kept, axis=1) for one in (choices, costs))
        return not is_known[:, 0].all()
