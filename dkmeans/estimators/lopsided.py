"""Notices a plain fit that one column or a few outliers have decided, and points to `prepare="auto"`."""

from __future__ import annotations

import numpy as np

from dkmeans.errors import counted
from dkmeans.model.fitted import Notes
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data

_FEWEST_ROWS = 100  # fewer can be looked at
_MOST_COLUMNS, _MOST_CLUSTERS = 256, 100  # beyond these, the clusters are hardly segments of a table
_DECIDING = 0.98  # of the variance between the clusters
_WIDER = 10  # times the median column's variance within the clusters; or else it just parts them well
_TINY = 1 / 20  # of the mean cluster's weight
_FAR = 16  # times the other rows' variance, as a squared distance from their mean


def advice(data: Data, solution: Solution) -> Notes:
    """Return a note on what has decided a fit, or none if it looks sound. It takes no pass."""
    (k, d), weights = solution.centers.shape, solution.weights[:, None]
    if data.cosine or data.n_rows < _FEWEST_ROWS or d > _MOST_COLUMNS or not 2 <= k <= _MOST_CLUSTERS:
        return ()
    total = data.moments.errors(data.mean[None].copy())[0][0]
    with np.errstate(all="ignore"):  # given centres may lie anywhere
        between = (weights * (solution.centers - data.mean) ** 2).sum(axis=0)
        n_tiny, top = _n_outlying(solution), int(between.argmax())
        within = total - between
        varying = np.delete(within, top)[np.delete(total, top) > 0]
        others = np.median(varying) if len(varying) else 0
        decides = between[top] >= _DECIDING * between.sum() and within[top] > _WIDER * others > 0
    if n_tiny:
        cause = f"{counted(n_tiny, 'cluster')} hold{'s' * (n_tiny == 1)} only a few outliers"
    elif decides and data.rows.preparation.shift is None:
        cause = f"{data.rows.preparation.name(top)} decides alone, as its values are the most spread out"
    else:
        return ()
    return (("advice", f'{cause}. Try prepare="auto" (--prepare auto)'),)


def _n_outlying(solution: Solution) -> int:
    """Count the clusters that are tiny, and lie far from the rows of the others."""
    centers, weights = solution.centers, solution.weights
    is_tiny = (weights > 0) & (weights < _TINY * weights.mean())
    rest = np.where(is_tiny, 0, weights)
    squares = ((centers - (rest[:, None] * centers).sum(axis=0) / rest.sum()) ** 2).sum(axis=1)
    variance = (solution.inertia + (rest * squares).sum()) / rest.sum()
    return int((is_tiny & (squares > _FAR * variance)).sum())
