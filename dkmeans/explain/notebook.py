"""A model as HTML."""

from __future__ import annotations

from dkmeans.explain.markup import Markup, bar, pairs, panel, swatch, table
from dkmeans.explain.summary import cluster_table, facts
from dkmeans.model.fitted import Model


def model_html(model: Model) -> Markup:
    """Return a notebook's display of a model: its facts and its first clusters."""
    return panel(f"dkmeans.{model.settings.estimator}", pairs(facts(model)), clusters_html(model, 20, 10))


def clusters_html(model: Model, most_clusters: int, most_columns: int) -> Markup:
    """Return the summary's table as HTML, with each cluster's colour and a bar for its size."""
    counts, rows = model.solution.counts, cluster_table(model, most_clusters, most_columns)
    for row in rows:
        row.insert(3, "")
    for cluster, count in enumerate(counts[:most_clusters]):
        row = rows[cluster + 1]
        row[0], row[3] = swatch(cluster), bar(count / max(1, counts.max()), cluster)
    return table(rows, left=(0, 3))
