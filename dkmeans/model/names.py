"""Names the clusters by what sets them apart, and checks the names that a user gives.

A name follows from the model alone, so an older model has names too. It does not depend on the clusters'
order, and as BLAS has no part in it, nor on the CPU.
"""

from __future__ import annotations

import math
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError, counted
from dkmeans.model.columns import Columns
from dkmeans.model.results import Solution

Assigned = tuple[str | None, ...]  # by cluster; one with None, or beyond the end, is named automatically
Words = dict[int, dict[int, str]]  # of names: by cluster, and by the column that they tell of

_LEAST_OFFSET = 0.4  # from the mean, in a column's estimated standard deviations
_LEAST_EXCESS = 0.2  # of a level's share in a cluster, over that in all rows
_LEVEL_STRENGTH = math.sqrt(8)  # makes the offset of a level of half the rows one in standard deviations
_MOST_TRAITS, _MOST_CANDIDATES = 3, 16
# The second trait must have this part of the first one's strength. The third must have its part once it is
# discounted, so that it says something new.
_SECOND, _THIRD = 0.3, 0.45
_DISCOUNT = 0.8  # of a column that rises and falls with one that is named already
_MOST_COMPARED = 64  # clusters, by whose centres that is judged
_PLURAL = re.compile(r"[a-z]{2}[b-hj-np-rtv-z]s$", re.I)
_TIMES = {"year", "month", "week", "day", "hour"}
_AVERAGE = "near the average"


class Naming:
    """Finds the traits of a model's clusters: the columns in which each is most unlike all rows."""

    def __init__(self, solution: Solution, centers: Array, columns: Columns, mean_error: float) -> None:
        """Measure the columns. `centers` are those of the solution, in the data's own units."""
        self._scaled, self._centers, self._columns = solution.centers, centers, columns
        scaled, total = solution.centers, math.fsum(solution.weights)
        shares = solution.weights / total if total else np.full(len(scaled), 1 / len(scaled))
        self._shares = shares
        self._order = sorted(range(len(scaled)), key=lambda c: (-shares[c], zlib.crc32(scaled[c].tobytes())))
        first = scaled[self._order[0]]  # so that a constant column has an offset of exactly zero
        self._mean = first + sum(shares[c] * (scaled[c] - first) for c in self._order)
        between = sum(shares[c] * np.square(scaled[c] - self._mean) for c in self._order)
        m = columns.n_amounts
        # A model does not hold each column's spread within the clusters, so they share the SSE evenly.
        within = mean_error / (m + len(columns.categories))
        self._least = _LEAST_OFFSET * np.sqrt(between + within)[:m]
        self._level_shares = sum(shares[c] * centers[c, m:] for c in self._order)
        self._compared = np.array(self._order[:_MOST_COMPARED])[:, None]
        self._roots = np.sqrt(shares[self._compared])
        self._lowest = centers.min(axis=0)

    def names(self, assigned: Assigned) -> tuple[str, ...]:
        """Return a name for each cluster, no two of them alike."""
        given = {cluster: name for cluster, name in enumerate(assigned) if name is not None}
        words = {c: {j: self.words(c, j) for j in self.traits(c)} for c in self._order if c not in given}
        alike = defaultdict[frozenset[str], list[int]](list)
        for cluster, own in words.items():
            alike[frozenset(own.values())].append(cluster)
        for clusters in alike.values():
            if len(clusters) > 1:
                self._told_apart(clusters, words)
        names, taken, n_seen = dict(given), set(given.values()), Counter[str]()
        for cluster, own in words.items():
            name = stem = ", ".join(own.values()) or _AVERAGE
            while name in taken:
                n_seen[stem] += 1
                name = f"{stem} ({n_seen[stem] + 1})"
            names[cluster] = name
            taken.add(name)
        return tuple(names[cluster] for cluster in range(len(names)))

    def traits(self, cluster: int) -> list[int]:
        """Return the few columns that name a cluster, the most telling first."""
        strengths = self._strengths(cluster)
        found = np.flatnonzero(strengths > _SECOND * strengths.max())
        found = found[np.argsort(-strengths[found], kind="stable")[:_MOST_CANDIDATES]]
        chosen = list(islice(self.varied(found, strengths[found]), _MOST_TRAITS))
        if len(chosen) == _MOST_TRAITS and chosen[-1][1] < _THIRD * chosen[0][1]:
            chosen.pop()
        return [column for column, _ in chosen]

    def varied(self, columns: Array, strengths: Array) -> Iterator[tuple[int, float]]:
        """Yield columns with their strengths, each discounted by its likeness to those before, best first."""
        apart = (self._scaled[self._compared, columns] - self._mean[columns]) * self._roots
        apart /= np.abs(apart).max(axis=0).clip(1e-300)
        apart /= np.sqrt(np.square(apart).sum(axis=0)).clip(1)
        left, overlap = strengths.copy(), np.zeros(len(columns))
        for _ in columns:
            scores = left * (1 - _DISCOUNT * overlap)
            best = int(scores.argmax())
            yield int(columns[best]), float(scores[best])
            left[best] = -1
            overlap = np.maximum(overlap, np.square((apart * apart[:, [best]]).sum(axis=0)))

    def words(self, cluster: int, column: int) -> str:
        """Say how a cluster differs from all rows in a column, as "high spend" does."""
        name, is_above = self._columns.names[column], self._scaled[cluster, column] > self._mean[column]
        if column >= self._columns.n_amounts:
            share = self._centers[cluster, column]
            return name if share >= 0.9 else f"mostly {name}" if share > 0.5 else f"often {name}"
        if self._columns.is_place(column):
            return f"{'high' if is_above else 'low'} at {name}"
        if column in self._columns.dates or name.lower() in _TIMES:
            return f"{'late' if is_above else 'early'} {name}"
        if _PLURAL.search(name) and self._lowest[column] >= 0:
            return f"{'many' if is_above else 'few'} {name}"
        return f"{'high' if is_above else 'low'} {name}"

    def _strengths(self, cluster: int) -> Array:
        """Return a centre's distance from the mean in each column, or 0 where that is not worth a word."""
        strengths, m = np.abs(self._scaled[cluster] - self._mean), self._columns.n_amounts
        strengths[:m] *= strengths[:m] >= self._least
        strengths[m:] *= _LEVEL_STRENGTH * (self._centers[cluster, m:] - self._level_shares >= _LEAST_EXCESS)
        strengths[[own[-1] for own in self._columns.categories.values()]] = 0
        return np.asarray(strengths)

    def _told_apart(self, clusters: list[int], words: Words) -> None:
        """Tell clusters of the same `words` apart, by their centres in the column where they differ most."""
        if not (spans := np.ptp(self._scaled[clusters], axis=0)).any():
            return
        column = int(spans.argmax())
        name, values = self._columns.names[column], self._centers[clusters, column]
        spellings = (self._columns.texts(column, values, digits) for digits in (2, 3, 4))
        texts = max(spellings, key=lambda each: len(set(each)))
        form = "{text} {name}" if column >= self._columns.n_amounts else "{name} near {text}"
        form = "near {text} at {name}" if self._columns.is_place(column) else form
        for cluster, text in zip(clusters, texts, strict=True):
            words[cluster][column] = form.format(name=name, text=text)


def checked_names(names: Any, k: int, assigned: Assigned = ()) -> Assigned:
    """Check new names for `k` clusters. A dict changes only some of those that are `assigned` so far."""
    if names is None:
        return ()
    if hasattr(names, "to_dict") and getattr(names, "ndim", 0) == 1 and names.index.dtype.kind in "iu":
        names = names.to_dict()  # a Series goes by its index, as it may have been sorted
    if isinstance(names, Mapping):
        if unknown := [key for key in names if key not in range(k)]:
            raise InputError(f"names_ has no cluster {unknown[0]!r}. The clusters are 0 to {k - 1}.")
        before = dict(enumerate(assigned))
        names = [names.get(cluster, before.get(cluster)) for cluster in range(k)]
    if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
        raise InputError(f"names_ must be a list of names, or a dict by cluster number, not {names!r:.60}.")
    if len(names := list(names)) != k:
        raise InputError(
            f"names_ needs {counted(k, 'name')}, one for each cluster, not {len(names):,}. To name only "
            "some, assign a dict by cluster number."
        )
    seen: dict[str, int] = {}
    for cluster, name in enumerate(names):
        if name is None:
            continue
        if not isinstance(name, str) or not name.strip() or re.search("[\ud800-\udfff]", name):
            raise InputError(f"the name of cluster {cluster} must be some text, not {name!r:.60}.")
        if (other := seen.setdefault(name, cluster)) != cluster:
            raise InputError(f"clusters {other} and {cluster} are both named {name!r}. Give each its own.")
    return tuple(name and str(name) for name in names) if seen else ()
