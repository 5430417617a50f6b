"""Weights as whole numbers in short digits, so that plain int64 sums of them are exact."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.arrays import Array

_BITS = 22  # the digits of 2^41 rows add up within an int64


@dataclass(frozen=True)
class WeightDigits:
    """A format for weights that are multiples of 2^finest and below 2^top. `+` holds those of both."""

    finest: int = 0
    top: int = 1

    @staticmethod
    def of(w: Array) -> WeightDigits:
        """Return the shortest format for some positive weights."""
        mantissas, exponents = _split(w)
        lowest_bits = np.frexp((mantissas & -mantissas).astype(np.float64))[1] - 1
        return WeightDigits(int((exponents + lowest_bits).min()), int(exponents.max()) + 53)

    @property
    def n_digits(self) -> int:
        return -(-(self.top - self.finest) // _BITS)

    def __add__(self, other: WeightDigits) -> WeightDigits:
        return WeightDigits(min(self.finest, other.finest), max(self.top, other.top))

    def cut(self, w: Array | None, n_rows: int) -> Array:
        """Return the digits of each row's weight, the lowest first. Without weights, each row has a 1."""
        if w is None:
            return np.ones((n_rows, 1), np.int64)
        mantissas, exponents = _split(w)
        up = exponents[:, None] - (self.finest + _BITS * np.arange(self.n_digits))
        return (mantissas[:, None] >> (-up).clip(0, 63) << up.clip(0, _BITS)) & ((1 << _BITS) - 1)

    def joined(self, sums: Array) -> Any:
        """Turn sums of digits, along the last axis, into whole numbers in units of 2^finest."""
        if self.n_digits == 1:
            return sums[..., 0]
        return sum(sums[..., at].astype(object) << (_BITS * at) for at in range(self.n_digits))


def _split(w: Array) -> tuple[Array, Array]:
    """Return whole mantissas and their exponents. A weight that is not positive and finite counts as 0."""
    fractions, exponents = np.frexp(np.where((w > 0) & (w < np.inf), w, 0.0))
    return (fractions * 2.0**53).astype(np.int64), exponents.astype(np.int64) - 53
