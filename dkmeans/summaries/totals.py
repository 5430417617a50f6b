"""Exact sums by group and column, as summaries. `kernels.exact.limbs` describes the representation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels.exact import limbs as fixed

# An addition changes a limb by at most 2^40, so this many cannot overflow an int64. No kernel makes
# more than 12 additions to a limb for one row.
_ADDITIONS_BETWEEN_CARRIES = 15 * fixed.MOST_ROWS
_WORTH_PACKING = 1 << 16  # bytes
_POWERS = np.append(1 << np.arange(52), np.arange(1, 2047) << 52).view(np.float64)  # of two, from the least


@dataclass(frozen=True)
class FixedPoint:
    """The format of a table of exact sums: where its limbs lie, and how many there are."""

    low: Array  # for each column, the exponent of the first limb
    n_limbs: int

    @staticmethod
    def spanning(finest: Array, top: Array) -> FixedPoint:
        """Return the format for terms up to 2^top that are multiples of 2^finest.

        One more limb takes the carries.
        """
        n_limbs = max(1, -(-int((top - finest).max()) // fixed.LIMB_BITS))
        low = np.maximum(top.astype(np.int64) - fixed.LIMB_BITS * n_limbs, fixed.LOWEST)
        return FixedPoint(low, n_limbs + 1)

    @staticmethod
    def widest(n_columns: int) -> FixedPoint:
        """Return the format that holds any sum."""
        return FixedPoint(np.full(n_columns, fixed.LOWEST), fixed.ALL_LIMBS)

    @property
    def group_bytes(self) -> int:
        """The size of one group's sums."""
        return 8 * self.n_limbs * len(self.low)

    @cached_property
    def magic(self) -> Array:
        """The constants with which `exact.moves.move_rows` cuts a term into limbs."""
        exponents = self.low + fixed.LIMB_BITS * np.arange(self.n_limbs - 1)[:, None]
        return np.ldexp(1.5, exponents + 52)

    @cached_property
    def lows(self) -> Array:
        """The exponents of the first limbs, as `kernels.sparse.sums` takes them without squares."""
        return frozen(np.column_stack([self.low, self.low]))

    def zeros(self, n_groups: int) -> Totals:
        """Return a table of zeros in this format."""
        return Totals(np.zeros((n_groups, self.n_limbs, len(self.low)), np.int64), self.low)


@dataclass
class Totals:
    """A table of exact sums by group and column, which carries before a limb can overflow."""

    limbs: Array  # int64 (groups, limbs, columns)
    low: Array
    additions: int = 0  # to any one limb since the last carry

    def open(self, additions: int) -> Array:
        """Return the limbs for a kernel to write, with room for so many more additions."""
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
        """Carry in place if that is due, and return the limbs."""
        if self.additions > 1:
            fixed.carry(self.limbs)
            self.additions = 1
        return self.limbs

    def rounded(self) -> Array:
        """Return the nearest float64 to each sum, as (groups, columns)."""
        return fixed.round_all(self.carried(), self.low)

    def roughly(self) -> Array:
        """Return the sums sooner than `rounded` does, and within 2^-47 of it."""
        return self._limb_values().sum(axis=1)

    def total(self) -> Array:
        """Return the exact sum over all columns of one group.

        It is (1, ALL_LIMBS, 1), from the lowest exponent on.
        """
        total, values = FixedPoint.widest(1).zeros(1), self._limb_values()
        values = values[values != 0][:, None]
        for at in range(0, len(values), fixed.MOST_ROWS):
            some = values[at : at + fixed.MOST_ROWS]
            total.add(some, frozen(np.empty(0)), np.zeros(len(some), np.int32))
        fixed.carry(total.limbs)
        return total.limbs

    def columns(self, some: Array) -> Totals:
        """Return a copy that has only these columns."""
        return Totals(self.limbs.take(some, axis=2), self.low[some], self.additions)

    def on_widest(self, some: slice) -> Array:
        """Return the limbs of some columns, padded to the format `FixedPoint.widest`.

        This table's limbs must be among those of that format.
        """
        first = (int(self.low[0]) - fixed.LOWEST) // fixed.LIMB_BITS
        rest = fixed.ALL_LIMBS - first - self.limbs.shape[1]
        return np.pad(self.carried()[:, :, some], ((0, 0), (first, rest), (0, 0)))

    def _limb_values(self) -> Array:
        places = self.low - fixed.LOWEST + fixed.LIMB_BITS * np.arange(self.limbs.shape[1])[:, None]
        return self.carried() * _POWERS.take(places, mode="clip")

    def whole_numbers(self, group: int) -> Array:
        """Return a group's sums as Python integers, in units of their first limb."""
        limbs = self.carried()[group].astype(object)
        return np.sum([limb << (fixed.LIMB_BITS * at) for at, limb in enumerate(limbs)], axis=0)

    def copy(self) -> Totals:
        return Totals(self.limbs.copy(), self.low, self.additions)

    def __add__(self, other: Totals) -> Totals:
        total = Totals(self.limbs + other.limbs, self.low, self.additions + other.additions)
        total.open(0)
        return total

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a large table as only the groups that have any sums, in the bits that they need."""
        if self.limbs.nbytes < _WORTH_PACKING:
            return Totals, (self.limbs, self.low, self.additions)
        groups = np.flatnonzero(self.limbs.reshape(len(self.limbs), -1).any(axis=1))
        limbs = self.limbs[groups] if self.limbs.shape[1] > 1 or len(groups) < len(self.limbs) else self.limbs
        if is_carried := self.limbs.shape[1] > 1:
            fixed.carry(limbs)
        planes = [_narrowed(limbs[:, at]) for at in range(limbs.shape[1])]
        return _widened, (self.limbs.shape, groups, planes, self.low, 1 if is_carried else self.additions)


def _narrowed(values: Array) -> tuple[Array, int]:
    """Return the values without the low bits that are zero in all, and the number of those."""
    bits = int(np.bitwise_or.reduce(values, axis=None))
    shift = max(0, (bits & -bits).bit_length() - 1)
    reach = max(int(values.max(initial=0)) + 1, -int(values.min(initial=0))) >> shift
    if (dtype := np.min_scalar_type(-reach - 1)).itemsize == 8:
        return np.ascontiguousarray(values), 0
    return np.right_shift(values, shift, out=np.empty(values.shape, dtype), casting="unsafe"), shift


def _widened(
    shape: tuple[int, ...], groups: Array, planes: list[tuple[Array, int]], low: Array, additions: int
) -> Totals:
    """Rebuild the table that `Totals.__reduce__` packed."""
    limbs = np.zeros(shape, np.int64)
    for at, (values, shift) in enumerate(planes):
        limbs[groups, at] = np.left_shift(values, shift, dtype=np.int64) if shift else values
    return Totals(limbs, low, additions)
