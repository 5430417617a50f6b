"""A tree as indented conditions."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkmeans.errors import counted, printable
from dkmeans.explain.markup import Markup, bar, panel, swatch, table, tag
from dkmeans.model.named_tree import NamedTree, Split

_TERMS_SHOWN = 3
_LEAVES_SHOWN = 16
_UNIT_LENGTH = "(rows are scaled to unit length first)"


def rules_text(tree: NamedTree) -> str:
    """Return a whole tree as text, with a line for each side of each cut."""
    lines = [_UNIT_LENGTH] if tree._preparation.cosine else []
    for depth, condition, cluster, count in _outline(tree):
        leaf = "" if cluster is None else f": cluster {cluster} ({counted(count, 'row')})"
        lines.append("|   " * depth + condition + leaf)
    return "\n".join(lines)


def rules_html(tree: NamedTree, title: str) -> Markup:
    """Return a notebook's display of a tree. Of a large one it shows the first splits."""
    shown = tree.cut(min(tree.n_clusters, _LEAVES_SHOWN))
    rows = [["rule", "rows", "cluster", ""]]
    for depth, condition, cluster, count in _outline(shown):
        leaf = ["", ""] if cluster is None else [swatch(cluster), bar(count / shown.counts.max(), cluster)]
        rows.append([tag("span", condition, style=f"margin-left:{1.5 * depth}em"), f"{count:,}", *leaf])
    notes = [_UNIT_LENGTH] if tree._preparation.cosine else []
    if shown.n_clusters < tree.n_clusters:
        notes.append(f"This is the tree at {shown.n_clusters} clusters. rules() gives all of it.")
    return panel(title, table(rows, left=(0, 2, 3)), *(tag("p", note) for note in notes))


def _outline(tree: NamedTree) -> Iterator[tuple[int, str, int | None, int]]:
    """Yield, depth first, each node's depth, its condition, its cluster if it is a leaf, and its size."""
    splits, clusters = tree.splits, tree._splits.clusters()
    split_of = {int(node): s for s, node in enumerate(tree._splits.parents)}
    stack = [(0, -1, "all rows")]
    while stack:
        node, depth, condition = stack.pop()
        if (s := split_of.get(node)) is not None:
            side, value = _expression(tree, splits[s]), position_text(splits[s], splits[s].threshold)
            stack += [
                (2 * s + 2, depth + 1, f"{side} > {value}"),
                (2 * s + 1, depth + 1, f"{side} <= {value}"),
            ]
        if depth >= 0 or not splits:
            cluster = int(clusters[node]) if s is None else None
            yield max(depth, 0), condition, cluster, int(tree._splits.counts[node])


def _expression(tree: NamedTree, split: Split) -> str:
    """Name what a split compares with its threshold: a column, or the leading terms of its axis."""
    if split.column is not None:
        return printable(split.column)
    influence = np.abs(tree._splits.axes[split.new_cluster - 1])
    used = [j for j in np.argsort(-influence, kind="stable") if influence[j]]
    terms = [f"{split.axis[j]:.4g}*{printable(tree._names[j])}" for j in used[:_TERMS_SHOWN]]
    return " + ".join(terms + ["..."] * (len(used) > _TERMS_SHOWN)).replace("+ -", "- ")


def position_text(split: Split, position: float) -> str:
    """Format a position on a split's axis with four digits, or more if the rows differ only in later ones."""
    width = split.bin_edges[-1] - split.bin_edges[0]
    extra = math.log10(abs(position) / width) if 0 < width < abs(position) else 0
    whole = len(f"{abs(position):.0f}") if abs(position) < 1e15 else 0
    return f"{position:.{min(17, max(whole, 4 + int(extra)) if width else 17)}g}"
