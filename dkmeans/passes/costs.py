"""The memory that the passes of a job take beside the rows, known before any is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkmeans.engine.memory.plan import SLACK, Needs
from dkmeans.io.source import Source
from dkmeans.kernels.exact.limbs import ALL_LIMBS
from dkmeans.kernels.search.nearest import bounds_bytes, n_lower_bounds
from dkmeans.kernels.tree.products import ONE_LIMB_ROWS
from dkmeans.model.settings import MINIBATCH, Settings
from dkmeans.passes.prepare import lanczos, quantiles
from dkmeans.passes.thresholds import Thresholds
from dkmeans.passes.tree.axes import is_small, scatter_bytes
from dkmeans.prepare.components import Components

_LIKELY_USED_COLUMNS = 1 << 16


def of_fit(ks: Sequence[int], d: int, source: Source, settings: Settings, thresholds: Thresholds) -> Needs:
    """Return what a fit of these K needs, on rows that have `d` columns once they are prepared."""
    k, init = sum(ks), settings.init if isinstance(settings.init, str) else ""
    refine, n_bins, sample_size = settings.refine, settings.n_bins, settings.sample_size
    batches = settings.estimator == MINIBATCH
    summaries, work = [_survey_bytes(d, source)], _search_work(k, d, source) * (4 if refine else 1)
    # The client holds the clusters' sums, and four copies of the centres in one form or another.
    sums = (24 if np.dtype(source.dtype).itemsize <= 4 and not source.weighted else 32) * k * (d + 1)
    sums *= 1 + batches  # a mini-batch sums both sides of each cluster
    tables = sums + k * (32 * d + 8 * ALL_LIMBS)
    # Lloyd's summaries are the rows that moved, until those outgrow the sums, which a merge holds twice.
    if source.is_sparse:
        # The start and three more copies of the centres, and the moments of all rows; and by entry the
        # search's table, the sums and their next state.
        entries = _n_entries(d, source, k)
        tables = k * (32 * d + 8 * ALL_LIMBS) + 64 * d + _survey_bytes(d, source) + 96 * entries
        if batches and _n_entries(d, source, math.inf) >= 256 * d:  # or else there are no steps
            tables += 48 * k * d
        summaries.append(40 * min(entries, _n_entries(d, source, math.inf) // 4))
    elif source.n_rows is not None and (moved := source.n_rows * (8 * d + 20)) <= 2 * sums:
        tables += moved + 2 * sums * (moved > sums)
    else:
        summaries.append(sums)
    if settings.prepare is not None or settings.scale == "robust":
        summaries.append(quantiles.SUMMARY_BYTES)
    if init.endswith("-part") or refine:
        summaries.append(16 * n_bins)
    if init.endswith("-part"):
        # The finished tree stays beside Lloyd's tables. While it is put together, all that grew is there too:
        # for each split two nodes, a box and a cut, and some splits that get no turn.
        per_column = 32 if source.is_sparse and "pca" not in init else 40  # the former keep no box
        finished, grown = (
            max(ks) * (24 * d + 8 * n_bins),
            int(1.15 * max(ks) * (per_column * d + 8 * n_bins + 2500)),
        )
        tables = max(tables, max(tables, grown) + finished - SLACK)
    axis = 0
    if init.endswith("pca-part") or refine:
        n_rows = source.n_rows or 1 << 62
        if sample_size is not None:  # with the rows that are taken for certain
            n_rows = min(n_rows, 2 * (sample_size + max(ks)))
        has_weights = source.weighted or sample_size is not None
        axis = scatter_bytes(n_rows, d, 4 if has_weights else 1 if n_rows < ONE_LIMB_ROWS else 2, thresholds)
        if not is_small(n_rows, d, thresholds):  # products with a weight that is not whole take longer
            work = max(work, d * d * (4 if has_weights else 1))
    if init == "k-means||":
        n_candidates = min(10 * max(ks), source.n_rows or 1 << 62)
        if source.is_sparse:  # the candidates are dense, and are copied as they grow, but their sums are not
            entries = _n_entries(d, source, n_candidates)
            tables += 20 * n_candidates * d + 96 * entries
            summaries.append(40 * entries)
        else:
            summaries.append(32 * n_candidates * (d + 1))
    if refine == "thorough":  # a shortlist, which grows to twice its size, and the clusters' moments
        n_listed = 2 * thresholds.n_gathered(max(ks))
        summaries.append(8 * (d + 2) * min(n_listed, source.n_rows or n_listed) + 96 * max(ks) * (d + 1))
    if settings.balance is not None:
        # Two shortlists, which grow to twice their size; and on the client, a plan's flows.
        size, n_choices = thresholds.border_shape(max(ks), source.n_rows or 1 << 62)
        size = min(size, source.n_rows or size)
        summaries.append(2 * size * (16 * n_choices + 40) + 16 * ALL_LIMBS * max(ks))
        tables += 32 * size * n_choices
    row_bytes = sum(bounds_bytes(0 if source.is_sparse else n_lower_bounds(k, d)) for k in ks)
    sample = 8 * min(sample_size or 0, source.n_rows or 1 << 62) * (_row_words(d, source) + 2)
    return Needs(row_bytes, max(summaries), sample, work, table_bytes=tables, axis_bytes=axis, n_columns=d)


def of_scores(n_clusters: int, d: int, source: Source) -> Needs:
    """Return what scoring a model with so many centres of `d` columns needs."""
    summaries = _survey_bytes(d, source), 96 * _n_entries(d, source, n_clusters)
    return Needs(summary_bytes=max(summaries), row_work=8 * _search_work(n_clusters, d, source), n_columns=d)


def of_labels(n_clusters: int, d: int, source: Source, n_nearest: int = 1) -> Needs:
    """Return what one pass of labelling needs, with so many centres for each row."""
    work = _search_work(n_clusters, d, source)
    return Needs(row_work=work, reread=False, n_columns=d, result_bytes=48 * (n_nearest - 1))


def of_nearest(n_clusters: int, d: int, source: Source, n: int) -> Needs:
    """Return what finding `n` rows of each cluster needs. The length of a kept value is a guess."""
    row_bytes = 64 * (1 + len(source.kept_schema or ()))
    n_rows = min(n_clusters * n, source.n_rows or 1 << 16)
    return replace(of_labels(n_clusters, d, source), summary_bytes=n_rows * row_bytes)


def of_components(k: int, n_clusters: int, d: int, source: Source, by_covariance: bool) -> Needs:
    """Return what finding k principal components of `d` prepared columns needs.

    Of sparse rows only the columns that are used count, which the search checks once it knows them.
    """
    n_used = min(d, _LIKELY_USED_COLUMNS) if source.is_sparse else d
    block, tables = lanczos.memory(n_used, min(k, n_used))
    purpose = "the principal components"
    if by_covariance:
        purpose = f"the covariance of {d:,} columns" if 24 * d * d > tables else purpose
        block, tables = max(block, 8 * d * d), tables + 24 * d * d
    summary = max(_survey_bytes(d, source), quantiles.SUMMARY_BYTES, block)
    rounded = 0 if source.is_sparse else 8 * d
    work = _row_words(d, source) * min(d, 8 * lanczos.block_size(k))
    work = max(work, n_clusters * (k + 8))  # the fit goes on with these blocks
    return Needs(
        0,
        summary,
        0,
        work,
        table_bytes=tables,
        n_columns=d,
        result_bytes=rounded,
        purpose=purpose,
        keeps_stored=True,
    )


def as_prepared(source: Source, components: Components | None) -> Source:
    """Describe the rows as the passes see them, for the functions above."""
    if components is None:
        return source
    return replace(source, n_features=len(components), row_values=None, dtype=np.float64)


def with_projection(needs: Needs, source: Source, components: Components | None) -> Needs:
    """Add to a job's needs what it takes to project the stored rows on any components."""
    if components is None:
        return needs
    work = max(needs.row_work, len(components) * _row_words(source.n_features, source))
    return replace(needs, row_work=work, table_bytes=needs.table_bytes + components.nbytes, is_projected=True)


def _search_work(n_clusters: int, d: int, source: Source) -> int:
    return n_clusters * (_row_words(d, source) + 8)  # comparing a distance costs some columns' worth


def _survey_bytes(d: int, source: Source) -> int:
    """Return the size of the survey's sums. Sparse rows take only the limbs that their values reach."""
    d = max(d, source.n_features)  # the stored rows are surveyed too
    return 24 * d + 128 * _n_entries(d, source, 1) if source.is_sparse else 16 * ALL_LIMBS * d


def _row_words(d: int, source: Source) -> int:
    return d if source.row_values is None else math.ceil(1.5 * source.row_values)


def _n_entries(d: int, source: Source, n_groups: float) -> int:
    """Return the most sums that so many groups have."""
    n_values = (source.n_rows or 1 << 40) * (source.row_values + 1) if source.row_values else math.inf
    return int(min(n_groups * (d + 1), n_values))
