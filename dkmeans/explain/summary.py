"""What a person wants to know of a model, as text."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.text import table
from dkmeans.model.fitted import Model
from dkmeans.model.settings import DIVISIVE_CLUSTERING, MINIBATCH, Settings

WIDE = 32  # with more columns, the first few say little, and each cluster shows its leading ones
_MOST_LEADING = 5


def facts(model: Model) -> list[tuple[str, str]]:
    """Return the main facts about a model, each as a name and a text."""
    solution, settings = model.solution, model.settings
    k, d = solution.centers.shape
    skipped = f", {model.n_skipped:,} of them skipped as missing" if model.n_skipped else ""
    sse = f"{solution.inertia:,.7g}" + (" in scaled units" if model.is_scaled else "")
    if model.recipe and model.recipe.n_updates:
        sse += " of the last update's rows"
    if solution.history:
        sse += f" (at the start {solution.initial_inertia:,.7g})"
    return [
        ("clusters", f"{k:,}" + f", with room for {model.room:,} more" * bool(model.room)),
        ("rows", f"{model.n_rows:,}{skipped}"),
        ("columns", f"{d:,}"),
        ("method", ", ".join(_asked_for(settings))),
        *([] if model.recipe is None else [("recipe", str(model.recipe))]),
        ("SSE", sse),
        ("stopped", _why_stopped(model)),
        ("passes", f"{model.n_passes:,}"),
        ("fingerprint", model.fingerprint),
        *model.notes,
    ]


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


def cluster_table(model: Model, most_clusters: int, most_columns: int) -> list[list[str]]:
    """Return a heading and a row for each of the first clusters, with its size and its centre."""
    counts, names = model.solution.counts, model.column_names
    if len(names) > WIDE:
        heading, *cells = _leading(model, names, most_clusters)
    else:
        more = ["..."] * (len(names) > most_columns)
        texts = [center_texts(column, most_clusters) for column in model.centers[:, :most_columns].T]
        heading, cells = [*names[:most_columns], *more], [[*own, *more] for own in zip(*texts, strict=True)]
    rows = [["cluster", "rows", "share", *heading]]
    for cluster, (count, own) in enumerate(zip(counts, cells, strict=False)):
        rows.append([str(cluster), f"{count:,}", f"{count / max(1, counts.sum()):.1%}", *own])
    return rows + [["..."] * len(rows[0])] * (len(counts) > most_clusters)


def _leading(model: Model, names: Sequence[str], most_clusters: int) -> list[list[str]]:
    """Return a heading, and each cluster's leading columns with their values.

    Those are the columns in which its centre lies farthest beyond the mean, seen from 0.
    """
    centers = model.solution.centers
    mean, rows = (
        model.shares @ centers * (len(centers) > 1),
        [["leading columns", *[""] * (_MOST_LEADING - 1)]],
    )
    for center, shown in zip(centers[:most_clusters], model.centers, strict=False):
        leads = (center - mean) * np.sign(center)
        columns = np.flatnonzero(leads > 0)
        columns = columns[np.argsort(-leads[columns], kind="stable")[:_MOST_LEADING]]
        rows.append(
            [f"{names[j]}={shown[j]:.3g}" for j in columns.tolist()] + [""] * (_MOST_LEADING - len(columns))
        )
    return rows


def summary(model: Model, most_clusters: int = 40, most_columns: int = 8) -> str:
    """Return a model's facts and the table of its clusters as text."""
    return f"{table(facts(model), 2)}\n\n{table(cluster_table(model, most_clusters, most_columns))}"


def center_texts(column: Array, most: int | None = None) -> list[str]:
    """Format the first `most` values of one column of the centres, with digits that tell them all apart."""
    digits = _digits(column)
    return [f"{value:.{digits}g}" for value in column[:most]]


def offsets(model: Model, deviations: Array | None) -> Array:
    """Return the centres less their weighted mean: in scaled units, or in the columns' `deviations`."""
    centers = model.solution.centers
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


def _digits(column: Array) -> int:
    """Return enough digits to tell the centres apart, and to spare everyday numbers an exponent."""
    size, width = float(np.abs(column).max()), float(column.max()) - float(column.min())
    apart = 4 + (int(math.log10(size / width)) if 0 < width < size else 0)
    return min(17, max(apart, len(f"{size:.0f}") if size < 1e9 else 0))
