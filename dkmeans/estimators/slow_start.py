"""Warns when the default start would take most of the time of a fit of sparse rows."""

from __future__ import annotations

import math

from dkmeans.errors import warn
from dkmeans.model.settings import DIVISIVE_CLUSTERING, Settings
from dkmeans.passes.data import Data

_SECOND = 2e10  # about the work, as counted below, that one thread does in a second
_FEWEST_COLUMNS = 512  # in narrower rows, the start takes about as long as the iterations
_ITERATIONS = 100  # a start that costs less than so many would not be what the user waits for


def warn_of_slow_start(data: Data, n_clusters: int, settings: Settings) -> None:
    """Warn if "auto" means principal axes, which treat sparse rows as dense, and that will take long."""
    name, row_values = settings.start_argument, data.rows.source.row_values
    if row_values is None or not data.is_sparse:
        return
    if name not in settings.automatic or not settings.starts_with("otsu-pca-part"):
        return
    n, d = min(data.n_rows, settings.sample_size or data.n_rows), data.n_columns
    if d < _FEWEST_COLUMNS or data.thresholds.mostly_zeros * row_values > d:
        return
    work = n * d * min(n, d) * math.log2(n_clusters)  # each level of the tree multiplies all rows
    if work < max(_SECOND, _ITERATIONS * n * n_clusters * row_values):
        return
    if settings.estimator == DIVISIVE_CLUSTERING:
        way = "Give split='otsu-var-part', which reads only the non-zeros."
    else:
        way = (
            "Give init='otsu-var-part' (--init otsu-var-part), which reads only the non-zeros, or "
            "init='k-means++' if the result may depend on the order of the rows."
        )
    warn(
        f"the rows of {data.name} are sparse, but the default start treats their {d:,} columns as dense, "
        f"which is slow. {way} To keep the default without this warning, name it: 'otsu-pca-part'."
    )
