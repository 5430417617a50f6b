"""Exact sums by group and column, as summaries. `kernels.limbs` describes the representation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels import limbs as fixed

# An addition changes a limb by at most 2^40, so this many cannot overflow an int64. No kernel makes
# more than 12 additions to a limb for one row.
_ADDITIONS_BETWEEN_CARRIES = 15 * fixed.MOST_ROWS


@dataclass(frozen=True)
class FixedPoint:
    """Where the limbs lie that hold any sum of certain terms."""

    low: Array  # for each column, the exponent of the first limb
    n_limbs: int

    @staticmethod
    def spanning(finest: Array, top: Array) -> FixedPoint:
        """For terms up to 2^top that are multiples of 2^finest. One more limb takes the carries."""
        n_limbs = max(1, -(-int((top - finest).max()) // fixed.LIMB_BITS))
        low = np.maximum(top.astype(np.int64) - fixed.LIMB_BITS * n_limbs, fixed.LOWEST)
        return FixedPoint(low, n_limbs + 1)

    @staticmethod
    def widest(n_columns: int) -> FixedPoint:
        return FixedPoint(np.full(n_columns, fixed.LOWEST), fixed.ALL_LIMBS)

    @property
    def group_bytes(self) -> int:
        return 8 * self.n_limbs * len(self.low)

    @cached_property
    def magic(self) -> Array:
        """The constants with which `moments.move_rows` cuts a term into limbs."""
        exponents = self.low + fixed.LIMB_BITS * np.arange(self.n_limbs - 1)[:, None]
        return np.ldexp(1.5, exponents + 52)

    def zeros(self, n_groups: int) -> Totals:
        return Totals(np.zeros((n_groups, self.n_limbs, len(self.low)), np.int64), self.low)


@dataclass
class Totals:
    limbs: Array  # int64 (groups, limbs, columns)
    low: Array
    additions: int = 0  # to any one limb since the last carry

    def open(self, additions: int) -> Array:
        """The limbs, with room for so many more additions."""
        if additions > _ADDITIONS_BETWEEN_CARRIES:
            raise OverflowError(f"a block has more than the {fixed.MOST_ROWS:,} rows that exact sums hold")
        if self.additions + additions > _ADDITIONS_BETWEEN_CARRIES:
            self.carried()
        self.additions += additions
        return self.limbs

    def add(self, values: Array, w: Array, groups: Array) -> None:
        """Add each row of float64 values, times its weight and rounded, to its group."""
        fixed.add_values(values, w, groups, self.open(len(values)), self.low)

    def carried(self) -> Array:
        if self.additions > 1:
            fixed.carry(self.limbs)
            self.additions = 1
        return self.limbs

    def rounded(self) -> Array:
        """float64 (groups, columns)."""
        return fixed.round_all(self.carried(), self.low)

    def whole_numbers(self, group: int) -> Array:
        """A group's sums as Python integers, in units of their first limb."""
        limbs = self.carried()[group].astype(object)
        return np.sum([limb << (fixed.LIMB_BITS * at) for at, limb in enumerate(limbs)], axis=0)

    def copy(self) -> Totals:
        return Totals(self.limbs.copy(), self.low, self.additions)

    def __add__(self, other: Totals) -> Totals:
        total = Totals(self.limbs + other.limbs, self.low, self.additions + other.additions)
        total.open(0)
        return total
