"""Reads the rows of chunked arrays within a memory budget.

Rows are read in boxes of whole chunks, so that no chunk is decoded twice. Where even the smallest box
that holds whole rows is too large, as when each feature is one chunk, the chunks are decoded into a
scratch file first and the rows are gathered from there.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import ReadError
from dkmeans.io.arrays.boxes import Box, consecutive_boxes, overlap, shape_of, size_of, whole, within
from dkmeans.io.arrays.kept import kept_column
from dkmeans.io.arrays.variables import Variable
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.locations.read_ahead import Span, fetched
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock, ReadPlan
from dkmeans.io.values import make_block

_READ_BYTES = 1 << 23  # larger reads are no faster
_GATHERED_BYTES = 1 << 27
_THIN_SLICE_BYTES = 1 << 17
_FEW_FEATURES = 16
_CHUNKS_AT_ONCE = 256  # one call to a store cannot be interrupted

Variables = Mapping[int, Variable]  # arranged, by the position of their field


@dataclass(frozen=True)
class MatrixPart:
    """A part that takes all columns of a plain NumPy matrix.

    It must cost next to nothing, as a small fit takes microseconds.
    """

    values: NDArray[Any]
    name = ""

    @property
    def n_rows(self) -> int:
        return len(self.values)

    @property
    def n_bytes(self) -> int:
        return self.values.nbytes

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for start in range(0, len(self.values), plan.block_rows):
            yield RawBlock(self.values[start : start + plan.block_rows])


@dataclass(frozen=True)
class Cuts:
    """The numbered places at which a grid's rows can be cut without cutting a chunk.

    From one cut to the next lie one index of the axes before `axis`, one chunk of it, and all of those after.
    """

    shape: tuple[int, ...]  # of the grid
    axis: int
    starts: Sequence[int]  # of the chunks along `axis`

    def __len__(self) -> int:
        return math.prod(self.shape[: self.axis]) * len(self.starts) if all(self.shape) else 0

    def row_at(self, cut: int) -> int:
        """Return the number of the first row after a cut."""
        outer, inner = divmod(cut, len(self.starts))
        return (outer * self.shape[self.axis] + self.starts[inner]) * math.prod(self.shape[self.axis + 1 :])

    def boxes(self, first: int, stop: int, most_rows: int) -> Iterator[Box]:
        """Cover the rows between two cuts, with boxes of no more than so many rows where chunks allow."""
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

    def around(self, first: int, stop: int) -> Box:
        """Return the smallest box that holds the rows between two cuts."""
        sides = zip(*self.boxes(first, stop, math.prod(self.shape)), strict=True)
        return tuple(slice(min(s.start for s in each), max(s.stop for s in each)) for each in sides)


def chunk_shape_error(name: str, shape: tuple[int, ...]) -> ReadError:
    """Return the error for a computed Dask chunk whose shape differs from the declared one."""
    return ReadError(f"{name} has shape {shape}, not the one declared. Correct the array's chunks.")


def find_cuts(variables: Collection[Variable]) -> Cuts:
    """Return the places at which the rows of these arranged variables can be cut."""
    shape = next(iter(variables)).grid_shape
    row_bytes = sum(each.row_bytes for each in variables)
    for axis in range(len(shape)):
        coarsest = max(variables, key=lambda each: each.chunk_shape[axis])
        if coarsest.chunk_shape[axis] > 1 or math.prod(shape[axis + 1 :]) * row_bytes <= _THIN_SLICE_BYTES:
            break
    return Cuts(shape, axis, coarsest.starts[axis])


@dataclass(frozen=True)
class ArrayPart:
    """A part of one or more arrays: the rows from cut `first` to cut `stop`."""

    name: str
    variables: Variables
    selection: Selection
    cuts: Cuts
    first: int
    stop: int

    @property
    def n_rows(self) -> int:
        return self.cuts.row_at(self.stop) - self.cuts.row_at(self.first) if self.stop else 0

    @property
    def n_bytes(self) -> int:
        picks = self.selection.picks
        return self.n_rows * sum(p.n_columns * self.variables[p.position].data.dtype.itemsize for p in picks)

    def spans(self, plan: ReadPlan) -> list[Span]:
        """Return the remote bytes of a small part."""
        is_remote = any(getattr(each.data, "spans", None) for each in self.variables.values())
        if not is_remote or self.n_bytes > plan.fetch_bytes // 4:
            return []
        boxes, wanted = self.cuts.boxes(self.first, self.stop, self.n_rows), self._wanted(plan).values()
        return [span for box in boxes for each in wanted for span in each.spans(each.box(box))]

    def _wanted(self, plan: ReadPlan) -> dict[int, _WantedFeatures]:
        picks = self.selection.picks
        return {
            at: _WantedFeatures(variable, [pick for pick in picks if pick.position == at], plan)
            for at, variable in self.variables.items()
        }

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        wanted = self._wanted(plan)
        row_bytes = max(1, sum(each.decoded_row_bytes for each in wanted.values()))
        # The box in use, the next one, and the decoder's own copy of that.
        budget = min(plan.buffer_bytes // 3, _GATHERED_BYTES)

        def is_read_whole(box: Box) -> bool:
            return size_of(box) * row_bytes <= budget or all(
                each.in_one_chunk(box) for each in wanted.values()
            )

        def spans(box: Box) -> list[Span]:
            fetching = wanted.values() if is_read_whole(box) else ()
            return [span for each in fetching for span in each.spans(each.box(box))]

        boxes = self.cuts.boxes(self.first, self.stop, min(budget, _READ_BYTES) // row_bytes)
        for box in fetched(boxes, spans, plan):
            if is_read_whole(box):
                yield from self._blocks(
                    {at: each.read(each.box(box)) for at, each in wanted.items()}, wanted, plan
                )
                continue
            with Scratch(plan.scratch_dir) as scratch:
                gathers = {
                    at: _through_scratch(each, box, budget, scratch, plan) for at, each in wanted.items()
                }
                for rows in consecutive_boxes(box, budget // sum(each.row_bytes for each in wanted.values())):
                    yield from self._blocks(
                        {at: gather(rows) for at, gather in gathers.items()}, wanted, plan
                    )

    def _blocks(
        self, arrays: Mapping[int, NDArray[Any]], wanted: Mapping[int, _WantedFeatures], plan: ReadPlan
    ) -> Iterator[RawBlock]:
        def stored(box: Box, pick: Pick) -> NDArray[Any]:
            return wanted[pick.position].columns(arrays[pick.position][box], pick).reshape(size_of(box), -1)

        def read(box: Box, pick: Pick) -> NDArray[Any]:
            return self.variables[pick.position].coding.decode(stored(box, pick), self.selection.nodata)

        def column(box: Box, pick: Pick) -> Any:
            return kept_column(self.variables[pick.position], stored(box, pick)[:, 0])

        for box in consecutive_boxes(
            whole(next(iter(arrays.values())).shape[: len(self.cuts.shape)]), plan.block_rows
        ):
            kept = None
            if self.selection.keep:
                import pyarrow as pa

                kept = pa.table({name: column(box, pick) for name, pick in self.selection.keep.items()})
            yield make_block(self.selection, size_of(box), partial(read, box), kept)


class _WantedFeatures:
    """The features of one variable that a part reads.

    Only the last axis is narrowed to them. Any other feature axes are `inner`: each row has all of those.
    """

    def __init__(self, variable: Variable, picks: Sequence[Pick], plan: ReadPlan) -> None:
        self.variable, self._check_cancelled = variable, plan.check_cancelled
        width, itemsize = variable.data.shape[-1], variable.data.dtype.itemsize
        self.elements, self.inner = np.arange(width), whole(variable.feature_shape[:-1])
        if not self.inner and all(pick.elements is not None for pick in picks):
            self.elements = np.unique(np.concatenate([pick.elements or () for pick in picks]))
        edges = [*variable.starts[-1], width]
        low, high = (bisect_right(edges, self.elements[i]) for i in (0, -1))
        self.span = slice(edges[low - 1], edges[high])  # the chunks from the first feature's to the last's
        self.row_bytes = size_of(self.inner) * len(self.elements) * itemsize
        self.decoded_row_bytes = size_of((*self.inner, self.span)) * itemsize

    def in_one_chunk(self, rows: Box) -> bool:
        return not any(_chunk_starts_in(self.variable.starts, self.box(rows)))

    def box(self, rows: Box) -> Box:
        """Return the box that holds the wanted features of some rows."""
        return (*rows, *self.inner, self.span)

    def columns(self, values: NDArray[Any], pick: Pick) -> NDArray[Any]:
        """Return a pick's columns of rows that have been read."""
        if pick.elements is None:
            return values
        if self.inner:
            return values.reshape(-1, self.variable.width).take(np.asarray(pick.elements), axis=1)
        return values[..., np.searchsorted(self.elements, pick.elements)]

    def among(self, features: slice) -> slice:
        """Return which of `elements` lie in this range of the feature axis."""
        return slice(*np.searchsorted(self.elements, [features.start, features.stop]).tolist())

    def spans(self, box: Box) -> Iterable[Span]:
        spans = getattr(self.variable.data, "spans", None)
        return spans(box) if spans else ()

    def read(self, box: Box) -> NDArray[Any]:
        """Read a box of all axes, and keep only the wanted features of the last."""
        values, features = self._read(box), box[-1]
        wanted = self.elements[self.among(features)]
        return values if len(wanted) == values.shape[-1] else values[..., wanted - features.start]

    def _read(self, box: Box) -> NDArray[Any]:
        self._check_cancelled()
        data, starts = self.variable.data, self.variable.chunk_starts
        if (
            starts is None
            or math.prod(len(at) + 1 for at in _chunk_starts_in(starts, box)) <= _CHUNKS_AT_ONCE
        ):
            return data[box]
        values = np.empty(shape_of(box), data.dtype)
        for some in _boxes_of_chunks(starts, box, _CHUNKS_AT_ONCE):
            values[within(some, box)] = self._read(some)
        return values


def _through_scratch(
    wanted: _WantedFeatures, box: Box, budget: int, scratch: Scratch, plan: ReadPlan
) -> Callable[[Box], NDArray[Any]]:
    """Decode a large box into the scratch file, and return a function that gathers consecutive rows of it.

    Chunks that the file has no room for are decoded again.
    """
    dtype, width = wanted.variable.data.dtype, len(wanted.elements)

    def decode(rows: Box, features: slice) -> NDArray[Any]:
        values = wanted.read((*rows, features))
        if hasattr(values, "mask") or values.dtype != dtype:
            raise TypeError(f"a chunk is not plain {dtype}")
        return values

    held: list[tuple[Box, slice, int | None]] = []
    n_chunks = min(budget, _READ_BYTES) // wanted.variable.chunk_bytes
    boxes = _boxes_of_chunks(wanted.variable.starts, wanted.box(box), n_chunks)

    def is_copied() -> bool:
        return scratch.has_room and wanted.variable.chunk_starts is not None and not dtype.hasobject

    def spans(some: Box) -> Iterable[Span]:
        return wanted.spans(some) if is_copied() else ()

    for *sides, features in fetched((b for b in boxes if size_of((wanted.among(b[-1]),))), spans, plan):
        offset = None
        if is_copied():
            offset = scratch.append(np.ascontiguousarray(decode(tuple(sides), features)).view(np.uint8))
        held.append((tuple(sides), features, offset))

    def gather(rows: Box) -> NDArray[Any]:
        rows = (*rows, *wanted.inner)
        if not wanted.inner and size_of((held[0][1],)) < _FEW_FEATURES:
            # So that a chunk's values land side by side.
            values = np.moveaxis(np.empty((width, *shape_of(rows)), dtype), 0, -1)
        else:
            values = np.empty((*shape_of(rows), width), dtype)
        for chunks, features, offset in held:
            if (shared := overlap(chunks, rows)) is None:
                continue
            target = values[(*within(shared, rows), wanted.among(features))]
            if offset is None:
                target[...] = decode(shared, features)
                continue
            # The rows are consecutive, so those that these chunks hold are consecutive in the file.
            first = np.ravel_multi_index([side.start for side in within(shared, chunks)], shape_of(chunks))
            start = offset + int(first) * target.shape[-1] * values.itemsize
            target[...] = scratch.read(start, np.empty(target.shape, dtype))
        return values

    return gather


def _chunk_starts_in(starts: Sequence[Sequence[int]], box: Box) -> list[Sequence[int]]:
    """Return, along each axis, where chunks begin inside a box."""
    sides = zip(starts, box, strict=True)
    return [at[bisect_right(at, side.start) : bisect_left(at, side.stop)] for at, side in sides]


def _boxes_of_chunks(starts: Sequence[Sequence[int]], box: Box, room: int) -> Iterator[Box]:
    """Cut a box at the edges of chunks, into boxes of `room` chunks at most, but at least one."""
    sides = []
    for inner, side in zip(_chunk_starts_in(starts, box)[::-1], box[::-1], strict=True):
        step = max(1, min(room, len(inner) + 1))
        room //= step
        edges = [side.start, *inner[step - 1 :: step], side.stop]
        sides.append([slice(*pair) for pair in itertools.pairwise(edges)])
    return itertools.product(*reversed(sides))
