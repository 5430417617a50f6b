"""The memory that the passes of a job take beside the rows, known before any is made."""

from __future__ import annotations

from collections.abc import Sequence

from dkmeans.engine.memory import Needs
from dkmeans.kernels.limbs import ALL_LIMBS
from dkmeans.kernels.nearest import bounds_bytes


def of_fit(
    ks: Sequence[int], n_columns: int, init: str, refine: bool, n_bins: int, sample_size: int | None
) -> Needs:
    """`init` is an initialiser's name, or empty for given centres."""
    d, k = n_columns, sum(ks)
    summaries, work = [_survey_bytes(d), 32 * k * (d + 1)], k * d  # the second for Lloyd's sums
    if init.endswith("-part") or refine:
        summaries.append(16 * n_bins)
    if init.endswith("pca-part") or refine:
        summaries.append(8 * (d + 1) * (d + 2))
        work = max(work, d * d)
    if init == "k-means||":
        summaries.append(320 * max(ks) * (d + 1))
    row_bytes = sum(bounds_bytes(k, d) for k in ks)
    return Needs(row_bytes, max(summaries), 8 * (sample_size or 0) * (d + 2), work)


def of_scores(n_clusters: int, n_columns: int) -> Needs:
    summaries = _survey_bytes(n_columns), 96 * n_clusters * (n_columns + 1)
    return Needs(summary_bytes=max(summaries), row_work=8 * n_clusters * n_columns)


def of_labels(n_clusters: int, n_columns: int) -> Needs:
    return Needs(row_work=n_clusters * n_columns, reread=False)


def _survey_bytes(n_columns: int) -> int:
    return 16 * ALL_LIMBS * n_columns
