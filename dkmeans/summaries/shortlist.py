"""The few rows with the greatest keys, whatever order the rows come in."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix, dense
from dkmeans.kernels.dense_or_sparse import find_copies, sort_keys


@dataclass(frozen=True)
class Candidates:
    """Some rows, each with its key and with an amount, such as its number of copies."""

    keys: Array
    rows: Matrix
    amounts: Array  # int64

    def take(self, which: Array) -> Candidates:
        return Candidates(self.keys[which], self.rows.take(which, axis=0), self.amounts[which])

    def above(self, floor: float) -> Candidates:
        """Return those whose key is not below the floor, without a copy if that is all of them."""
        which = np.flatnonzero(self.keys >= floor)
        return self if len(which) == len(self.keys) else self.take(which)


class Shortlist:
    """The `size` rows with the greatest keys among those offered.

    Ties go to the lexicographically smaller row. A key of minus infinity never qualifies.

    With `distinct`, copies of a row count as one, which has their greatest key and, if their keys
    are equal, the sum of their amounts.
    """

    def __init__(self, size: int, n_columns: int, *, distinct: bool) -> None:
        self.size, self._distinct = size, distinct
        self.floor: float = -sys.float_info.max  # no lower key can make the list any more
        self._offers = [Candidates(np.empty(0), np.empty((0, n_columns), np.float32), np.empty(0, np.int64))]

    def offer(self, keys: Array, x: Matrix, amounts: Array | None = None) -> None:
        """Consider these rows for the list. Without `amounts`, each has the amount 1."""
        left = np.flatnonzero(keys >= self.floor)
        while len(left):  # the most promising first, which usually lifts the floor above the rest
            best = left
            if len(left) > 4 * self.size:
                best = left[keys[left] >= np.partition(keys[left], -2 * self.size)[-2 * self.size]]
            counted = np.ones(len(best), np.int64) if amounts is None else amounts[best]
            rows = x.take(best) if isinstance(x, Csr) else x.take(best, axis=0) + 0  # -0 + 0 is 0
            self._offers.append(Candidates(keys[best], rows, counted))
            if sum(len(offer.keys) for offer in self._offers) >= 2 * self.size:
                self._shorten()
            if len(best) == len(left):
                return
            left = left[(keys[left] < keys[best].min()) & (keys[left] >= self.floor)]

    def __add__(self, other: Shortlist) -> Shortlist:
        both = Shortlist(self.size, self._offers[0].rows.shape[1], distinct=self._distinct)
        both.floor, both._offers = max(self.floor, other.floor), self._offers + other._offers
        if sum(len(offer.keys) for offer in both._offers) >= 2 * self.size:
            both._shorten()
        return both

    def ranked(self) -> Candidates:
        """Return the list, best first."""
        best, chosen = self._choose()
        order = chosen[np.argsort(-best.keys[chosen])]
        same = np.diff(best.keys[order]) == 0
        if same.any():
            tied = np.append(same, False) | np.append(False, same)
            rows = order[tied]
            order[tied] = rows[np.lexsort((*sort_keys(best.rows[rows]), -best.keys[rows]))]
        self._offers = [best.take(order)]
        return self._offers[0]

    def rows(self) -> Array:
        """Return the rows of the list as dense float64, best first."""
        return dense(self.ranked().rows).astype(np.float64)

    def _shorten(self) -> None:
        """Merge the offers into one of at most `size` rows, and raise the floor."""
        best, chosen = self._choose()
        self._offers = [best.take(chosen)]

    def _choose(self) -> tuple[Candidates, Array]:
        """Return the offers as one, and which of its rows make the list. It raises the floor."""
        # Each step lets go of the last one's rows, so that there are never more than two copies.
        offers = self._offers = [one.above(self.floor) for one in self._offers]
        keys, amounts = np.concatenate([p.keys for p in offers]), np.concatenate([p.amounts for p in offers])
        best = Candidates(keys, np.concatenate([offer.rows for offer in offers]), amounts)
        offers[:], chosen = [best], np.arange(len(keys))
        if self._distinct:
            first = find_copies(best.rows)
            copies, chosen = np.flatnonzero(first != chosen), np.flatnonzero(first == chosen)
            np.maximum.at(keys, first[copies], keys[copies])
            np.add.at(amounts, first[copies], amounts[copies])
        if len(chosen) >= self.size:
            self.floor = np.partition(keys[chosen], -self.size)[-self.size]
            above, tied = chosen[keys[chosen] > self.floor], chosen[keys[chosen] == self.floor]
            if len(above) + len(tied) > self.size:
                tied = tied[np.lexsort(sort_keys(best.rows[tied]))[: self.size - len(above)]]
            chosen = np.concatenate([above, tied])
        return best, chosen
