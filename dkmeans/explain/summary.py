"""What a person wants to know of a model, as text."""

from __future__ import annotations

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.text import table
from dkmeans.model.columns import Columns
from dkmeans.model.fitted import Model
from dkmeans.model.settings import DIVISIVE_CLUSTERING, MINIBATCH, Settings
from dkmeans.prepare.components import Components

_MOST_CLUSTERS, _MOST_COLUMNS = 40, 8  # in the text
_WIDE = 32  # columns
_MOST_LEADING = 5


def facts(model: Model) -> list[tuple[str, str]]:
    """Return the main facts about a model, each as a name and a text."""
    solution, settings = model.solution, model.settings
    k, d = len(solution.centers), model.n_columns
    skipped = f", {model.n_skipped:,} of them skipped as missing" if model.n_skipped else ""
    components = model.preparation.components
    sse = f"{solution.inertia:,.7g}" + (" in scaled units" if model.is_scaled and not components else "")
    if model.recipe and model.recipe.n_updates:
        sse += " of the last update's rows"
    if components:
        sse += " within the components"
    if solution.history:
        sse += f" (at the start {solution.initial_inertia:,.7g})"
    return [
        ("clusters", f"{k:,}" + f", with room for {model.room:,} more" * bool(model.room)),
        ("rows", f"{model.n_rows:,}{skipped}"),
        (
            "columns",
            f"{model.n_features:,}" + f", or {d:,} with one for each level" * (d != model.n_features),
        ),
        *([("components", _explained(components))] if components else []),
        ("method", ", ".join(_asked_for(settings))),
        *([] if model.recipe is None else [("recipe", str(model.recipe))]),
        ("SSE", sse),
        ("stopped", _why_stopped(model)),
        ("passes", f"{model.n_passes:,}"),
        ("fingerprint", model.fingerprint),
    ]


def _explained(components: Components) -> str:
    return f"{len(components):,}, with {components.explained.sum():.1%} of the variance"


def _asked_for(settings: Settings) -> list[str]:
    """Describe the settings that differ from a plain fit's."""
    given = "a model's centres" if settings.from_model else "given centres"
    method = [settings.init if isinstance(settings.init, str) else given]
    method += ["mini-batches"] if settings.estimator == MINIBATCH else []
    method += [f"{settings.scaling} scaling"] if settings.scaling else []
    method += ["cosine metric"] if settings.metric == "cosine" else []
    method += (
        ["refined thoroughly" if settings.refine == "thorough" else "refined"] if settings.refine else []
    )
    method += [f"sample of {settings.sample_size:,}"] if settings.sample_size else []
    return method + ([] if settings.balance is None else [f"balance {settings.balance:g}"])


def size_table(counts: Array, weights: Array, most: int) -> list[list[str]]:
    """Return a heading, and the size of each of the first clusters: in rows, and in any weight."""
    columns = [["rows", *(f"{count:,}" for count in counts[:most])], ["share", *_shares(counts, most)]]
    if not np.array_equal(counts, weights):
        columns[1][0] = "of rows"
        columns += [["weight", *(f"{one:,.7g}" for one in weights[:most])]]
        columns += [["of weight", *_shares(weights, most)]]
    return [list(row) for row in zip(*columns, strict=True)]


def _shares(sizes: Array, most: int) -> list[str]:
    return [f"{share:.1%}" for share in sizes[:most] / (sizes.sum() or 1)]


def cluster_table(model: Model, most_clusters: int, most_columns: int) -> list[list[str]]:
    """Return a heading and a row for each of the first clusters, with its size and its centre."""
    sizes = size_table(model.solution.counts, model.solution.weights, most_clusters)
    wide = _named_cells if model.preparation.field else _leading
    centers = wide(model, most_clusters) if is_wide(model) else _first(model, most_clusters, most_columns)
    numbers = ["cluster", *map(str, range(len(sizes) - 1))]
    rows = [[number, *size, *center] for number, size, center in zip(numbers, sizes, centers, strict=True)]
    return rows + [["..."] * len(rows[0])] * (len(model.centers) > most_clusters)


def is_wide(model: Model) -> bool:
    """Tell whether the first few columns say so little that each cluster shows its leading ones."""
    return model.n_features > _WIDE


def _first(model: Model, most_clusters: int, most_columns: int) -> list[list[str]]:
    """Return a heading, and each centre in the first columns. Of a category it shows the largest level."""
    columns, centers = model.columns, model.centers
    shown = [
        [columns.names[j], *columns.texts(j, centers[:, j])[:most_clusters]]
        for j in range(min(columns.n_amounts, most_columns))
    ]
    for category, own in list(columns.categories.items())[: most_columns - len(shown)]:
        shares = centers[:most_clusters, own]
        levels = (columns.names[own[at]].removeprefix(f"{category}=") for at in shares.argmax(axis=1))
        shown.append([category, *map("{} ({:.0%})".format, levels, shares.max(axis=1))])
    more = ["..."] * (model.n_features > most_columns)
    return [[*row, *more] for row in zip(*shown, strict=True)]


def _leading(model: Model, most_clusters: int) -> list[list[str]]:
    """Return a heading, and each cluster's leading columns with their values.

    Those are the columns in which its centre lies farthest beyond the mean, seen from 0. If there are too
    few, those follow in which it falls farthest short of the mean.
    """
    centers, columns = model.scaled_centers, model.columns
    mean = model.shares @ centers * (len(centers) > 1)
    rows = [["leading columns", *[""] * (_MOST_LEADING - 1)]]
    for center, shown in zip(centers[:most_clusters], model.centers, strict=False):
        leads = (center - mean) * np.sign(center)
        sizes = np.abs(center - mean)
        found = np.flatnonzero(sizes)
        found = found[np.lexsort([-sizes[found], leads[found] <= 0])[:_MOST_LEADING]]
        cells = [_named_value(columns, j, shown[j]) for j in found.tolist()]
        rows.append(cells + [""] * (_MOST_LEADING - len(cells)))
    return rows


def _named_cells(model: Model, most_clusters: int) -> list[list[str]]:
    """Return a heading, and the cells that name each cluster of a field, with their values."""
    rows = [["leading cells", ""]]
    for cluster, center in enumerate(model.centers[:most_clusters]):
        cells = [_named_value(model.columns, j, center[j]) for j in model.naming.traits(cluster)]
        rows.append([*cells, "", ""][:2])
    return rows


def _named_value(columns: Columns, column: int, value: float) -> str:
    name, (text,) = columns.names[column], columns.texts(column, [value], 3)
    if "=" in name and column < columns.n_amounts:  # as with a coordinate
        return f"{name}: {text}"
    return f"{name}={text}" if column < columns.n_amounts else f"{name} ({text})"


def summary(model: Model) -> str:
    """Return a model's facts, the names of its clusters, and their sizes and centres, as text."""
    k = len(model.centers)
    n_shown = k if k <= _MOST_CLUSTERS else _MOST_CLUSTERS // 2
    names = [["number", "name"], *([str(at), name] for at, name in enumerate(model.names[:n_shown]))]
    names += [["...", ""]] * (n_shown < k)
    clusters = cluster_table(model, n_shown, _MOST_COLUMNS)
    return "\n\n".join(
        [table([*facts(model), *model.notes], 2), table(names, also_left=[1]), table(clusters)]
    )


def offsets(model: Model, deviations: Array | None) -> Array:
    """Return the centres less their weighted mean: in scaled units, or in the columns' `deviations`."""
    centers = model.scaled_centers
    from_first = centers - centers[0]  # so that a constant column gives exactly zero
    apart = from_first - model.shares @ from_first
    return apart if deviations is None else apart / np.where(deviations > 0, deviations, np.inf)


def _why_stopped(model: Model) -> str:
    iterations = counted(len(model.solution.history), "iteration")
    if model.settings.estimator == DIVISIVE_CLUSTERING:
        return f"after {counted(len(model.solution.centers) - 1, 'split')}"
    if model.ran_epochs:
        return f"after {counted(len(model.solution.history), 'epoch')}"
    if model.solution.converged:
        return f"converged after {iterations} (tol {model.settings.tol})"
    if model.settings.from_model and len(model.solution.history) < model.settings.max_iter:
        return f"after {iterations}, as more would change many labels for little gain"
    return f"at max_iter, after {iterations}; not converged"
