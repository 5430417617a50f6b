"""How a mini-batch step scores centres: on one-byte codes or on values, and all of them or those nearby."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, dense_rows
from dkmeans.kernels.search import two_nearest
from dkmeans.kernels.search.distances import all_distances, by_column
from dkmeans.kernels.search.dots import PANEL
from dkmeans.kernels.search.nearest import Search
from dkmeans.kernels.sparse import nearest as sparse_nearest
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.thresholds import Thresholds


@dataclass(frozen=True)
class Units:
    """What the starting centres say of the data's scale. It holds for all steps."""

    weight: float  # of an average distinct row
    typical: float  # a squared distance between neighbouring centres
    greatest: float  # no squared distance is greater
    thresholds: Thresholds
    search: str  # "all" centres are scored, or only the nearest "groups" of them
    shift: Array | None = None  # codes are of (x - shift[:-1]) * shift[-1]; None where they would not do
    by_non_zeros: bool = False  # the scores are those of `kernels/sparse/nearest.py`

    @staticmethod
    def of(data: Data, centers: Array, n_distinct: int) -> Units:
        """Measure the scale on some of the centres, and choose the way of scoring."""
        (k, d), thresholds = centers.shape, data.thresholds
        chosen = np.arange(0, k, -(-k // thresholds.n_probed), dtype=np.int32)
        some, lo, hi = frozen(centers[chosen]), data.moments.lo[0], data.moments.hi[0]
        width = float((np.maximum(hi, centers.max(axis=0)) - np.minimum(lo, centers.min(axis=0))).max())
        gaps, greatest = Search(centers).other_distances(some, chosen), min(16 * d * width * width, 2.0**1020)
        weight = float(data.moments.weights()[0]) / n_distinct
        typical = min(float(np.sort(gaps)[len(gaps) // 2]) or greatest, greatest)
        if data.is_mostly_zeros:
            return Units(weight, typical, greatest, thresholds, "all", by_non_zeros=True)
        units = Units(
            weight, typical, greatest, thresholds, "groups" if k > 2 * thresholds.most_scored else "all"
        )
        is_worth_codes = d in thresholds.coded_columns and k * d >= thresholds.fewest_coded_values
        if not (is_worth_codes and greatest < 2.0**120 * typical):
            return units
        middle = np.sort(some, axis=0)[len(some) // 2]
        blurred = gaps < thresholds.blur * paired_distances(some, np.tile(middle, (len(some), 1)))
        if thresholds.blurred_one_in * np.count_nonzero(blurred) > len(some):
            return units
        return replace(units, shift=np.append(middle, math.ldexp(1, -math.frexp(typical)[1] // 2)))

    @property
    def scoring(self) -> str:
        """What rows are compared with centres by."""
        return "non-zeros" if self.by_non_zeros else "values" if self.shift is None else "codes"


def regrouped(centers: Array, guides: Array | None, units: Units) -> tuple[Array, Array] | None:
    """Group nearby centres, by a step of k-means from the groups' last means, the `guides`.

    Returns each centre's group and each group's mean, or None if there are so few centres that all are
    scored.
    """
    if units.search == "all":
        return None
    size = units.thresholds.group_size
    for _ in range(4 if guides is None else 1):
        groups = Search(centers[::size] if guides is None else guides).labels(frozen(centers))
        sizes = np.bincount(groups, minlength=-(-len(centers) // size))
        guides = centers[::size].copy()  # for a group that has become empty
        guides[sizes > 0] = two_nearest.sums_by_group(frozen(centers), groups, len(sizes))[sizes > 0]
        guides /= np.maximum(sizes, 1)[:, None]
    assert guides is not None
    return groups, guides


@dataclass(frozen=True)
class Scorer:
    """Finds the centres that score best for each row of a batch.

    A score is a squared distance plus the centre's offset, times its factor. Threads may share one.
    """

    centers: Array
    factors: Array
    units: Units
    grouping: tuple[Array, Array] | None = None
    offsets: Array | None = None
    _lock: Any = field(default_factory=threading.Lock, init=False)
    _tables: list[Any] = field(default_factory=list, init=False)  # they suit this CPU, so are never pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self.centers, self.factors, self.units, self.grouping, self.offsets)

    def two_nearest(self, x: Matrix) -> tuple[Array, Array, Array]:
        """Return each row's best centre, its squared distance from that, and its margin.

        The margin is its second-best score less its best.
        """
        if self.units.by_non_zeros:
            offsets = np.zeros(len(self.centers)) if self.offsets is None else self.offsets
            terms = self._prepared()[0], frozen(offsets), frozen(self.factors)
            chosen, best = sparse_nearest.two_nearest(Csr.of(x).arrays, *terms)
            margins = best[:, min(1, len(self.centers) - 1)] - best[:, 0]
            return chosen, (best[:, 0] / self.factors[chosen] - offsets[chosen]).clip(0), margins
        if isinstance(x, Csr):
            found = zip(*(self.two_nearest(some) for _, some in dense_rows(x)), strict=True)
            chosen, distances, margins = map(np.concatenate, found)
            return chosen, distances, margins
        slots, table, guides = self._prepared()
        visits = np.ones((len(x), 1), bool)
        if guides is not None:
            distances, nth = (
                guides._all_scores(x),
                self.units.thresholds.most_scored // self.units.thresholds.group_size - 1,
            )
            visits = distances <= np.partition(distances, nth, axis=1)[:, nth, None]
        if (shift := self.units.shift) is None:
            chosen, best = two_nearest.by_values(x, table, slots, visits)
        else:
            chosen, best = two_nearest.by_codes(x, shift, table, slots, visits, np.empty((0, 0), np.float32))
            best = best.clip(0) / shift[-1] / shift[-1]
        margins = best[:, min(1, len(self.centers) - 1)] - best[:, 0]
        distances = best[:, 0] / slots.factors[chosen] - slots.offsets[chosen]
        return slots.center_of[chosen], distances.clip(0), margins

    def _all_scores(self, x: Array) -> Array:
        slots, table, _ = self._prepared()
        if self.units.shift is None:
            return all_distances(x, table, len(slots.center_of))[:, : len(self.centers)]
        every = np.empty((len(x), len(slots.center_of)), np.float32)
        two_nearest.by_codes(x, self.units.shift, table, slots, np.ones((len(x), 1), bool), every)
        return every[:, : len(self.centers)]

    def _prepared(self) -> list[Any]:
        with self._lock:
            if not self._tables:
                self._tables[:] = self._prepare()
        return self._tables

    def _prepare(self) -> list[Any]:
        if self.units.by_non_zeros:
            return [sparse_nearest.make_table(frozen(self.centers))]
        groups, means = self.grouping or (np.zeros(len(self.centers), np.int32), None)
        sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
        guides = (
            means
            if means is None
            else Scorer(means[np.flatnonzero(sizes)], np.ones(np.count_nonzero(sizes)), self.units)
        )
        sizes = sizes[sizes > 0]
        padding = -sizes % PANEL
        center_of = np.insert(order, np.repeat(sizes.cumsum(), padding), -1).astype(np.int32)
        offsets = np.zeros(len(center_of)) if self.offsets is None else self.offsets[center_of]
        slots = two_nearest.Slots(
            center_of, self.factors[center_of], offsets, np.append(0, (sizes + padding).cumsum())
        )
        if self.units.shift is None:
            return [
                slots,
                by_column(np.where(center_of[:, None] < 0, np.inf, self.centers[center_of])),
                guides,
            ]
        return [slots, two_nearest.make_panels(frozen(self.centers), self.units.shift, slots), guides]
