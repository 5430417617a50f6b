"""The divisive tree, as users see it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.algorithms.divisive import Splits
from dkmeans.algorithms.labels import Labeller
from dkmeans.engine.preparation import Preparation
from dkmeans.engine.rows import Resources
from dkmeans.errors import InputError
from dkmeans.kernels.jit import Array
from dkmeans.model.predictor import Predictor
from dkmeans.model.text import printable

if TYPE_CHECKING:
    import pandas as pd

_TERMS_SHOWN = 3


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
        labeller = Labeller(self._splits.centers(), self._splits)
        return Predictor(self._preparation, labeller, "the tree").labels(data, Resources())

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
        splits, clusters = self.splits, self._splits.clusters()
        split_of = {int(node): s for s, node in enumerate(self._splits.parents)}
        lines = ["(rows are scaled to unit length first)"] if self._preparation.cosine else []
        stack = [(0, -1, "all rows")]
        while stack:
            node, depth, condition = stack.pop()
            if node not in split_of:
                count = int(self._splits.counts[node])
                condition += f": cluster {clusters[node]} ({count:,} row{'s' * (count != 1)})"
            else:
                s = split_of[node]
                side, value = self._expression(splits[s]), _threshold_text(splits[s])
                stack += [
                    (2 * s + 2, depth + 1, f"{side} > {value}"),
                    (2 * s + 1, depth + 1, f"{side} <= {value}"),
                ]
            if depth >= 0 or not splits:
                lines.append("|   " * depth + condition)
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.rules()

    def __repr__(self) -> str:
        return f"<dkmeans.Tree: {self.n_clusters} clusters, SSE {self.sse:.6g}>"

    def _split(self, s: int, cluster: int, origin: Array) -> Split:
        splits, preparation = self._splits, self._preparation
        axis, column, node = splits.axes[s].copy(), int(splits.columns[s]), splits.parents[s]
        factor, offset = 1.0, float(origin @ axis)
        mean = 0.0 if column < 0 else float(splits.means[node, column])
        if preparation.shift is not None and preparation.divisor is not None and not preparation.cosine:
            if column < 0:
                axis /= preparation.divisor
                offset += float(preparation.shift @ axis)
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


def _threshold_text(split: Split) -> str:
    """Four digits, and more if the rows differ only in later ones."""
    width = split.bin_edges[-1] - split.bin_edges[0]
    extra = math.log10(abs(split.threshold) / width) if 0 < width < abs(split.threshold) else 0
    whole = len(f"{abs(split.threshold):.0f}") if abs(split.threshold) < 1e15 else 0
    return f"{split.threshold:.{min(17, max(whole, 4 + int(extra)) if width else 17)}g}"
