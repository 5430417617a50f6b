"""Repeats an array that lies along some axes of a grid, such as a coordinate, for each of its rows.

The repeated array is never built: a part reads its box of the small one, and gets a view of that.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box, shape_of, whole
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.locations.read_ahead import Span

_MOST_LOADED = 1 << 20  # values of an array that is read once, and not by every part


def beside(variable: Variable, features: Variable, in_memory: bool) -> Variable:
    """Return an arranged variable with a value for each row of the arranged `features`.

    A small one is loaded, or else a coordinate in a single chunk would keep the rows from being cut into
    parts. So is any, if the rows are `in_memory`.
    """
    if (along := variable.along) is None:
        return variable
    data, shape = variable.data, (*features.grid_shape, 1)
    is_whole, is_dask = len(along) == len(shape) - 1, hasattr(data, "dask")
    is_small = math.prod(data.shape) <= _MOST_LOADED
    if in_memory or (is_small and not (is_whole and (is_dask or variable.chunk_starts is None))):
        data = computed((data.fetching() if isinstance(data, Stored) else data)[whole(data.shape)])
        variable, is_dask = replace(variable, data=data, chunk_starts=None), False
    if is_dask:
        return variable if is_whole else replace(variable, data=_repeated_lazily(data, along, features))
    if is_whole and (in_memory or isinstance(data, Stored)):
        return variable
    own = variable.chunk_starts and dict(zip((*along, len(shape) - 1), variable.chunk_starts, strict=True))
    starts = tuple(own.get(axis, range(size)) for axis, size in enumerate(shape)) if own else None
    repeated = _Repeated(data, (*along, len(shape) - 1), (0,) * data.ndim, shape)
    return replace(variable, data=repeated.stored(), chunk_starts=starts)


@dataclass(frozen=True)
class _Repeated:
    """An array of `shape` that varies only along some `axes`."""

    data: Any  # along those axes: a NumPy array or `Stored`
    axes: tuple[int, ...]
    corner: tuple[int, ...]  # the place along them of the first element of `data`
    shape: tuple[int, ...]

    def stored(self) -> Stored:
        spans = self._spans if getattr(self.data, "spans", None) else None
        is_divisible = isinstance(self.data, np.ndarray) or self.data.divided
        return Stored(self.shape, self.data.dtype, self._read, spans, self._divided if is_divisible else None)

    def _own(self, box: Box) -> Box:
        sides = zip(self.axes, self.corner, strict=True)
        return tuple(slice(box[axis].start - first, box[axis].stop - first) for axis, first in sides)

    def _read(self, box: Box) -> NDArray[Any]:
        # Dask leaves the ends of its slices open.
        box = tuple(slice(*side.indices(size)[:2]) for side, size in zip(box, self.shape, strict=True))
        others = [axis for axis in range(len(box)) if axis not in self.axes]
        return np.broadcast_to(np.expand_dims(self.data[self._own(box)], others), shape_of(box))

    def _spans(self, box: Box) -> Iterable[Span]:
        return self.data.spans(self._own(box))

    def _divided(self, boxes: Sequence[Box]) -> list[Stored]:
        """Return the array once for each box, with no more of its values or chunks than that needs."""
        if isinstance(self.data, Stored) and self.data.divided:
            return [replace(self, data=own).stored() for own in self.data.divided([*map(self._own, boxes)])]
        corners = (tuple(box[axis].start for axis in self.axes) for box in boxes)
        return [
            replace(self, data=self.data[self._own(box)], corner=corner).stored()
            for box, corner in zip(boxes, corners, strict=True)
        ]


def _repeated_lazily(data: Any, along: tuple[int, ...], features: Variable) -> Any:
    """Broadcast a Dask array, which along the new axes gets the chunks of the features."""
    import dask.array as da

    shape = features.grid_shape
    if hasattr(features.data, "dask"):
        chunks = list(features.data.chunks[: len(shape)])
    else:
        chunks = [tuple(np.diff([*at, n]).tolist()) for at, n in zip(features.starts, shape, strict=False)]
    for axis, own in zip(along, data.chunks, strict=False):
        chunks[axis] = own if shape[axis] > 1 else (1,)
    index = tuple(slice(None) if axis in along else None for axis in range(len(shape)))
    return da.broadcast_to(data[index], (*shape, 1), (*chunks, (1,)))
