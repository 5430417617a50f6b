"""Warns when a column beside an embedding is so large that the embedding hardly counts."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import warn
from dkmeans.passes.data import Data

_NUMBERED = re.compile(r"(.*?)(?:\[\d+\]|\d+)", re.S)
# A shorter list may be a position or a colour. Plain columns are often numbered without belonging together.
_FEWEST_IN_LIST, _FEWEST_NUMBERED = 8, 32
_SWAMPING = 4  # times the variance of all embeddings together; at K=2 the column then decides alone
_MOST_NAMED = 3


def warn_of_side_columns(data: Data, factors: Array | float = 1.0) -> None:
    """Warn of the columns that outweigh the embeddings beside them. It goes by the survey, without a pass.

    `factors` are those by which the columns have yet to be scaled.
    """
    if data.rows.preparation.components or not (embedded := _in_embeddings(data.rows.preparation.amounts)):
        return
    names = data.rows.preparation.names(data.n_columns)
    # The cosine metric divides a row by its length, so there a column swamps others by its size alone.
    origin = np.zeros(data.n_columns) if data.cosine else data.mean
    spreads = data.moments.errors(origin[None].copy())[0][0] * factors * factors
    is_swamping = spreads > _SWAMPING * spreads[embedded].sum()
    if not spreads[embedded].any() or not is_swamping.any():
        return
    found = sorted(np.flatnonzero(is_swamping), key=lambda column: -spreads[column])
    listed = ", ".join(repr(names[column]) for column in found[:_MOST_NAMED])
    listed += f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    subject, it = (f"column {listed} holds", "it") if len(found) == 1 else (f"columns {listed} hold", "them")
    measure = "the rows' squared length" if data.cosine else "the variance"
    warn(
        f"{subject} {spreads[found].sum() / spreads.sum():.1%} of {measure} in {data.name}, so the embedding "
        f"beside {it} ({names[embedded[0]]!r} and so on) hardly counts. Leave {it} out with exclude= "
        "(--exclude), or give all columns the same variance with scale='zscore' (--scale zscore)."
    )


def _in_embeddings(names: Sequence[str]) -> list[int]:
    """Return the columns that belong to a long list, as "v[7]" does, or to a long series, as "v_7" does."""
    series = defaultdict[tuple[str, bool], list[int]](list)
    for column, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            series[match[1], name.endswith("]")].append(column)
    return [
        column
        for (_, is_list), columns in series.items()
        if len(columns) >= (_FEWEST_IN_LIST if is_list else _FEWEST_NUMBERED)
        for column in columns
    ]
