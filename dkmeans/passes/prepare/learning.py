"""Learns what the steps of a preparation take from quantiles: medians to fill in, bounds, robust scales."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError
from dkmeans.passes.prepare.groups import UsableRows
from dkmeans.passes.prepare.quantiles import MEDIAN, Quantile, midpoint, quantiles
from dkmeans.prepare.preparation import Preparation
from dkmeans.prepare.steps import Steps

_QUARTILES = [Fraction(n, 4) for n in (1, 2, 3)]


@dataclass(frozen=True)
class Draft:
    """The steps as they are before any number is read, and what is left to learn of them."""

    steps: Steps  # with no bounds, and with 0 where a median is to be filled in
    medians: Array  # a mask of those columns
    clip: float | None


def with_quantiles(rows: Rows, preparation: Preparation, draft: Draft | None, is_robust: bool) -> Preparation:
    """Complete a preparation that has its means, and the steps of any draft. One search serves all."""
    clip = Fraction(str(draft.clip)) if draft and draft.clip else None
    shares = [*_QUARTILES * is_robust, *([clip, 1 - clip] if clip else [])]
    if not shares and not (draft and draft.medians.any()):
        return preparation
    if rows.source.is_sparse:
        raise InputError(
            f"the rows of {rows.source.name} are sparse, so they cannot be clipped, filled with medians or "
            "scaled robustly. Use log= (--log) or metric='cosine' (--metric cosine), or make them dense."
        )
    steps = preparation.steps or Steps.none(rows.source.n_features)
    m, is_filled = len(steps.logged), ~np.isnan(steps.fill)
    medians = draft.medians[:m] if draft else np.zeros(m, bool)
    columns = np.flatnonzero(medians | bool(shares)).tolist()
    # Wherever the gaps are filled, a quantile lies between what it is with them at either end.
    wanted = [MEDIAN, *(Quantile(share, end) for share in shares for end in ("first", "last"))]
    usable = UsableRows(~is_filled if preparation.missing == "skip" else None)
    pairs, fill = np.zeros((m, len(wanted), 2)), steps.fill.copy()
    pairs[columns] = quantiles(rows, wanted, columns, usable)[0]
    if (empty := medians & np.isnan(pairs[:, 0, 0])).any():
        raise InputError(
            f"{preparation.name(int(empty.argmax()))} has no value in any row that counts, so it has no "
            "median to fill in. Leave it out with exclude= (--exclude)."
        )
    fill[:m][medians] = midpoint(pairs[medians, 0])
    assert preparation.means is not None
    steps, means = replace(steps, fill=fill), np.where(is_filled, fill, preparation.means)
    # As rows, two for each share. A column that is a gap throughout has only what is filled in.
    lows, highs = (pairs[:, first::2].reshape(m, 2 * len(shares)).T for first in (1, 2))
    around = steps.with_logs(np.fmin(np.fmax(means[:m], lows), highs))
    if clip:
        steps = replace(steps, bounds=_midpoints(around[-4:]))
    if is_robust:
        lower, median, upper = _midpoints(around[:6].clip(*steps.bounds))
        preparation = preparation.with_scaling(median, np.where(upper > lower, upper - lower, 1.0))
    return replace(preparation, means=means, steps=preparation.steps and steps)


def _midpoints(rows: Array) -> Array:
    return midpoint(np.stack([rows[::2], rows[1::2]], axis=-1))
