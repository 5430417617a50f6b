"""The memory that the passes of a job take beside the rows, known before any is made."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkmeans.engine.memory import Needs
from dkmeans.io.source import Source
from dkmeans.kernels.limbs import ALL_LIMBS
from dkmeans.kernels.nearest import bounds_bytes, n_lower_bounds


def of_fit(
    ks: Sequence[int], source: Source, init: str, refine: bool | str, n_bins: int, sample_size: int | None
) -> Needs:
    """`init` is an initialiser's name, or empty for given centres."""
    d, k = source.n_features, sum(ks)
    summaries, work = [_survey_bytes(d)], _search_work(k, d) * (4 if refine else 1)
    # The client holds the clusters' sums; and the centres of this pass and the next, the means and the codes.
    sums = (24 if np.dtype(source.dtype).itemsize <= 4 and not source.weighted else 32) * k * (d + 1)
    tables = sums + k * (26 * d + 8 * ALL_LIMBS)
    # Lloyd's summaries are the rows that moved, until those outgrow the sums, which a merge holds twice.
    if source.n_rows is not None and (moved := source.n_rows * (8 * d + 20)) <= 2 * sums:
        tables += moved + 2 * sums * (moved > sums)
    else:
        summaries.append(sums)
    if init.endswith("-part") or refine:
        summaries.append(16 * n_bins)
    if init.endswith("pca-part") or refine:
        summaries.append(8 * (d + 1) * (d + 2))
        work = max(work, d * d)
    if init == "k-means||":
        summaries.append(320 * max(ks) * (d + 1))
    if (
        refine == "thorough"
    ):  # the gathered rows with the clusters' moments; the client lays the rows out anew
        gathered = 8 * (d + 2) * min(n_gathered(max(ks)), source.n_rows or n_gathered(max(ks)))
        summaries.append(gathered + 96 * max(ks) * (d + 1))
        tables += 2 * gathered
    row_bytes = sum(bounds_bytes(n_lower_bounds(k, d)) for k in ks)
    return Needs(row_bytes, max(summaries), 8 * (sample_size or 0) * (d + 2), work, table_bytes=tables)


def n_gathered(n_clusters: int) -> int:
    """The most rows that a thorough search holds. Results depend on it."""
    return 1024 + 4 * n_clusters


def of_scores(n_clusters: int, n_columns: int) -> Needs:
    summaries = _survey_bytes(n_columns), 96 * n_clusters * (n_columns + 1)
    return Needs(summary_bytes=max(summaries), row_work=8 * _search_work(n_clusters, n_columns))


def of_labels(n_clusters: int, n_columns: int) -> Needs:
    return Needs(row_work=_search_work(n_clusters, n_columns), reread=False)


def _search_work(n_clusters: int, n_columns: int) -> int:
    return n_clusters * (n_columns + 8)  # comparing a distance costs some columns' worth


def _survey_bytes(n_columns: int) -> int:
    return 16 * ALL_LIMBS * n_columns
