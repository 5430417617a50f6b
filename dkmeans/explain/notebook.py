"""A model as HTML."""

from __future__ import annotations

from dkmeans.explain.markup import Markup, bar, pairs, panel, swatch, table
from dkmeans.explain.summary import cluster_table, facts, size_table
from dkmeans.model.fitted import Model


def model_html(model: Model) -> Markup:
    """Return a notebook's display of a model: its facts and its first clusters."""
    lines = pairs([*facts(model), *model.notes])
    return panel(f"dkmeans.{model.settings.estimator}", lines, clusters_html(model, 20, 10))


def clusters_html(model: Model, most_clusters: int, most_columns: int) -> Markup:
    """Return the summary's table as HTML, with each cluster's colour and name, and a bar for its weight."""
    solution, rows = model.solution, cluster_table(model, most_clusters, most_columns)
    at = 1 + len(size_table(solution.counts, solution.weights, 0)[0])
    for row in rows:
        row.insert(at, "")
    for cluster, weight in enumerate(solution.weights[:most_clusters]):
        row = rows[cluster + 1]
        row[0] = swatch(cluster, model.names[cluster])
        row[at] = bar(weight / (solution.weights.max() or 1), cluster)
    return table(rows, left=(0, at))
