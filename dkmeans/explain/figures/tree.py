"""The divisive tree: its cuts over the rows, one split's histogram, and its dendrogram."""

from __future__ import annotations

import numbers
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from dkmeans.arrays import Array
from dkmeans.errors import InputError, counted
from dkmeans.explain.colors import color
from dkmeans.explain.figures.density import draw_rows
from dkmeans.explain.figures.style import (
    FAINT,
    INK,
    MOST_NUMBERED,
    SIZE,
    entitle,
    literal,
    number_clusters,
    prepared,
)
from dkmeans.explain.figures.ticks import label_axis
from dkmeans.explain.rules import conditions, own_column, position_text
from dkmeans.model.named_tree import NamedTree, Split
from dkmeans.model.results import Splits
from dkmeans.passes.data import Data

_MOST_NAMED = 12  # splits


def cuts(data: Data, tree: NamedTree, ax: Axes | None) -> Axes:
    """Draw the tree's cuts as lines over rows of two columns."""
    weights, splits = tree._splits.weights[tree._splits.leaves()], tree.splits
    ax, note = draw_rows(data, tree._splits.labeller(tree._splits.centers()), weights, ax)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    frame = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    lines = dict(_cut_lines(splits, frame))
    widths = [0.6 + 1.2 * np.sqrt(splits[at].sse / splits[0].sse) for at in lines]
    ax.add_collection(LineCollection(list(lines.values()), colors=INK, linewidths=widths), autolim=False)
    if len(splits) <= _MOST_NAMED:
        _letter(ax, lines, frame[2] - frame[0])
    entitle(ax, f"{counted(len(splits), 'cut')}, SSE {tree.sse:,.6g}", note)
    return ax


def _letter(ax: Axes, lines: dict[int, Array], size: Array) -> None:
    """Put a letter on each line, where it is farthest from all the lines' ends."""
    ends = np.reshape(list(lines.values()), (-1, 2))
    for at, (start, end) in lines.items():
        places = np.linspace(start, end, 30)
        x, y = places[np.linalg.norm((places[:, None] - ends) / size, axis=2).min(axis=1).argmax()]
        ring = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": INK, "lw": 0.6}
        ax.text(x, y, chr(ord("a") + at), size=7, color=INK, ha="center", va="center", bbox=ring)


def _cut_lines(splits: list[Split], frame: Array) -> Iterator[tuple[int, Array]]:
    """Yield each split's number, and the ends of its line within the region that it divides."""
    regions = {0: frame}
    for at, split in enumerate(splits):
        corners = regions[split.cluster]
        heights = corners @ split.axis - split.threshold
        sides: tuple[list[Array], list[Array]] = [], []
        ends = []
        for a, b, here, there in zip(
            corners, np.roll(corners, -1, axis=0), heights, np.roll(heights, -1), strict=True
        ):
            sides[int(here > 0)].append(a)
            if (here > 0) != (there > 0):
                ends.append(a + (b - a) * (here / (here - there)))
                for side in sides:
                    side.append(ends[-1])
        regions[split.cluster], regions[split.new_cluster] = (np.reshape(side, (-1, 2)) for side in sides)
        if ends:
            yield at, np.array(ends[:2])


def histogram(tree: NamedTree, index: int, ax: Axes | None) -> Axes:
    """Draw the histogram of split `index`, with the mean and Otsu's threshold."""
    n_splits = tree.n_clusters - 1
    if not isinstance(index, numbers.Integral) or not -n_splits <= index < n_splits:
        raise InputError(
            f"this tree has {counted(n_splits, 'split')}, counted from 0, so there is no split {index!r}."
        )
    split, ax = tree.cut(index % n_splits + 2).splits[-1], prepared(ax)
    # Few rows would make a comb of the bins, so those are shown several together.
    n_bins = len(split.histogram)
    group = max(n for n in range(1, max(1, n_bins // max(24, split.size // 8)) + 1) if n_bins % n == 0)
    heights, edges = split.histogram.reshape(-1, group).sum(axis=1), split.bin_edges[::group]
    for cluster, size, side in (
        (split.cluster, split.left_size, np.minimum(edges, split.threshold)),
        (split.new_cluster, split.right_size, np.maximum(edges, split.threshold)),
    ):
        label = f"cluster {cluster}: {counted(size, 'row')}"
        ax.stairs(heights, side, fill=True, color=color(cluster), label=label)
    used = "Otsu" if split.threshold == split.otsu else "mean"
    for name, place in (("mean", split.mean), ("Otsu", split.otsu)):
        label = f"{name}: {position_text(tree, split, place)}{' (the cut)' * (name == used)}"
        ax.axvline(place, ymax=0.82, color=INK, lw=1.3, ls="-" if name == used else "--", label=label)
    ax.set_ylim(0, 1.28 * heights.max())
    ax.set_xlabel("position along the principal axis" if split.column is None else literal(split.column))
    if (column := own_column(tree, split)) is not None:
        label_axis(ax.xaxis, tree._columns, column)
    ax.set_ylabel("rows" if split.histogram.sum() == split.size else "weight")
    ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small", borderaxespad=0.2)
    errors = f"SSE {split.sse:,.6g} becomes {split.left_sse:,.6g} + {split.right_sse:,.6g}"
    entitle(ax, f"Split {split.new_cluster - 1}: the mean and Otsu's threshold", errors)
    return ax


def dendrogram_size(tree: NamedTree) -> tuple[float, float]:
    """Return the width and height in inches that suit `dendrogram`."""
    return float(np.clip(0.1 * tree.n_clusters, SIZE[0], 10)), SIZE[1]


def dendrogram(tree: NamedTree, ax: Axes | None) -> Axes:
    """Draw the tree, with each split at the height of the SSE of the cluster that it divides."""
    shown, ax = tree.cut(min(tree.n_clusters, MOST_NUMBERED)), prepared(ax, dendrogram_size(tree))
    splits, k = shown._splits, shown.n_clusters
    x, leaves, errors = _across(splits), splits.leaves(), splits.errors[splits.parents]
    floor, top = 0.0, 1.08 * splits.errors[0] or 1.0
    if k > 1 and 0 < 20 * errors.min() < top:
        floor, top = errors.min() / 1.5, 1.3 * top
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 1000 * floor else (1,)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.7g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(xlim=(-0.7, k - 0.3), ylim=(floor, top), xticks=[], ylabel="SSE of the cluster that is split")
    # The numbers stand in one or more tiers, measured from the foot of the axes.
    tiers = 0.03 + 0.04 * (x[leaves] % (1 + k // 36))
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array([floor, top]))
    low -= (high - low) * (tiers.max() + 0.02) * (floor > 0 or k > 20)
    y = splits.errors.copy()
    y[leaves] = np.minimum(scale.inverted().transform(low + tiers * (high - low)), errors.min(initial=top))
    ax.set_ylim(bottom=scale.inverted().transform(np.array([low]))[0])
    brackets = [
        [(x[a], y[a]), (x[a], y[node]), (x[a + 1], y[node]), (x[a + 1], y[a + 1])]
        for a, node in zip(range(1, 2 * k - 1, 2), splits.parents, strict=True)
    ]
    ax.add_collection(LineCollection(brackets, colors=FAINT, linewidths=1 if k < 40 else 0.7), autolim=False)
    number_clusters(ax, np.arange(k), np.column_stack([x[leaves], y[leaves]]), k)
    for split, node in zip(shown.splits, splits.parents, strict=True):
        if split.column is not None and (k <= _MOST_NAMED or split.new_cluster <= 3):
            side, left, _ = conditions(shown, split)
            rule = f"{literal(side)} {literal(left)}".replace(" <= ", " \N{LESS-THAN OR EQUAL TO} ")
            backing = {"boxstyle": "square,pad=0.15", "fc": "white", "ec": "none"}
            ax.text(x[node], y[node], rule, size=7, color=INK, ha="center", va="center", bbox=backing)
    ax.spines["bottom"].set_visible(False)
    part = "" if k == tree.n_clusters else f"the first {k} of "
    entitle(ax, "Divisive tree", f"{part}{counted(tree.n_clusters, 'cluster')}")
    return ax


def _across(splits: Splits) -> Array:
    """Return each node's horizontal place: leaves are one apart, and a parent is between its children."""
    order = [0]
    for at, node in enumerate(splits.parents):
        place = order.index(node)
        order[place : place + 1] = 2 * at + 1, 2 * at + 2
    x = np.zeros(len(splits.counts))
    x[order] = np.arange(len(order))
    for at in reversed(range(len(splits.parents))):
        x[splits.parents[at]] = (x[2 * at + 1] + x[2 * at + 2]) / 2
    return x
