"""The passes by which `prepare="auto"` tells ids, flags and dates from other columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.errors import InputError
from dkmeans.io.source import RawBlock
from dkmeans.passes.prepare.groups import ALL_ROWS, counted_groups
from dkmeans.passes.prepare.levels import Levels, WeighLevels

_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Distinct:
    """A sample of a column's distinct values: those with the least hashes, each with its number of rows."""

    most: int
    values: Array  # by rising hash
    counts: Array
    n_rows: int = 0  # that have a value

    @property
    def is_complete(self) -> bool:
        return len(self.values) < self.most

    def with_values(self, values: Array) -> Distinct:
        """Return the sample of these finite values too."""
        n_rows = len(values)
        if not self.is_complete:
            values = values[_hashes(values) <= _hashes(self.values[-1:])]
        return self + Distinct(self.most, *np.unique(values, return_counts=True), n_rows)

    def __add__(self, other: Distinct) -> Distinct:
        values = np.append(self.values, other.values) + 0.0
        _, firsts, which = np.unique(_hashes(values), return_index=True, return_inverse=True)
        counts = np.zeros(len(firsts), np.int64)
        np.add.at(counts, which, np.append(self.counts, other.counts))
        most = self.most
        return Distinct(most, values[firsts[:most]], counts[:most].copy(), self.n_rows + other.n_rows)


def _hashes(values: Array) -> Array:
    """Scramble the bits of floats. No two values get the same hash."""
    bits = (values + 0.0).view(np.uint64)
    for _ in range(2):
        bits = (bits ^ bits >> np.uint64(32)) * _ODD
    return bits


@dataclass(frozen=True)
class SampleValues:
    """A pass that returns the `Distinct` of each stored column."""

    n_columns: int
    most: int
    name = "survey"

    def scan(self, run: Run) -> tuple[Distinct, ...]:
        found = [Distinct(self.most, np.empty(0), np.empty(0, np.int64))] * self.n_columns
        for raw in run.raw_blocks():
            counts = counted_groups(ALL_ROWS, raw, None) >= 0
            for at, stored in enumerate(np.asarray(raw.values).T):
                column = stored.astype(np.float64)
                found[at] = found[at].with_values(column[np.isfinite(column) & counts])
        return tuple(found)


@dataclass(frozen=True)
class ProfileTexts:
    """A pass that returns the `Levels` of kept columns, and for each whether any cell is no date."""

    levels: WeighLevels
    name = "survey"

    def scan(self, run: Run) -> tuple[tuple[Levels, ...], Array]:
        found, has_other = self.levels.none(), np.zeros(len(self.levels.names), bool)  # `+` is "or"
        for raw in run.raw_blocks():
            found = self.levels.with_block(found, raw, run.first_row)
            for at in np.flatnonzero(~has_other):
                has_other[at] = not _are_dates(raw, self.levels.names[at])
        return found, has_other


def _are_dates(raw: RawBlock, name: str) -> bool:
    from dkmeans.io.conversion.dates import days  # imports Arrow

    assert raw.kept is not None
    try:
        days(raw.kept[name], name)
    except InputError:
        return False
    return True
