"""Finds the principal components that a `Prepare` asks for: so many, or as many as explain a share."""

from __future__ import annotations

import math

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.arrays import Array
from dkmeans.errors import InputError, counted
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.scatter import Scatter
from dkmeans.prepare.components import MOST_COMPONENTS, Components
from dkmeans.prepare.preparation import Preparation

_MORE_ROWS = " Or give more rows: partial_fit keeps the components of its first call."
_EVEN_OUT = " If a column or an outlier dwarfs the rest, use scale= (--scale) or clip= (--clip)."


def principal_components(
    data: Data, preparation: Preparation, asked: float, saved: Components | None
) -> Components:
    """Return `asked` components, or for a share of the variance, the fewest that explain it.

    `data` and `preparation` are what `survey_unscaled` gives. `saved` are those of a fit that is resumed.
    """
    is_whole = data.n_columns <= thresholds.MOST_COVARIANCE_COLUMNS and not data.is_mostly_zeros
    scatter = Scatter(data, preparation, is_whole)
    if saved is not None and scatter.has_columns_of(saved):  # the checkpoint's digest checks the rest
        return saved
    if (most := min(scatter.size, data.n_rows - 1)) < math.ceil(asked):
        shape = f"{counted(data.n_rows, 'usable row')} and {counted(scatter.size, 'varying column')}"
        other_way = _MORE_ROWS if data.n_rows <= math.ceil(asked) else ""
        raise too_many_components(asked, most, f"{data.name} has {shape}", other_way)
    k, axes, tolerance = (
        min(most, first_count(asked)),
        np.empty((scatter.size, 0)),
        _tolerance(data, is_whole),
    )
    with data.phase("components"):
        while True:
            explained, axes = scatter.leading(k, tolerance, axes)
            if asked >= 1 or len(explained) < k or len(explained) >= most or explained.cumsum()[-1] >= asked:
                break
            k = min(most, _next_count(data, asked, explained))
    if len(explained) < math.ceil(asked):
        cause = f"the others of {data.name} are zero, or so small beside the first that rounding hides them"
        raise too_many_components(asked, len(explained), cause, _EVEN_OUT)
    n = int(asked) if asked >= 1 else 1 + int((explained.cumsum() < asked).sum())
    return scatter.components(axes[:, :n], explained[:n])


def _tolerance(data: Data, is_whole: bool) -> float:
    if is_whole:
        return thresholds.COVARIANCE_TOL
    return thresholds.QUICK_PASS_TOL if data.n_values <= thresholds.QUICK_PASS_VALUES else thresholds.PASS_TOL


def first_count(asked: float) -> int:
    """Return how many components are sought first. For a share, more may follow."""
    return int(asked) if asked >= 1 else thresholds.FIRST_COMPONENTS


def _next_count(data: Data, share: float, explained: Array) -> int:
    """Return how many components to seek next, as these explain too little. None will explain more."""
    k, total = len(explained), explained.cumsum()[-1]
    if (least := k + math.ceil((share - total) / explained[-1])) > MOST_COMPONENTS:
        raise InputError(
            f"components= (--components) asks for {share:g} of the variance of {data.name}, which takes more "
            f"than the limit of {MOST_COMPONENTS:,} components: the first {k:,} explain {total:.2g}. Ask for "
            "a smaller share, or for a count such as 100."
        )
    return min(MOST_COMPONENTS, max(2 * k, least + least // 2))


def too_many_components(asked: float, most: int, cause: str, other_way: str = "") -> InputError:
    """Return the error for more components than the rows have."""
    way = f"Ask for at most {most}, or for a share such as 0.9" if most else "Leave it out"
    return InputError(
        f"components= (--components) is {asked:g}, but there can be only {most:,}, as {cause}. {way}."
        f"{other_way}"
    )
