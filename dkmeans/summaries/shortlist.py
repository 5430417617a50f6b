"""The few rows with the greatest keys, whatever order the rows come in."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels.hashing import find_copies


@dataclass(frozen=True)
class Entries:
    keys: Array
    rows: Array
    amounts: Array  # int64

    def take(self, which: Array) -> Entries:
        return Entries(self.keys[which], self.rows.take(which, axis=0), self.amounts[which])


class Shortlist:
    """Ties go to the lexicographically smaller row. A key of minus infinity never qualifies.

    With `distinct`, copies of a row are one entry that has their greatest key and, if their keys
    are equal, the sum of their amounts.
    """

    def __init__(self, size: int, n_columns: int, *, distinct: bool) -> None:
        self.size, self._distinct = size, distinct
        self.floor: float = -sys.float_info.max  # no lower key can make the list any more
        self._pieces = [Entries(np.empty(0), np.empty((0, n_columns), np.float32), np.empty(0, np.int64))]

    def offer(self, keys: Array, x: Array, amounts: Array | None = None) -> None:
        left = np.flatnonzero(keys >= self.floor)
        while len(left):  # the most promising first, which usually lifts the floor above the rest
            best = left
            if len(left) > 4 * self.size:
                best = left[keys[left] >= np.partition(keys[left], -2 * self.size)[-2 * self.size]]
            counted = np.ones(len(best), np.int64) if amounts is None else amounts[best]
            self._pieces.append(Entries(keys[best], x.take(best, axis=0) + 0, counted))  # -0 + 0 is 0
            if sum(len(piece.keys) for piece in self._pieces) >= 2 * self.size:
                self._shorten()
            if len(best) == len(left):
                return
            left = left[(keys[left] < keys[best].min()) & (keys[left] >= self.floor)]

    def __add__(self, other: Shortlist) -> Shortlist:
        both = Shortlist(self.size, self._pieces[0].rows.shape[1], distinct=self._distinct)
        both.floor, both._pieces = max(self.floor, other.floor), self._pieces + other._pieces
        if sum(len(piece.keys) for piece in both._pieces) >= 2 * self.size:
            both._shorten()
        return both

    def entries(self) -> Entries:
        """Best first."""
        self._shorten()
        entries = self._pieces[0]
        order = np.argsort(-entries.keys)
        same = np.diff(entries.keys[order]) == 0
        if same.any():
            tied = np.append(same, False) | np.append(False, same)
            rows = order[tied]
            order[tied] = rows[np.lexsort((*entries.rows[rows].T[::-1], -entries.keys[rows]))]
        return entries.take(order)

    def rows(self) -> Array:
        return self.entries().rows.astype(np.float64)

    def _shorten(self) -> None:
        pieces = [piece.take(np.flatnonzero(piece.keys >= self.floor)) for piece in self._pieces]
        keys, amounts = np.concatenate([p.keys for p in pieces]), np.concatenate([p.amounts for p in pieces])
        entries = Entries(keys, np.concatenate([piece.rows for piece in pieces]), amounts)
        chosen = np.arange(len(keys))
        if self._distinct:
            first = find_copies(frozen(entries.rows))
            copies, chosen = np.flatnonzero(first != chosen), np.flatnonzero(first == chosen)
            np.maximum.at(keys, first[copies], keys[copies])
            np.add.at(amounts, first[copies], amounts[copies])
        if len(chosen) >= self.size:
            self.floor = np.partition(keys[chosen], -self.size)[-self.size]
            above, tied = chosen[keys[chosen] > self.floor], chosen[keys[chosen] == self.floor]
            if len(above) + len(tied) > self.size:
                tied = tied[np.lexsort(entries.rows[tied].T[::-1])[: self.size - len(above)]]
            chosen = np.concatenate([above, tied])
        self._pieces = [entries.take(chosen)]
