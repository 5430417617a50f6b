"""Cuts the sparse blocks that preparation would enlarge.

Under the cosine metric a row of zeros is missing, and `missing="mean"` puts the mean in its place. That has
a value in every column that any row uses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dkmeans.csr import Csr, slices_within
from dkmeans.io.source import RawBlock
from dkmeans.prepare.preparation import Preparation

_FILLING_BYTES = 48  # that preparation takes for each value that it adds


def in_portions(raw: RawBlock, preparation: Preparation, most_bytes: int) -> list[RawBlock]:
    """Cut a block so that filling a portion's rows of zeros takes at most so many bytes, or fills one."""
    x, means = raw.values, preparation.means
    if not (isinstance(x, Csr) and preparation.cosine and preparation.missing == "mean") or means is None:
        return [raw]
    if preparation.components is not None or not (is_zero := np.diff(x.starts) == 0).any():
        return [raw]
    most_filled = max(1, most_bytes // (_FILLING_BYTES * max(1, int(np.count_nonzero(means)))))
    return [
        replace(
            raw,
            values=x[rows],
            weights=None if raw.weights is None else raw.weights[rows],
            kept=None if raw.kept is None else raw.kept[rows],
            start=raw.start + rows.start,
            places=tuple((start - rows.start, name) for start, name in raw.places),
        )
        for rows in slices_within(is_zero, most_filled)
    ]
