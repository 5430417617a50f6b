"""A long choice of an array's columns, in a form that costs a task next to nothing."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dkmeans.arrays import Array


class Elements(Sequence[int]):
    """The positions of some columns. NumPy takes them without a loop, and they pickle as packed steps."""

    def __init__(self, positions: Any) -> None:
        self._positions = np.array(positions, np.int64)
        self._positions.flags.writeable = False
        self._packed: bytes | None = None

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, at: Any) -> Any:
        return self._positions[at].tolist()

    def __iter__(self) -> Iterator[int]:
        return iter(self._positions.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._positions, dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elements) and np.array_equal(self._positions, other._positions)

    def __hash__(self) -> int:
        return hash(self._positions.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        if self._packed is None:
            self._packed = zlib.compress(np.diff(self._positions, prepend=0).astype("<i4").tobytes())
        return _unpacked, (self._packed,)


def elements_at(positions: Array, width: int | None) -> Elements | None:
    """Return these positions as a pick holds them: as None if they are all of so many, in order."""
    return None if np.array_equal(positions, np.arange(width or 1)) else Elements(positions)


def positions_of(elements: Sequence[int] | None, width: int | None) -> Array:
    """Return the positions that a pick's elements stand for. It is the inverse of `elements_at`."""
    return np.arange(width or 1) if elements is None else np.asarray(elements)


def _unpacked(packed: bytes) -> Elements:
    return Elements(np.cumsum(np.frombuffer(zlib.decompress(packed), "<i4")))
