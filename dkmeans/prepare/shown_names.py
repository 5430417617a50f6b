"""Names for features that go by position, but have coordinates or keys that tell a reader more."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.columns import Key

_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+)?")


def keyed_names(keys: Sequence[Key], grid: FeatureGrid | None) -> tuple[str, ...]:
    """Return a name for each key, such as "month=7", "sst[month=7]" or a gene's name."""
    if grid and (index := grid.axes.index(next(iter(grid.axes.sizes)))):
        # Beside an index that only counts, the keys may be those of another coordinate, of text.
        are_numbers = all(_NUMBER.fullmatch(key[-1]) for key in keys if isinstance(key, tuple))
        if are_numbers or index.values.dtype.kind not in "iuf":
            return grid.names()
    return tuple(map(_spelt, keys))


def _spelt(key: Key) -> str:
    if isinstance(key, str):
        return key
    variable, place = key[0], ", ".join(key[1:])
    return f"{variable}[{place}]" if variable else place
