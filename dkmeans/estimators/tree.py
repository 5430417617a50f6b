"""The divisive tree, as users see it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.algorithms.divisive import Splits
from dkmeans.arrays import Array
from dkmeans.display.markup import bar, panel, swatch, table, tag
from dkmeans.display.text import printable
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.rows import Resources
from dkmeans.errors import InputError
from dkmeans.estimators.predictor import Predictor
from dkmeans.passes.labels import Labeller

if TYPE_CHECKING:
    import pandas as pd

_TERMS_SHOWN = 3
_LEAVES_SHOWN = 16
_UNIT_LENGTH = "(rows are scaled to unit length first)"


@dataclass(frozen=True)
class Split:
    """One cut: rows with `row @ axis <= threshold` go left.

    Positions are in the data's own units, and SSEs in scaled units.
    """

    cluster: int  # the number of the cluster that is cut, which its left part keeps
    new_cluster: int  # the number of the right part
    column: str | None  # if the cut is along one column
    axis: Array
    threshold: float
    mean: float  # of the projections
    otsu: float  # Otsu's threshold, whether or not it is the one used
    histogram: Array  # the weight of the rows in each bin
    bin_edges: Array
    size: int
    left_size: int
    right_size: int
    sse: float
    left_sse: float
    right_sse: float


class Tree:
    """The splits in the order in which they were made, so the first K - 1 give K clusters.

    Sizes leave out rows of weight zero.
    """

    def __init__(self, splits: Splits, preparation: Preparation) -> None:
        self._splits, self._preparation = splits, preparation
        self._names = preparation.columns or tuple(f"x{j}" for j in range(splits.means.shape[1]))

    @property
    def n_clusters(self) -> int:
        return self._splits.n_leaves

    @property
    def centers(self) -> Array:
        """The leaves' means in the data's own units, (clusters, columns)."""
        return self._preparation.unscaled(self._splits.centers())

    @property
    def counts(self) -> Array:
        return self._splits.counts[self._splits.leaves()]

    @property
    def sse(self) -> float:
        """Of the leaves about their means, in scaled units."""
        return math.fsum(self._splits.errors[self._splits.leaves()])

    @property
    def splits(self) -> list[Split]:
        clusters, origins = self._splits.clusters(), self._splits.origins()
        return [
            self._split(s, int(clusters[node]), origins[s]) for s, node in enumerate(self._splits.parents)
        ]

    def cut(self, n_clusters: int) -> Tree:
        """The tree that a fit with this smaller K would grow. No data is read."""
        if not isinstance(n_clusters, numbers.Integral) or not 1 <= n_clusters <= self.n_clusters:
            raise InputError(
                f"a tree of {self.n_clusters} clusters can be cut to a whole number from 1 to "
                f"{self.n_clusters}, not {n_clusters!r}. For more, fit again with a larger n_clusters."
            )
        return Tree(self._splits.first(int(n_clusters)), self._preparation)

    def predict(self, data: Any) -> Any:
        """Each row's leaf, by descent."""
        return self._predictor().labels(data, Resources())

    def to_frame(self) -> pd.DataFrame:
        """A row for each split, with the fields of `Split`."""
        import pandas as pd

        frame = pd.DataFrame(map(vars, self.splits), columns=list(Split.__annotations__))
        return frame.rename_axis("split")

    def to_linkage(self) -> Array:
        """SciPy's linkage matrix over the clusters. A merge's height is the SSE of the merged cluster."""
        splits, k = self._splits, self.n_clusters
        ids, sizes, linkage = splits.clusters().astype(float), np.ones(2 * k - 1), np.empty((k - 1, 4))
        for row, split in enumerate(reversed(range(k - 1))):
            left, right, node = 2 * split + 1, 2 * split + 2, splits.parents[split]
            ids[node], sizes[node] = k + row, sizes[left] + sizes[right]
            linkage[row] = ids[left], ids[right], splits.errors[node], sizes[node]
        return linkage

    def rules(self) -> str:
        """The tree as indented conditions, in the data's own names and units."""
        lines = [_UNIT_LENGTH] if self._preparation.cosine else []
        for depth, condition, cluster, count in self._outline():
            leaf = "" if cluster is None else f": cluster {cluster} ({count:,} row{'s' * (count != 1)})"
            lines.append("|   " * depth + condition + leaf)
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.rules()

    def __repr__(self) -> str:
        return f"<dkmeans.Tree: {self.n_clusters} clusters, SSE {self.sse:.6g}>"

    def _repr_html_(self) -> str:
        shown = self.cut(min(self.n_clusters, _LEAVES_SHOWN))
        rows = [["rule", "rows", "cluster", ""]]
        for depth, condition, cluster, count in shown._outline():
            leaf = (
                ["", ""] if cluster is None else [swatch(cluster), bar(count / shown.counts.max(), cluster)]
            )
            rows.append([tag("span", condition, style=f"margin-left:{1.5 * depth}em"), f"{count:,}", *leaf])
        notes = [_UNIT_LENGTH] if self._preparation.cosine else []
        if shown.n_clusters < self.n_clusters:
            notes.append(f"This is the tree at {shown.n_clusters} clusters. rules() gives all of it.")
        return panel(repr(self)[1:-1], table(rows, left=(0, 2, 3)), *(tag("p", note) for note in notes))

    def _predictor(self) -> Predictor:
        return Predictor(self._preparation, Labeller(self._splits.centers(), self._splits), "the tree")

    def _outline(self) -> Iterator[tuple[int, str, int | None, int]]:
        """Depth first, each node's depth, its condition, its cluster if it is a leaf, and its rows."""
        splits, clusters = self.splits, self._splits.clusters()
        split_of = {int(node): s for s, node in enumerate(self._splits.parents)}
        stack = [(0, -1, "all rows")]
        while stack:
            node, depth, condition = stack.pop()
            if (s := split_of.get(node)) is not None:
                side, value = self._expression(splits[s]), position_text(splits[s], splits[s].threshold)
                stack += [
                    (2 * s + 2, depth + 1, f"{side} > {value}"),
                    (2 * s + 1, depth + 1, f"{side} <= {value}"),
                ]
            if depth >= 0 or not splits:
                cluster = int(clusters[node]) if s is None else None
                yield max(depth, 0), condition, cluster, int(self._splits.counts[node])

    def _split(self, s: int, cluster: int, origin: Array) -> Split:
        splits, preparation = self._splits, self._preparation
        axis, column, node = splits.axes[s].copy(), int(splits.columns[s]), splits.parents[s]
        factor, offset = 1.0, math.fsum(origin * axis)  # BLAS would vary with the CPU
        mean = 0.0 if column < 0 else float(splits.means[node, column])
        if preparation.shift is not None and preparation.divisor is not None and not preparation.cosine:
            if column < 0:
                axis /= preparation.divisor
                offset += math.fsum(preparation.shift * axis)
            else:
                factor, offset = float(preparation.divisor[column]), float(preparation.shift[column])
        places = (float(y) * factor + offset for y in (splits.thresholds[s], mean, splits.otsu[s]))
        edges = (
            np.linspace(splits.bounds[s, 0], splits.bounds[s, 1], splits.histograms.shape[1] + 1) * factor
            + offset
        )
        family = [node, 2 * s + 1, 2 * s + 2]
        totals = *splits.counts[family].tolist(), *splits.errors[family].tolist()
        name = None if column < 0 else self._names[column]
        return Split(cluster, s + 1, name, axis, *places, splits.histograms[s].copy(), edges, *totals)  # type: ignore[call-arg, arg-type]

    def _expression(self, split: Split) -> str:
        if split.column is not None:
            return printable(split.column)
        influence = np.abs(self._splits.axes[split.new_cluster - 1])
        used = [j for j in np.argsort(-influence, kind="stable") if influence[j]]
        terms = [f"{split.axis[j]:.4g}*{printable(self._names[j])}" for j in used[:_TERMS_SHOWN]]
        return " + ".join(terms + ["..."] * (len(used) > _TERMS_SHOWN)).replace("+ -", "- ")


def position_text(split: Split, position: float) -> str:
    """Four digits, and more if the rows differ only in later ones."""
    width = split.bin_edges[-1] - split.bin_edges[0]
    extra = math.log10(abs(position) / width) if 0 < width < abs(position) else 0
    whole = len(f"{abs(position):.0f}") if abs(position) < 1e15 else 0
    return f"{position:.{min(17, max(whole, 4 + int(extra)) if width else 17)}g}"
