"""A tree as indented conditions."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkmeans.errors import counted, printable
from dkmeans.explain.markup import Markup, bar, panel, swatch, table, tag
from dkmeans.model.columns import date_text
from dkmeans.model.named_tree import NamedTree, Split
from dkmeans.prepare.logarithm import signed_exp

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
    notes.append("The tree of a KMeans or MiniBatchKMeans is its start, and not its final clusters.")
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
            side, left, right = map(printable, conditions(tree, splits[s]))
            stack += [(2 * s + 2, depth + 1, f"{side} {right}"), (2 * s + 1, depth + 1, f"{side} {left}")]
        if depth >= 0 or not splits:
            cluster = int(clusters[node]) if s is None else None
            yield max(depth, 0), condition, cluster, int(tree._splits.counts[node])


def conditions(tree: NamedTree, split: Split) -> tuple[str, str, str]:
    """Return what a split tests, and the conditions of its two sides, such as "spend", "<= 5" and "> 5"."""
    column, value = own_column(tree, split), position_text(tree, split, split.threshold)
    if column is not None and (level := tree._columns.level(column)):
        return level[0], f"is not {level[1]}", f"is {level[1]}"
    side = split.column or _leading_terms(tree, split) if column is None else tree._columns.names[column]
    return side, f"<= {value}", f"> {value}"


def own_column(tree: NamedTree, split: Split) -> int | None:
    """Return the prepared column along which a split cuts, if there is one and it has the data's units."""
    column = int(tree._splits.columns[split.new_cluster - 1])
    return None if column < 0 or tree._preparation.cosine else column


def _leading_terms(tree: NamedTree, split: Split) -> str:
    """Spell a split's axis. A level counts as 1 in a row that has it, and a date as its days since 1970."""
    influence, columns = np.abs(tree._splits.axes[split.new_cluster - 1]), tree._columns
    used = [j for j in np.argsort(-influence, kind="stable").tolist() if influence[j]]
    terms = []
    for j in used[:_TERMS_SHOWN]:
        form = "[{}]" if j >= columns.n_amounts else "days({})" if j in columns.dates else "{}"
        terms.append(f"{split.axis[j]:.4g}*{form.format(tree._names[j])}")
    return " + ".join(terms + ["..."] * (len(used) > _TERMS_SHOWN)).replace("+ -", "- ")


def position_text(tree: NamedTree, split: Split, position: float) -> str:
    """Format a position on a split's axis with four digits, or more if the rows differ only in later ones."""
    column, places = own_column(tree, split), np.array([*split.bin_edges[[0, -1]], position])
    low, high, position = (signed_exp(places) if column in tree._columns.logged else places).tolist()
    if column is not None and column in tree._columns.dates:
        return date_text(position, with_time=True)
    width = high - low
    extra = math.log10(abs(position) / width) if 0 < width < abs(position) else 0
    whole = len(f"{abs(position):.0f}") if abs(position) < 1e15 else 0
    return f"{position:.{min(17, max(whole, 4 + int(extra)) if width else 17)}g}"
