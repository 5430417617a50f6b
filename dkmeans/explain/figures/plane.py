"""The choice of the plane on which rows are shown."""

from __future__ import annotations

import numpy as np

from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.results.pictures import Plane


def choose_plane(data: Data, sample: Array, centers: Array, weights: Array) -> Plane:
    """Return the plane on which to show the rows, and the part of it that is in view.

    One or two columns are shown as they are, and more on the plane along which the centres vary most.
    """
    origin = np.median(sample, axis=0)
    axes = np.eye(data.n_columns) if data.n_columns <= 2 else _principal(sample - origin, centers, weights)
    places = (sample - origin) @ axes
    # The frame holds the sample and the centres, but for any so far out that the rest would be a dot.
    low, high = np.quantile(places, [0.01, 0.99], axis=0, method="nearest")
    places = np.concatenate([places, (centers - origin) @ axes])
    near = np.abs(places - (low + high) / 2) <= np.where(high > low, 10 * (high - low), np.inf)
    lo, hi = np.where(near, places, np.inf).min(axis=0), np.where(near, places, -np.inf).max(axis=0)
    least = 1e-12 * np.abs(origin @ axes)  # matplotlib cannot tell closer limits apart
    margin = np.maximum(np.where(hi > lo, 0.06 * (hi - lo), 0.5), least)
    return Plane(origin, axes, lo - margin, hi + margin)


def _principal(sample: Array, centers: Array, weights: Array) -> Array:
    """Return the two principal axes of the weighted centres, as (columns, 2).

    The sample counts for little, so it settles only what the centres leave open, as two of them do.
    """
    shares = weights / weights.sum()
    between = np.sqrt(shares)[:, None] * (centers - shares @ centers)
    spread = np.concatenate([between, 1e-3 * sample / np.sqrt(len(sample))])
    axes = np.linalg.svd(spread / (np.abs(spread).max() or 1), full_matrices=False)[2][:2]
    return (axes * np.sign(axes[[0, 1], np.abs(axes).argmax(axis=1)])[:, None]).T
