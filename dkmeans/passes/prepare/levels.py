"""The pass that weighs the levels of kept columns, for each group of rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError, size_text
from dkmeans.io.conversion.levels import Level, level_order, levels_in
from dkmeans.io.source import RawBlock
from dkmeans.kernels.exact.limbs import LOWEST
from dkmeans.passes.prepare.groups import ALL_ROWS, Grouping, counted_groups
from dkmeans.summaries.weight_digits import WeightDigits

if TYPE_CHECKING:
    import pyarrow as pa

_LETTERS_PER_LEVEL = 100  # on average, or else long texts would take any amount of memory
LEVEL_BYTES = 500  # of a level that is being counted: its letters, its exact weight, and Python's objects
_LEAST_ROOM = 2000  # levels, which count among Python's own memory
_COPIES = 8  # of a summary, beside one for each thread: those that wait, and those of a merge


@dataclass(frozen=True)
class Levels:
    """The exact weight of each group's levels in one column, unless there are more than `most` of them."""

    most: int
    weights: Counter[tuple[int, Level]] | None = field(default_factory=Counter)  # in units of 2^LOWEST
    n_filled: int = 0  # the rows whose level is not the missing one

    def __add__(self, other: Levels) -> Levels:
        if self.weights is None or other.weights is None:
            return Levels(self.most, None)
        weights = self.weights.copy()
        weights.update(other.weights)
        n_letters = sum(len(level or "") for _, level in weights)
        if max(len(weights), n_letters // _LETTERS_PER_LEVEL) > self.most:
            return Levels(self.most, None)
        return Levels(self.most, weights, self.n_filled + other.n_filled)

    def heaviest_first(self, group: int = 0) -> list[tuple[Level, int]]:
        """Return a group's levels with their weights. Those of equal weight are sorted."""
        own = [(level, weight) for (g, level), weight in (self.weights or {}).items() if g == group]
        return sorted(own, key=lambda pair: (-pair[1], level_order(pair[0])))


@dataclass(frozen=True)
class WeighLevels:
    """A pass that returns the `Levels` of each of these kept columns. The rows must not be cached."""

    names: tuple[str, ...]
    most: int
    grouping: Grouping = ALL_ROWS
    nodata: tuple[float, ...] = ()
    name = "survey"

    @staticmethod
    def within(rows: Rows, names: Sequence[str], most: int, grouping: Grouping = ALL_ROWS) -> WeighLevels:
        """Return the pass for these rows. It stops short of `most` if the memory has no room for so many."""
        return WeighLevels(tuple(names), min(most, _room(rows) // len(names)), grouping, rows.source.nodata)

    def completed(self, rows: Rows, found: Sequence[Levels], most: int) -> list[Levels]:
        """Read again, a few at a time, the columns that this pass has left short of `most` levels."""
        room, levels = _room(rows), dict(zip(self.names, found, strict=True))
        short = [name for name, own in levels.items() if own.weights is None and own.most < most]
        for at in range(0, len(short), step := max(1, room // most)):
            again = self.within(rows, some := short[at : at + step], most, self.grouping)
            if again.most > self.most:
                levels.update(zip(some, rows.reduce(again), strict=True))
            if levels[some[0]].weights is None and room < most:
                raise InputError(
                    f"column {some[0]!r} of {rows.source.name} has more levels, or longer ones, than the "
                    f"memory limit of {size_text(rows.plan.limit)} has room to count. Raise memory_limit= "
                    "(--memory-limit), or group its values into fewer levels. If it is an id or free text, "
                    "it is no category, and a fit should leave it out with exclude= (--exclude)."
                )
        return list(levels.values())

    def scan(self, run: Run) -> tuple[Levels, ...]:
        found = self.none()
        for raw in run.raw_blocks():
            found = self.with_block(found, raw, run.first_row)
        return found

    def none(self) -> tuple[Levels, ...]:
        """Return the summary of no rows."""
        return tuple(Levels(self.most) for _ in self.names)

    def with_block(
        self, found: tuple[Levels, ...], raw: RawBlock, first_row: int | None
    ) -> tuple[Levels, ...]:
        """Return a summary with a block added."""
        assert raw.kept is not None
        groups = counted_groups(self.grouping, raw, first_row)
        if not (counts := groups >= 0).any():
            return found
        rows = counts, groups[counts], None if raw.weights is None else raw.weights[counts]
        return tuple(
            levels if levels.weights is None else levels + self._of_cells(raw.kept[name], name, *rows)
            for name, levels in zip(self.names, found, strict=True)
        )

    def _of_cells(
        self, cells: pa.ChunkedArray, name: str, counts: Array, groups: Array, w: Array | None
    ) -> Levels:
        levels, which = levels_in(cells, name, self.nodata)
        which, pairs = which[counts], np.arange(len(levels))
        n_filled = int(np.array([level is not None for level in levels])[which].sum())
        if groups.any():
            pairs, which = np.unique(groups.astype(np.int64) * len(levels) + which, return_inverse=True)
        digits = WeightDigits() if w is None else WeightDigits.of(w)
        # A block's sums of digits are far below 2^53.
        sums = [np.bincount(which, digit, len(pairs)) for digit in digits.cut(w, len(which)).T]
        totals, weights = digits.joined(np.stack(sums, -1).astype(np.int64)), Counter[tuple[int, Level]]()
        for pair, weight in zip(pairs.tolist(), totals.tolist(), strict=True):
            if weight:
                weights[pair // len(levels), levels[pair % len(levels)]] += weight << (digits.finest - LOWEST)
            if len(weights) > self.most:
                return Levels(self.most, None)
        return Levels(self.most, weights, n_filled)


def weigh_levels(rows: Rows, names: Sequence[str], most: int, grouping: Grouping) -> list[Levels]:
    """Return the `Levels` of kept columns, or raise `InputError` if the memory limit cannot hold them."""
    first = WeighLevels.within(rows, names, most, grouping)
    return first.completed(rows, rows.reduce(first), most)


def _room(rows: Rows) -> int:
    """Return how many levels a summary may hold. They take the place of the cache, which lies idle."""
    return max(_LEAST_ROOM, rows.plan.cache_bytes // (rows.plan.threads + _COPIES) // LEVEL_BYTES)
