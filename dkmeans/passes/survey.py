"""The first passes: they check the rows, learn how to prepare them, and size the exact sums."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError
from dkmeans.io.source import RawBlock
from dkmeans.kernels.exact import limbs
from dkmeans.passes.data import Data, overflows
from dkmeans.passes.faults import Faults, find_faults
from dkmeans.passes.prepare.learning import Draft, with_quantiles
from dkmeans.passes.thresholds import Thresholds
from dkmeans.prepare.blocks import UNWEIGHTED, Block
from dkmeans.prepare.preparation import Preparation, filled, incomplete_rows, is_plain
from dkmeans.prepare.steps import Steps
from dkmeans.summaries.by_run import ByRun
from dkmeans.summaries.moments import ONE_GROUP, Moments, Precision
from dkmeans.summaries.sparse_moments import SurveyMoments
from dkmeans.summaries.totals import FixedPoint, Totals

_SMALLEST_WIDTH = 2.0**-500
_COLUMNS_AT_ONCE = 1 << 13
_NO_COUNTS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Measures:
    """The survey's summary of some prepared rows: their moments and counts."""

    moments: Any  # `Moments`, or for sparse rows `SurveyMoments` until all are in
    n_raw: int = 0
    n_idle: int = 0
    heaviest: float = 0.0
    n_values: int = 0

    def with_block(self, block: Block, few_columns: int) -> Measures:
        self.moments.add(x := block.x, block.w, ONE_GROUP)
        n_idle = 0 if block.idle is None else len(block.idle)
        heaviest = float(block.w.max()) if len(block.w) else min(len(x), 1.0)
        n_values = len(x) * x.shape[1]
        if x.shape[1] > few_columns:
            n_values = len(x.values) if isinstance(x, Csr) else int(np.count_nonzero(x != 0))
        counts = self.n_raw + block.n_raw, self.n_idle + n_idle
        return Measures(self.moments, *counts, max(self.heaviest, heaviest), self.n_values + n_values)

    def __add__(self, other: Measures) -> Measures:
        counts = self.n_raw + other.n_raw, self.n_idle + other.n_idle
        heaviest = max(self.heaviest, other.heaviest)
        return Measures(self.moments + other.moments, *counts, heaviest, self.n_values + other.n_values)


def _no_moments(is_sparse: bool, n_columns: int, n_groups: int) -> Any:
    return SurveyMoments(n_columns, n_groups) if is_sparse else Precision.widest(n_columns).zeros(n_groups)


def _whole(moments: Moments | SurveyMoments) -> Moments:
    return moments.whole() if isinstance(moments, SurveyMoments) else moments


def _measured(rows: Rows, thresholds: Thresholds, preparation: Preparation | None) -> Measures:
    n_columns = rows.n_columns if preparation is None else rows.source.n_features  # a trial adds none
    measures = rows.reduce(Measure(n_columns, thresholds.few_columns, preparation))
    return replace(measures, moments=_whole(measures.moments))


@dataclass(frozen=True)
class Inspect:
    """A pass that finds what is wrong with the stored rows, and measures the complete ones."""

    n_columns: int
    few_columns: int
    columns: tuple[str, ...] | None
    fills: bool
    steps: Steps | None  # whose gaps are no faults
    is_sparse: bool
    name = "survey"

    def scan(self, run: Run) -> tuple[ByRun[Faults], Array, Measures, Moments]:
        faults, measures = Faults.none(d := self.n_columns), Measures(_no_moments(self.is_sparse, d, 1))
        partial = _no_moments(self.is_sparse, d, 2 if self.fills else 0)
        skipping = Preparation(self.columns, "skip")
        for raw in run.raw_blocks():
            if self.steps is not None and not is_plain(x := raw.floats()):
                raw = replace(raw, values=self.steps.filled(x))
            found = find_faults(raw, self.fills)
            faults += found
            if found.bad_weight is not None:
                continue
            measures = measures.with_block(skipping.apply(raw), self.few_columns)
            if self.fills and found.first_missing is not None:
                _add_incomplete(partial, raw)
        return ByRun({run.index: [replace(faults, missing=_NO_COUNTS)]}), faults.missing, measures, partial


def _inspected(
    rows: Rows, thresholds: Thresholds, preparation: Preparation, fills: bool
) -> tuple[Faults, Measures, Moments]:
    """Run `Inspect`, and join the runs' faults.

    Which fault is the first depends on the runs' order, and the counts by column do not.
    """
    layout = rows.source.n_features, thresholds.few_columns, preparation.columns
    by_run, missing, measures, partial = rows.reduce(
        Inspect(*layout, fills, preparation.steps, rows.source.is_sparse)
    )
    first, *others = by_run.in_order()
    measures = replace(measures, moments=_whole(measures.moments))
    return replace(sum(others, first), missing=missing), measures, _whole(partial)


def _add_incomplete(partial: Any, raw: RawBlock) -> None:
    """Add a block's incomplete rows to the sums that their columns' means need.

    Group 0 sums the values that incomplete rows have, and group 1 the weights of those that they lack.
    """
    x: Matrix = raw.floats()
    x = x[rows := np.flatnonzero(incomplete_rows(x))]
    w = UNWEIGHTED if raw.weights is None else frozen(raw.weights[rows])
    gaps = x.with_values(~np.isfinite(x.values)) if isinstance(x, Csr) else (~np.isfinite(x)).astype(x.dtype)
    for group, values in enumerate([filled(x, None), gaps]):
        partial.add(frozen(values), w, np.full(len(values), group, np.int32))


@dataclass(frozen=True)
class Measure:
    """A pass that measures the prepared rows."""

    n_columns: int
    few_columns: int
    preparation: Preparation | None  # None once the rows' own preparation is final
    name = "survey"

    def scan(self, run: Run) -> Measures:
        measures, trial = Measures(_no_moments(run.is_sparse, self.n_columns, 1)), self.preparation
        for block in run.blocks() if trial is None else map(trial.apply, run.raw_blocks()):
            measures = measures.with_block(block, self.few_columns)
        return measures


def survey(
    rows: Rows,
    thresholds: Thresholds,
    *,
    scale: str | None = None,
    cosine: bool = False,
    missing: str = "raise",
    draft: Draft | None = None,
) -> Data:
    """Check and measure the rows, learn their preparation, and set it on `rows`."""
    with rows.reporter.phase("survey"):
        preparation, measures = _learnt(rows, thresholds, scale, missing, draft)
        rows.preparation = replace(preparation, cosine=cosine)
        if measures is None or preparation.steps or cosine or scale is not None:
            measures = _measured(rows, thresholds, None)
    return _conclude(rows, thresholds, measures)


def survey_unscaled(
    rows: Rows, thresholds: Thresholds, *, scale: str | None, missing: str, draft: Draft | None
) -> tuple[Data, Preparation]:
    """Learn the preparation as `survey` does, but leave the rows without its scaling and column weights.

    A covariance can be scaled afterwards, which spares every pass a copy of the rows.
    """
    with rows.reporter.phase("survey"):
        preparation, measures = _learnt(rows, thresholds, scale, missing, draft)
        if rows.source.is_sparse and scale is not None:  # to refuse one that would fill them
            _measured(rows, thresholds, preparation)
        rows.preparation = preparation.without_scaling()
        if measures is None or rows.preparation.steps:
            measures = _measured(rows, thresholds, None)
    return _conclude(rows, thresholds, measures), preparation


def _learnt(
    rows: Rows, thresholds: Thresholds, scale: str | None, missing: str, draft: Draft | None
) -> tuple[Preparation, Measures | None]:
    """Check the rows and learn their preparation. Also returns their measures, unless means fill gaps."""
    steps = draft.steps if draft else None
    preparation = Preparation(rows.source.columns, missing, keys=rows.source.keys, steps=steps)
    preparation = replace(preparation, feature_grid=rows.source.feature_grid)
    faults, measures, partial = _inspected(rows, thresholds, preparation, missing == "mean")
    faults.check(preparation, rows.source.name)
    _check_overflow(measures, preparation)
    if fills := missing == "mean" and faults.first_missing is not None:
        means = _column_means(measures.moments, partial, preparation)
    else:
        means = _usable(measures, rows).moments.means()[0]
    preparation = with_quantiles(rows, replace(preparation, means=means), draft, scale == "robust")
    if scale is not None and scale != "robust":
        trial = replace(preparation, steps=preparation.steps and preparation.steps.before_scaling())
        to_scale = _measured(rows, thresholds, trial) if fills or trial.without_scaling().steps else measures
        preparation = _with_scaling(preparation, scale, _usable(to_scale, rows).moments)
    return preparation, None if fills else measures


def survey_as(rows: Rows, thresholds: Thresholds, preparation: Preparation, is_checked: bool = False) -> Data:
    """Check and measure rows under a given preparation. Their weights may be known to be sound."""
    rows.preparation = preparation
    with rows.reporter.phase("survey"):
        if rows.source.weighted and not is_checked:
            _inspected(rows, thresholds, preparation, preparation.missing == "mean")[0].check_weights()
        return _conclude(rows, thresholds, _measured(rows, thresholds, None))


@contextmanager
def held(
    data: Data, x: Matrix, weights: Array | None, n_clusters: int, cosine: bool = False
) -> Iterator[Data]:
    """Give a few prepared rows of `data` as data of their own, in this process and within the same fit."""
    with data.rows.held(Csr.of(x) if data.is_sparse else x, weights, n_clusters) as rows:
        yield survey(rows, data.thresholds, cosine=cosine)


def _column_means(complete: Moments, partial: Moments, preparation: Preparation) -> Array:
    """Return the mean of the values that each column has."""
    d, sums = complete.lo.shape[1], (complete.sums, partial.sums)
    total = sum(each.on_widest(slice(d, None))[0] for each in sums)
    means = np.empty(d)
    for first in range(0, d, _COLUMNS_AT_ONCE):
        some = slice(first, min(first + _COLUMNS_AT_ONCE, d))
        (whole,), (present, absent) = (each.on_widest(some) for each in sums)
        pairs = FixedPoint.widest(2).zeros(whole.shape[1])
        pairs.open(3)[:] = np.stack([whole + present, total - absent]).T
        if not (weights := pairs.rounded()[:, 1]).all():
            raise InputError(
                f"{preparation.name(first + int(weights.argmin()))} has no value in any row with a weight "
                "above zero, so it has no mean to fill in. Check the weights, or leave it out with "
                "exclude= (--exclude)."
            )
        means[some] = replace(complete, lo=np.empty((len(weights), 1)), sums=pairs).means()[:, 0]
    return means


def _with_scaling(preparation: Preparation, scale: str, moments: Moments) -> Preparation:
    """Add the shift and the divisor of a scaling. A constant column becomes zero."""
    width = moments.hi[0] - moments.lo[0]
    if scale == "minmax":
        shift, divisor = moments.lo[0], width
    else:
        means = moments.means()
        shift, divisor = means[0], np.sqrt(moments.errors(means)[0][0] / moments.weights()[0])
        if (tiny := (width > 0) & (width < _SMALLEST_WIDTH)).any():
            raise _too_small(preparation, int(tiny.argmax()))
    return preparation.with_scaling(shift, np.where((width > 0) & (divisor > 0), divisor, 1.0))


def _usable(measures: Measures, rows: Rows) -> Measures:
    """Return the measures, or raise `InputError` if no row can be used."""
    if measures.moments.counts[0]:
        return measures
    name = rows.source.name
    if measures.n_idle:
        raise InputError(f"the weights of all usable rows of {name} are zero. At least one must be positive.")
    if not measures.n_raw:
        raise InputError(f"{name} has no rows: found 0 sample(s) while a minimum of 1 is required.")
    raise InputError(
        f"all {measures.n_raw:,} rows of {name} count as missing, which leaves 0 to use. Leave out the "
        "columns with the most gaps with exclude= (--exclude), or use missing='mean' (--missing mean)."
    )


def _largest(measures: Measures) -> Array:
    return np.maximum(measures.moments.hi[0], -measures.moments.lo[0]).clip(0)


def _check_overflow(measures: Measures, preparation: Preparation) -> None:
    largest = _largest(measures)
    if overflows(largest.max(), measures.heaviest, measures.n_raw * len(largest)):
        if measures.heaviest > largest.max():
            raise InputError(
                f"weights as large as {measures.heaviest:.3g} overflow float64 in sums of squares. "
                "Divide them by a constant."
            )
        raise preparation.too_large(int(largest.argmax()), float(largest.max()))


def _too_small(preparation: Preparation, column: int) -> InputError:
    return InputError(
        f"the values of {preparation.name(column)} differ so little that their squares underflow float64. "
        "Multiply the column by a constant, or use scale='minmax' (--scale minmax)."
    )


def _conclude(rows: Rows, thresholds: Thresholds, measures: Measures) -> Data:
    """Check that squares neither overflow nor underflow, size the exact sums, and return the data."""
    moments, n_idle = _usable(measures, rows).moments, measures.n_idle
    _check_overflow(measures, rows.preparation)
    widths = moments.hi[0] - moments.lo[0]
    if 0 < (reach := float(widths.max())) < _SMALLEST_WIDTH:
        raise _too_small(rows.preparation, int(widths.argmax()))
    if measures.heaviest * min(reach or 1, 1) ** 2 < _SMALLEST_WIDTH**2:
        raise InputError(
            f"weights of at most {measures.heaviest:.3g} underflow float64 in sums of squares. "
            "Multiply them by a constant."
        )
    x_top, w_top = np.frexp(_largest(measures))[1], math.frexp(measures.heaviest)[1]
    precision = Precision(
        FixedPoint.spanning(moments.finest[0], np.append(x_top, 0) + w_top),
        FixedPoint.spanning(moments.finest[1, :-1], 2 * x_top + w_top),
    )
    squares = Totals(moments.squares.carried().sum(axis=2, keepdims=True), moments.squares.low).on_widest(
        slice(1)
    )
    limbs.carry(squares)
    n_rows, mean = int(moments.counts[0]), moments.means()[0]
    n_skipped = measures.n_raw - n_rows - n_idle
    counts = n_rows, n_idle, n_skipped
    sums = squares, precision, moments
    kind = measures.n_values, rows.plan.is_sparse, thresholds
    return Data(rows.source.weighted, *counts, measures.heaviest, mean, reach, *sums, *kind, rows)
