"""What each cluster's rows are like as they are stored: their number, spread, quantiles and levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError
from dkmeans.io.conversion.levels import Level, level_order
from dkmeans.io.source import RawBlock
from dkmeans.model.labeller import Labeller
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.groups import counted_groups
from dkmeans.passes.prepare.levels import weigh_levels
from dkmeans.passes.prepare.quantiles import Quantile, midpoint, quantiles
from dkmeans.prepare.preparation import Preparation
from dkmeans.summaries.totals import FixedPoint, Totals

LevelShares = dict[Level, float]  # each level's share of a group's weight, the commonest first


@dataclass(frozen=True)
class Clusters:
    """The `Grouping` of rows by their labels, or without a labeller of all that are not skipped."""

    preparation: Preparation
    labeller: Labeller | None = None

    def __call__(self, raw: RawBlock, first_row: int | None) -> Array:
        block = self.preparation.apply(replace(raw, weights=None), first_row)
        if self.labeller is None:
            return block.spread(np.zeros(len(block.x), np.int32), None, -1)
        return self.labeller.labels(block)

    def __len__(self) -> int:
        return 1 if self.labeller is None else len(self.labeller.centers)


@dataclass(frozen=True)
class Sizes:
    """Each cluster's number of rows, their weight, and their root mean square distance from its centre."""

    counts: Array
    weights: Array
    distances: Array  # NaN without rows

    @property
    def shares(self) -> Array:
        return np.asarray(self.weights / self.weights.sum())


@dataclass(frozen=True)
class SumSizes:
    """A pass that counts each cluster's rows, and sums their weights and weighted squared distances."""

    labeller: Labeller
    exact: bool
    name = "describe"

    def scan(self, run: Run) -> tuple[Array, Totals]:
        k = len(self.labeller.centers)
        counts, totals = np.zeros(k, np.int64), FixedPoint.widest(2).zeros(k)
        for block in run.blocks():
            labels = self.labeller.of(block.x)
            squares = self.labeller.search.own_distances(block.x, labels, self.exact)
            totals.add(np.stack([np.ones(len(labels)), squares], axis=1), block.w, labels)
            counts += np.bincount(labels, minlength=k)
        return counts, totals


def sizes_of(data: Data, labeller: Labeller, exact: bool = True) -> Sizes:
    """Measure the clusters in one pass. Unless `exact`, sparse rows get quicker, rough distances."""
    with data.phase("describe"):
        counts, totals = data.reduce(SumSizes(labeller, exact))
    weights, squares = totals.rounded().T
    return Sizes(counts, weights, np.sqrt(squares / np.where(counts, weights, np.nan)))


@dataclass(frozen=True)
class WeighValues:
    """A pass over sparse rows that roughly sums each group's weight: by column where it is not 0, and all."""

    groups: Clusters
    name = "describe"

    def scan(self, run: Run) -> tuple[Array, Array]:
        assert self.groups.preparation.means is not None
        k = len(self.groups)
        by_column, whole = np.zeros((k + 1, len(self.groups.preparation.means))), np.zeros(k + 1)
        for raw in run.raw_blocks():
            x, groups = Csr.of(raw.values), counted_groups(self.groups, raw, run.first_row)
            w = np.ones(len(x)) if raw.weights is None else raw.weights
            np.add.at(by_column, (groups[x.rows()], x.columns), w[x.rows()])
            np.add.at(whole, groups, w)
        return by_column[:k], whole[:k]


def quantiles_of(rows: Rows, groups: Clusters, columns: Sequence[int], shares: Sequence[Fraction]) -> Array:
    """Return the quantiles of stored columns, as (groups, columns, shares). It is NaN without any value."""
    found, places = np.zeros((len(groups), len(columns), len(shares))), np.arange(len(columns))
    with rows.reporter.phase("describe"):
        if rows.source.is_sparse:  # where nearly all of a group's weight is at 0, so are its quantiles
            by_column, whole = rows.reduce(WeighValues(groups))
            least = 0.9 * float(min(*shares, 1 - max(shares)))
            places = np.flatnonzero((by_column[:, columns] > least * whole[:, None]).any(axis=0))
            found[whole == 0] = np.nan
        if len(places):
            wanted, searched = [*map(Quantile, shares)], np.take(columns, places).tolist()
            found[:, places] = midpoint(quantiles(rows, wanted, searched, groups, len(groups)))
    return found


def levels_of(
    rows: Rows, groups: Clusters, names: tuple[str, ...], most: int
) -> dict[str, list[LevelShares]]:
    """Return the levels of kept columns in each group, and then in all rows. A group may have `most`."""
    with rows.reporter.phase("describe"):
        weighed, found = weigh_levels(rows, names, most * len(groups), groups), {}
    for name, levels in zip(names, weighed, strict=True):
        if levels.weights is None:
            raise InputError(
                f"column {name!r} of {rows.source.name} has more than {most:,} levels, or very long ones, so "
                "it is not the category that the model was fitted on. Check the data."
            )
        each = [Counter[Level]() for _ in range(len(groups) + 1)]
        for (group, level), weight in levels.weights.items():
            each[group][level] = weight
            each[-1][level] += weight
        found[name] = [_as_shares(weights) for weights in each]
    return found


def _as_shares(weights: dict[Level, int]) -> LevelShares:
    total, order = sum(weights.values()), sorted(weights, key=lambda one: (-weights[one], level_order(one)))
    return {level: weights[level] / total for level in order}
