"""Reads rows from chunked arrays within a memory budget.

A stripe is the shortest run of consecutive rows that is made of whole chunks. Small stripes are read
several at a time. One that is too large is decoded tile by tile into a scratch file, and its rows are
gathered from there a window at a time.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box, overlap, runs, shape_of, size_of, whole, within
from dkmeans.io.arrays.variables import Layer
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.values import make_block

_READ_BYTES = 1 << 23  # larger reads are no faster
_WINDOW_BYTES = 1 << 27
_THIN_SLICE_BYTES = 1 << 17
_NARROW_TILE = 16


@dataclass(frozen=True)
class Stripes:
    """Each stripe has one index on the axes before `axis`, one chunk on it, and all of those after."""

    shape: tuple[int, ...]  # of the grid
    axis: int
    starts: Sequence[int]

    def __len__(self) -> int:
        return math.prod(self.shape[: self.axis]) * len(self.starts) if all(self.shape) else 0

    def first_row(self, stripe: int) -> int:
        outer, inner = divmod(stripe, len(self.starts))
        return (outer * self.shape[self.axis] + self.starts[inner]) * math.prod(self.shape[self.axis + 1 :])

    def boxes(self, first: int, stop: int, most_rows: int) -> Iterator[Box]:
        """Cover these stripes, joining neighbours as long as they have no more than so many rows."""
        size, after = self.shape[self.axis], self.shape[self.axis + 1 :]
        while first < stop:
            outer, low = divmod(first, len(self.starts))
            reach = self.starts[low] + most_rows // math.prod(after)
            high = len(self.starts) if reach >= size else bisect_right(self.starts, reach) - 1
            high = min(max(high, low + 1), low + stop - first)
            before = np.unravel_index(outer, self.shape[: self.axis]) if self.axis else ()
            side = slice(self.starts[low], self.starts[high] if high < len(self.starts) else size)
            yield (*(slice(int(i), int(i) + 1) for i in before), side, *whole(after))
            first += high - low


def find_stripes(layers: Sequence[Layer]) -> Stripes:
    shape = layers[0].shape[:-1]
    row_bytes = sum(layer.shape[-1] * layer.itemsize for layer in layers)
    for axis in range(len(shape)):
        coarsest = max(layers, key=lambda layer: layer.chunk_shape[axis])
        if coarsest.chunk_shape[axis] > 1 or math.prod(shape[axis + 1 :]) * row_bytes <= _THIN_SLICE_BYTES:
            break
    return Stripes(shape, axis, coarsest.starts[axis])


@dataclass(frozen=True)
class StripesPart:
    name: str
    layers: Mapping[int, Layer]  # by the position of their field
    selection: Selection
    stripes: Stripes
    first: int
    stop: int

    @property
    def n_rows(self) -> int:
        return self.stripes.first_row(self.stop) - self.stripes.first_row(self.first) if self.stop else 0

    @property
    def n_bytes(self) -> int:
        return self.n_rows * sum(p.n_columns * self.layers[p.position].itemsize for p in self.selection.picks)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        needs = {position: _Need(layer, self._elements(position)) for position, layer in self.layers.items()}
        row_bytes = max(1, sum(need.decoded_row_bytes for need in needs.values()))
        # The piece in use, the next one, and the decoder's own copy of that.
        budget = min(plan.buffer_bytes // 3, _WINDOW_BYTES)
        self._check()
        for box in self.stripes.boxes(self.first, self.stop, min(budget, _READ_BYTES) // row_bytes):
            if size_of(box) * row_bytes <= budget or all(need.in_one_chunk(box) for need in needs.values()):
                yield from self._batches({at: need.read(box) for at, need in needs.items()}, needs, plan)
                continue
            with Scratch(plan.scratch_dir) as scratch:
                tiled = {at: _Tiled(need, box, budget, scratch) for at, need in needs.items()}
                window_rows = budget // sum(need.row_bytes for need in needs.values())
                for window in runs(box, window_rows):
                    yield from self._batches({at: t.gather(window) for at, t in tiled.items()}, needs, plan)
        self._check()  # a Zarr store that vanished meanwhile has been read as fill values

    def _check(self) -> None:
        for layer in self.layers.values():
            if layer.variable.check is not None:
                layer.variable.check()

    def _elements(self, position: int) -> NDArray[np.intp]:
        picks = [pick for pick in self.selection.picks if pick.position == position]
        if any(pick.elements is None for pick in picks):
            return np.arange(self.layers[position].shape[-1])
        return np.unique(np.concatenate([pick.elements or () for pick in picks]))

    def _batches(
        self, pieces: Mapping[int, NDArray[Any]], needs: Mapping[int, _Need], plan: ReadPlan
    ) -> Iterator[RawBlock]:
        def read(block: Box, nodata: tuple[float, ...], pick: Pick) -> NDArray[Any]:
            need, cells = needs[pick.position], pieces[pick.position][block]
            if pick.elements is not None:
                cells = cells[..., np.searchsorted(need.elements, pick.elements)]
            return need.layer.variable.coding.decode(cells.reshape(size_of(block), -1), nodata)

        for block in runs(whole(next(iter(pieces.values())).shape[:-1]), plan.block_rows):
            kept = None
            if self.selection.keep:
                import pyarrow as pa

                kept = pa.table(
                    {
                        name: read(block, (), pick)[:, 0].astype(needs[pick.position].dtype)
                        for name, pick in self.selection.keep.items()
                    }
                )
            yield make_block(
                self.selection, size_of(block), partial(read, block, self.selection.nodata), kept
            )


@dataclass(frozen=True)
class _Need:
    """The features of one layer that are wanted, in rising order."""

    layer: Layer
    elements: NDArray[np.intp]

    @cached_property
    def span(self) -> slice:
        """The chunks along the feature axis from the first that is wanted to the last."""
        edges = [*self.layer.starts[-1], self.layer.shape[-1]]
        low, high = (bisect_right(edges, self.elements[i]) for i in (0, -1))
        return slice(edges[low - 1], edges[high])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.layer.variable.coding.dtype(self.layer.variable.data.dtype)

    @property
    def row_bytes(self) -> int:
        return len(self.elements) * self.layer.itemsize

    @property
    def decoded_row_bytes(self) -> int:
        return (self.span.stop - self.span.start) * self.layer.itemsize

    def edges(self, box: Box) -> list[list[int]]:
        """Along each axis, where the box and the chunks inside it begin and end."""
        return [
            [
                side.start,
                *starts[bisect_right(starts, side.start) : bisect_left(starts, side.stop)],
                side.stop,
            ]
            for starts, side in zip(self.layer.starts, (*box, self.span), strict=True)
        ]

    def in_one_chunk(self, box: Box) -> bool:
        return all(len(edges) == 2 for edges in self.edges(box))

    def among(self, features: slice) -> slice:
        """Which of `elements` lie in this stretch of the feature axis."""
        return slice(*np.searchsorted(self.elements, [features.start, features.stop]).tolist())

    def read(self, box: Box, features: slice | None = None) -> NDArray[Any]:
        features = features or self.span
        cells = self.layer.read((*box, features))
        wanted = self.elements[self.among(features)]
        return cells if len(wanted) == cells.shape[-1] else cells[..., wanted - features.start]


class _Tiled:
    """One layer of a large stripe. Tiles that the scratch file has no room for are decoded again."""

    def __init__(self, need: _Need, box: Box, budget: int, scratch: Scratch) -> None:
        self._need = need
        self._scratch = scratch
        self._dtype = need.layer.variable.data.dtype
        self._tiles: list[tuple[Box, slice, int | None]] = []
        for *sides, features in _tiles(need, box, min(budget, _READ_BYTES)):
            if size_of((need.among(features),)):
                offset = None
                if scratch.has_room and need.layer.variable.starts is not None:
                    offset = scratch.append(np.ascontiguousarray(self._decode(tuple(sides), features)))
                self._tiles.append((tuple(sides), features, offset))

    def _decode(self, box: Box, features: slice) -> NDArray[Any]:
        cells = self._need.read(box, features)
        if hasattr(cells, "mask") or cells.dtype != self._dtype:
            raise TypeError(f"a chunk of {self._need.layer.variable.name} is not plain {self._dtype}")
        return cells

    def gather(self, window: Box) -> NDArray[Any]:
        width = len(self._need.elements)
        if size_of((self._tiles[0][1],)) < _NARROW_TILE:  # so that a tile's values land side by side
            cells = np.moveaxis(np.empty((width, *shape_of(window)), self._dtype), 0, -1)
        else:
            cells = np.empty((*shape_of(window), width), self._dtype)
        for tile, features, offset in self._tiles:
            if (shared := overlap(tile, window)) is None:
                continue
            target = cells[(*within(shared, window), self._need.among(features))]
            if offset is None:
                target[...] = self._decode(shared, features)
                continue
            # A window's rows are consecutive, so those that a tile holds are consecutive in the tile.
            first = int(np.ravel_multi_index([side.start for side in within(shared, tile)], shape_of(tile)))
            start = offset + first * target.shape[-1] * cells.itemsize
            target[...] = self._scratch.read(start, np.empty(target.shape, self._dtype))
        return cells


def _tiles(need: _Need, box: Box, most_bytes: int) -> Iterator[Box]:
    """Boxes of whole chunks, several to a box where they are small."""
    room = most_bytes // need.layer.chunk_bytes
    sides = []
    for edges in reversed(need.edges(box)):
        step = max(1, min(room, len(edges) - 1))
        room //= step
        sides.append([slice(*pair) for pair in itertools.pairwise([*edges[:-1:step], edges[-1]])])
    return itertools.product(*reversed(sides))
