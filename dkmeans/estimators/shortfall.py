"""Why a fit found fewer clusters than were asked for."""

from __future__ import annotations

from dkmeans.errors import counted, warn
from dkmeans.passes.data import Data
from dkmeans.passes.hashed import DistinctRows


def warn_of_shortfall(data: Data, asked: int, found: int) -> None:
    with data.phase("survey"):
        n_distinct = len(data.reduce(DistinctRows(data.n_columns, asked)).rows())
    preparation, result = data.rows.preparation, f"so the result has only {counted(found, 'cluster')}"
    if n_distinct == asked and not data.cosine:
        warn(
            f"some rows of {data.name} differ by so little that their squared distance is 0 in float64, "
            f"{result}, not {asked}. Multiply the columns in which they differ by a constant."
        )
        return
    causes = {
        "incomplete rows are skipped": data.n_skipped,
        "rows of weight 0 are left out": data.n_idle,
        "missing values are filled in": preparation.missing == "mean",
        "columns are scaled": preparation.shift is not None,
        "rows of one direction count as one, as they do with the cosine metric": data.cosine,
    }
    once = " and ".join(cause for cause, applies in causes.items() if applies)
    warn(f"{data.name} has fewer distinct rows than n_clusters={asked}{once and f' once {once}'}, {result}.")
