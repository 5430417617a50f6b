"""Gives rows their labels, by the nearest centre or by descent through a tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.csr import Matrix
from dkmeans.io.source import RawBlock, joined
from dkmeans.kernels.search.nearest import Search
from dkmeans.kernels.search.uncompiled import UncompiledSearch
from dkmeans.kernels.uncompiled import descend, is_without_kernels
from dkmeans.prepare.blocks import Block
from dkmeans.prepare.preparation import Preparation
from dkmeans.prepare.zero_rows import in_portions

_PORTION_BYTES = 1 << 24

NEAREST = np.dtype([("label", np.int32), ("distance", np.float64)])
_QUICK_WORK = 1 << 20  # multiply-adds, which NumPy does in about the time of a call


class Axes(NamedTuple):
    """The directions along which some nodes are cut.

    A row's projection is its column `picks[i]`, or if that is -1 - v, (row - origins[v]) . vectors[v].
    """

    picks: Array
    origins: Array
    vectors: Array


class Cuts(NamedTuple):
    """A tree as the arrays that kernels descend. A row goes right if its projection exceeds the threshold."""

    children: Array  # by node: the left one, or -1 where rows stop; the right one follows it
    thresholds: Array
    picks: Array  # these three as in `Axes`
    origins: Array
    vectors: Array

    @staticmethod
    def of(n_nodes: int, parents: Any, children: Any, thresholds: Any, axes: Axes) -> Cuts:
        """Make the arrays from values for the parents alone."""
        cuts = Cuts(np.full(n_nodes, -1, np.int32), np.zeros(n_nodes), np.zeros(n_nodes, np.int32), *axes[1:])
        cuts.children[parents], cuts.thresholds[parents] = children, thresholds
        cuts.picks[parents] = axes.picks
        return cuts


@dataclass(frozen=True)
class Labeller:
    """Labels rows that are prepared already, by their nearest centres or by a tree's cuts."""

    centers: Array
    cuts: Cuts | None = None  # if given, a row's label is that of its leaf
    clusters: Array | None = None  # by node
    offsets: Array | None = None  # added to the squared distances in choosing a centre

    def __reduce__(self) -> tuple[type, tuple[Array, Cuts | None, Array | None, Array | None]]:
        return Labeller, (self.centers, self.cuts, self.clusters, self.offsets)

    def of(self, x: Matrix) -> Array:
        """Return the labels of prepared rows."""
        if self.cuts is None or self.clusters is None:
            return self._search_for(x).labels(x)
        nodes = np.zeros(len(x), np.int32)
        descend(x, nodes, *self.cuts, np.empty(0))
        return self.clusters.take(nodes)

    def labels(self, block: Block, known: Array | None = None) -> Array:
        """Return a label for each row of the raw block, and -1 for a skipped one.

        `known` are the labels of `block.x`, if the caller has them.
        """
        idle = None if block.idle is None else self.of(block.idle)
        return block.spread(self.of(block.x) if known is None else known, idle, -1)

    def labels_and_distances(self, block: Block) -> tuple[Array, Array]:
        """Return each row's label and its distance from that centre, or NaN. The block has no weights."""
        labels = self.of(block.x)
        distances = np.sqrt(self.search.own_distances(block.x, labels, exact=False))
        return block.spread(labels, None, -1), block.spread(distances, None, np.nan)

    def nearest(self, block: Block, n: int) -> tuple[Array, Array]:
        """Return each row's `n` best centres and its distances from them, or -1 and NaN, as (rows, n).

        The first is its label, even if that is a leaf whose centre is not the nearest.
        """
        search = self._search_for(block.x)
        labels, squares = search.nearest(block.x, n)
        if self.cuts is not None:
            leaves = self.of(block.x)
            others = np.argsort(labels == leaves[:, None], axis=1, kind="stable")[:, :-1]
            own = search.own_distances(block.x, leaves, exact=False)
            labels = np.column_stack([leaves, np.take_along_axis(labels, others, 1)])
            squares = np.column_stack([own, np.take_along_axis(squares, others, 1)])
        return block.spread(labels, None, -1), block.spread(np.sqrt(squares, out=squares), None, np.nan)

    def all_distances(self, block: Block) -> Array:
        """Return the distances (rows, centres) of a block without weights."""
        squares = self.search.all_distances(block.x)
        return block.spread(np.sqrt(squares, out=squares), None, np.nan)

    @cached_property
    def search(self) -> Search:
        return Search(self.centers, offsets=self.offsets)

    @cached_property
    def _uncompiled_search(self) -> UncompiledSearch:
        return UncompiledSearch(self.search.centers, self.search.offsets)

    def _search_for(self, x: Matrix) -> Search | UncompiledSearch:
        """Choose NumPy for a few rows, unless the kernels are faster and have served these centres before."""
        is_slow = self.search.has_tables and len(x) * self.centers.size > _QUICK_WORK
        return self._uncompiled_search if is_without_kernels() and not is_slow else self.search


@dataclass(frozen=True)
class ArrayLabeller:
    """Prepares and labels stored rows that are at hand as one array, on the calling thread.

    `first_row` and `part` say in an error where the rows came from.
    """

    preparation: Preparation
    labeller: Labeller

    @default_floats()
    def labels(self, values: Matrix, first_row: int = 0, part: str = "") -> Array:
        """Return each row's label, and -1 for a skipped one."""
        return self._of_rows(self.labeller.labels, values, first_row, part)

    @default_floats()
    def distances(self, values: Matrix, first_row: int = 0, part: str = "") -> Array:
        """Return each row's distance from each centre."""
        return self._of_rows(self.labeller.all_distances, values, first_row, part)

    @default_floats()
    def nearest(self, n: int, values: Matrix, first_row: int = 0, part: str = "") -> Array:
        """Return each row's `n` best centres, as records of `NEAREST`."""

        def records(block: Block) -> Array:
            found = np.empty((block.n_raw, n), NEAREST)
            found["label"], found["distance"] = self.labeller.nearest(block, n)
            return found

        return self._of_rows(records, values, first_row, part)

    def _of_rows(self, find: Callable[[Block], Array], values: Matrix, first_row: int, part: str) -> Array:
        raw = joined([RawBlock(values, places=((0, part),))], 0)
        portions = in_portions(raw, self.preparation, _PORTION_BYTES)
        return np.concatenate([find(self.preparation.apply(each, first_row)) for each in portions])
