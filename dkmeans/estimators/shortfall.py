"""Warns when a fit found fewer clusters than were asked for, or less even ones, and says why."""

from __future__ import annotations

from dkmeans.algorithms.balance import merit
from dkmeans.errors import counted, warn
from dkmeans.model.results import Solution
from dkmeans.passes.balance.borders import Gatherer, weight_unit
from dkmeans.passes.data import Data
from dkmeans.passes.sampling.by_hash import DistinctRows


def warn_of_shortfall(data: Data, asked: int, found: int) -> None:
    """Warn that a fit found too few clusters, and name the cause. That takes a pass."""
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
        "columns are scaled": preparation.shift is not None and preparation.steps is None,
        "they are prepared": preparation.steps is not None or preparation.components is not None,
        "rows of one direction count as one, as they do with the cosine metric": data.cosine,
    }
    once = " and ".join(cause for cause, applies in causes.items() if applies)
    warn(f"{data.name} has fewer distinct rows than n_clusters={asked}{once and f' once {once}'}, {result}.")


def warn_of_imbalance(data: Data, solution: Solution, share: float) -> None:
    """Warn if any cluster's weight is not within `share` of the mean."""
    weights, k = solution.weights, len(solution.weights)
    mean = float(data.moments.weights()[0]) / k
    if (reached := float(abs(weights - mean).max()) / mean) <= share + 2.0**-40:
        return
    sizes = f"{weights.min():,.10g} to {weights.max():,.10g}"
    sizes = f"weigh {sizes}" if data.weighted else f"have {sizes} rows"
    warn(
        f"the {k:,} clusters of {data.name} {sizes}, which is within {reached:.3g} of the mean, {mean:,.6g}, "
        f"but not within balance={share} (--balance): {_obstacle(data, solution, share)}. "
        "Allow a larger share, or ask for fewer clusters."
    )


def _obstacle(data: Data, solution: Solution, share: float) -> str:
    """Say what kept the clusters from being more even."""
    if not data.weighted and not merit(data, share, solution)[0]:
        return f"{data.n_rows:,} rows are too few to be divided more evenly"
    assert solution.offsets is not None
    with data.phase("balance"):
        lump = Gatherer(data)(solution.centers, solution.offsets).amounts.max() * weight_unit(data)
    if lump > 1.001 * data.heaviest:
        copies = f"the copies of one weigh {lump:,.6g}" if data.weighted else f"one occurs {lump:,.0f} times"
        return f"equal rows share a cluster, and {copies}"
    if data.weighted:
        return f"a row is not divided between clusters, and the heaviest weighs {data.heaviest:,.6g}"
    return "no offsets were found that part the rows on the borders, as when many lie equally far from them"
