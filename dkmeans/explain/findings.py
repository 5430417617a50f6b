"""What the report finds in the rows, and says of each cluster in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.rows import Rows
from dkmeans.errors import counted
from dkmeans.explain.colors import color
from dkmeans.explain.markup import Markup, joined, swatch, table, tag
from dkmeans.explain.summary import size_table
from dkmeans.io.conversion.levels import MISSING_LEVEL
from dkmeans.model.fitted import Model
from dkmeans.passes.results.description import Clusters, LevelShares, Sizes, quantiles_of

MOST_CLUSTERS = 256  # that the report shows
_MOST_AMOUNTS, _MOST_CELLS = 32, 2048  # columns whose quartiles are found, and those times the clusters
_MOST_ACROSS = 8  # clusters that the table has side by side
_MOST_TRAITS = 4  # of one cluster
_LEAST_OFFSET = 0.3  # of a trait, in standard deviations
_LEAST_EXCESS = 0.15  # of a level's share in a cluster, over that in all rows
_QUARTILES = [Fraction(n, 4) for n in (1, 2, 3)]


def shown_amounts(model: Model) -> list[int]:
    """Choose the numeric columns and dates to describe: all, or of many those that matter most."""
    (k, _), m = model.centers.shape, model.columns.n_amounts
    if m <= (most := min(_MOST_AMOUNTS, max(8, _MOST_CELLS // k))):
        return list(range(m))
    traits = [model.naming.traits(cluster) for cluster in range(min(k, MOST_CLUSTERS))]
    named = [own[rank] for rank in range(max(map(len, traits))) for own in traits if rank < len(own)]
    if model.preparation.field and named:  # any others would be their neighbours
        return sorted([*dict.fromkeys(named)][:most])
    widest = np.argsort(-model.scaled_centers[:, :m].std(axis=0), kind="stable")[:most].tolist()
    return sorted([*dict.fromkeys(j for j in named + widest if j < m)][:most])


def quartiles_of(rows: Rows, model: Model, amounts: Sequence[int]) -> dict[int, Array]:
    """Return the quartiles of some columns, as `Findings` holds them."""
    each = Clusters(model.preparation, model.labeller), Clusters(model.preparation)
    quartiles = np.concatenate([quantiles_of(rows, groups, amounts, _QUARTILES) for groups in each])
    return dict(zip(amounts, quartiles.swapaxes(0, 1), strict=True))


@dataclass(frozen=True)
class Findings:
    """What `describe` finds, with quartiles too. After the last cluster comes a group of all rows."""

    model: Model
    sizes: Sizes
    quartiles: dict[int, Array]  # by column: (groups, 3)
    levels: dict[str, list[LevelShares]]

    def cards(self, apart: Array) -> Markup:
        """Say what each cluster is. `apart` has the centres' offsets from the mean in standard deviations."""
        frame, cards = Markup('<article style="border-color:{}">{}</article>'), []
        for cluster, name in enumerate(self.model.names[:MOST_CLUSTERS]):
            traits = [tag("li", trait) for trait in self._traits(cluster, apart[cluster])]
            if self.sizes.counts[cluster]:
                details = tag("ul", *traits[:_MOST_TRAITS] or [tag("li", "No column stands out.")])
            else:
                details = tag("ul")
            content = joined([tag("h3", swatch(cluster, name)), tag("p", self._size(cluster)), details])
            cards.append(frame.format(color(cluster), content))
        return joined(cards)

    def medians(self) -> Markup:
        """Tabulate the sizes, the medians and the commonest levels, of each cluster and of all rows."""
        sizes, columns, k = self.sizes, self.model.columns, len(self.model.centers)
        groups = [*range(min(k, MOST_CLUSTERS)), k]
        titles = [*map(swatch, groups[:-1], self.model.names), "all rows"]
        heading, *own = size_table(sizes.counts, sizes.weights, MOST_CLUSTERS)
        whole = size_table(sizes.counts.sum(keepdims=True), sizes.weights.sum(keepdims=True), 1)[1]
        whole += [whole[0], whole[1]] if len(whole) < len(heading) else []
        lines = [["", *titles], *map(list, zip(heading, *own, whole[: len(heading)], strict=True))]
        for column, values in self.quartiles.items():
            lines.append([columns.names[column], *columns.texts(column, values[groups, 1])])
        for category, each in self.levels.items():
            lines.append([category, *(_commonest(each[group]) for group in groups)])
        return table(lines if k <= _MOST_ACROSS else list(zip(*lines, strict=True)))

    def _size(self, cluster: int) -> str:
        counts = self.sizes.counts
        text = f"{counted(int(counts[cluster]), 'row')}, {counts[cluster] / counts.sum():.1%} of all"
        is_weighted = not np.array_equal(counts, self.sizes.weights)
        return text + f", with {self.sizes.shares[cluster]:.1%} of the weight" * is_weighted

    def _traits(self, cluster: int, apart: Array) -> Iterator[Markup]:
        """Yield what sets a cluster apart: first what its name says, and then the rest by strength.

        Such a further amount must have three quarters of the cluster on one side of the median of all rows.
        """
        columns, named = self.model.columns, self.model.naming.traits(cluster)
        others = [j for j in self.quartiles if abs(apart[j]) >= _LEAST_OFFSET]
        others += [j for own in columns.categories.values() for j in own[:-1] if apart[j] >= _LEAST_OFFSET]
        found = np.array([*dict.fromkeys(named + others * (not self.model.preparation.field))], np.intp)
        rest = (column for column, _ in self.model.naming.varied(found, np.abs(apart[found])))
        for column in dict.fromkeys([*named, *rest]):
            if level := columns.level(column):
                each, key = self.levels[level[0]], None if level[1] == MISSING_LEVEL else level[1]
                share, usual = each[cluster].get(key, 0.0), each[-1].get(key, 0.0)
                if column in named or share - usual >= _LEAST_EXCESS:
                    yield _trait(f"{level[0]} is {level[1]}", f"in {share:.0%}, against {usual:.0%} overall")
            elif column in self.quartiles and not np.isnan(self.quartiles[column][cluster, 1]):
                values = self.quartiles[column]
                nearer = values[cluster, 0 if apart[column] > 0 else 2]  # of the quartiles
                if column in named or np.sign(nearer - values[-1, 1]) == np.sign(apart[column]):
                    low, own, high, whole = columns.texts(column, [*values[cluster], values[-1, 1]])
                    half = f"; the middle half is {low} to {high}" * (low != high)
                    words = self.model.naming.words(cluster, column)
                    cell = f"in the cell {columns.names[column]}, " * bool(self.model.preparation.field)
                    yield _trait(words, f"{cell}typically {own}, against {whole} overall{half}")


def _trait(title: str, detail: str) -> Markup:
    return joined([tag("b", title), " ", tag("small", detail)])


def _commonest(shares: LevelShares) -> str:
    return next((f"{level or MISSING_LEVEL} ({share:.0%})" for level, share in shares.items()), "")
