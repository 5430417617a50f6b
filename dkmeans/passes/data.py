"""The rows as algorithms see them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.rows import Rows
from dkmeans.engine.tasks import Pass
from dkmeans.errors import InputError
from dkmeans.kernels.exact.limbs import HIGHEST
from dkmeans.kernels.rows import normalize
from dkmeans.passes.thresholds import Thresholds
from dkmeans.summaries.moments import Moments, Precision

T = TypeVar("T")


@dataclass(frozen=True)
class Facts:
    """What the survey found out about the prepared rows that have weight."""

    weighted: bool
    n_rows: int
    n_idle: int  # usable rows of weight zero
    n_skipped: int
    heaviest: float
    mean: Array
    reach: float  # the greatest width of a column
    squares: Array  # the exact sum of w |x|^2, as `finish.inertia` takes it
    precision: Precision
    moments: Moments  # of all rows as one group
    n_values: int  # that are not zero; all are taken to be so in rows of `few_columns`
    is_sparse: bool  # the blocks are. Unlike `n_values`, it may shape no result
    thresholds: Thresholds

    @property
    def n_columns(self) -> int:
        return len(self.mean)

    @property
    def is_mostly_zeros(self) -> bool:
        """Whether few values are not zero, in whichever format the rows are."""
        return self.thresholds.mostly_zeros * self.n_values <= self.n_rows * self.n_columns

    @property
    def most_batches(self) -> int:
        """The most mini-batches into which the non-zeros can be divided."""
        return (
            self.n_values // (self.thresholds.non_zeros_per_step * self.n_columns)
            if self.is_mostly_zeros
            else 1 << 62
        )

    def sparse_moments_bytes(self, n_rows: int) -> int:
        """Return the most that the moments of so many sparse rows of average length take."""
        whole = self.precision.group_bytes
        return min(whole, whole * n_rows * self.n_values // (self.n_rows * self.n_columns))

    @property
    def weight_bits(self) -> tuple[int, int]:
        """Two exponents: every weight is a multiple of 2^first, and below 2^second."""
        return int(self.moments.finest[0, -1]), math.frexp(self.heaviest)[1]


@dataclass(frozen=True)
class Data(Facts):
    """The surveyed rows: their facts, and the means to make passes over them and to save a fit's state."""

    rows: Rows

    @property
    def facts(self) -> Facts:
        """The facts without the rows, which can be sent to a worker."""
        return Facts(*(getattr(self, field.name) for field in fields(Facts)))

    @property
    def name(self) -> str:
        return self.rows.source.name

    @property
    def cosine(self) -> bool:
        return self.rows.preparation.cosine

    @property
    def has_cheap_passes(self) -> bool:
        """Whether a pass needs no reading, and no message to a worker. It may shape no result."""
        return self.rows.is_resident

    @property
    def value_bytes(self) -> int:
        """The most that a value of a prepared row takes."""
        dtype, prepared = np.dtype(self.rows.source.dtype), self.rows.preparation
        is_kept = prepared.shift is None and not prepared.cosine and prepared.missing != "mean"
        is_kept &= prepared.steps is None and prepared.components is None
        return 4 if is_kept and (dtype.itemsize <= 2 or dtype == np.float32) else 8

    @property
    def n_copies(self) -> float:
        """The number of rows that the weights stand for. Weights that average below one are only relative."""
        return max(float(self.moments.weights()[0]), self.n_rows)

    def reduce(self, scan: Pass[T]) -> T:
        """Make one pass over the rows, and return its summary."""
        return self.rows.reduce(scan)

    def new_id(self) -> int:
        """Return a number by which later passes can say that they continue an earlier one."""
        return next(self.rows.ids)

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Name the passes within, for whoever watches the progress."""
        return self.rows.reporter.phase(name)

    def announce(self, iteration: int, sse: float | None) -> None:
        """Set the iteration and the SSE that the next progress events carry."""
        self.rows.reporter.status = iteration, sse

    def once(self, name: str, step: Callable[[], T]) -> T:
        """Return the result of a step, which a resumed fit does not take again."""
        return self.rows.checkpoint.once(name, step)

    def resumed(self, name: str, initial: T) -> AbstractContextManager[T]:
        """Give the state of a loop, to be changed in place: `initial`, or where an earlier fit stopped."""
        return self.rows.checkpoint.resumed(name, initial)

    def next_round(self) -> None:
        """Forget the last round's steps, so that a loop can take steps of the same names again."""
        self.rows.checkpoint.next_round()

    def as_centers(self, points: Array) -> Array:
        """Copy points for use as centres.

        With the cosine metric they get unit length, and a zero points along the first column.
        """
        centers = points + 0.0
        if self.cosine:
            centers[normalize(centers), 0] = 1.0
        return centers

    def scaled_start(self, centers: Array) -> Array:
        """Scale and check starting centres that come in the data's own units."""
        centers = self.rows.preparation.scaled(centers)
        self.check_centers(centers, "the centres of init= (--init)")
        return centers

    def check_centers(self, centers: Array, what: str) -> None:
        """Refuse centres from elsewhere if the SSE of these rows about them would overflow."""
        largest = float(np.abs(centers).max())
        if overflows(largest, self.heaviest, self.n_rows * self.n_columns):
            raise InputError(
                f"{what} reach {largest:.3g} in scaled units, so the SSE of {self.name} about "
                "them overflows float64. Check their units, and those of any weights."
            )


def overflows(largest: float, heaviest: float, n_values: int) -> bool:
    """Tell whether sums of so many weighted squares could overflow."""
    bits = 2 * math.frexp(max(largest, 1))[1] + math.frexp(heaviest)[1]
    # An SSE may be four times the sum of squares.
    return math.isinf(largest) or bits > HIGHEST or bits + n_values.bit_length() > 1020
