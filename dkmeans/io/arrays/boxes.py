"""Boxes: rectangular regions of an N-dimensional array, as tuples of slices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

Box = tuple[slice, ...]  # with explicit starts and stops, and no steps


def whole(shape: Sequence[int]) -> Box:
    """Return the box that covers an array of this shape."""
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def size_of(box: Box) -> int:
    """Return the number of elements in a box."""
    return math.prod(shape_of(box))


def overlap(one: Box, other: Box) -> Box | None:
    """Return the intersection of two boxes, or None if it is empty."""
    box = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))
    return box if all(side.start < side.stop for side in box) else None


def within(box: Box, outer: Box) -> Box:
    """Return `box` counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def consecutive_shape(shape: Sequence[int], most_elements: int) -> tuple[int, ...]:
    """Return the shape of the largest box of at most so many elements that are consecutive in C order."""
    sides = []
    for size in reversed(shape):
        sides.append(max(1, min(size, most_elements)))
        most_elements //= max(1, size)
    return tuple(reversed(sides))


def consecutive_boxes(box: Box, most_elements: int) -> Iterator[Box]:
    """Cut a box into boxes of consecutive elements, in C order."""
    shape = shape_of(box)
    sides = consecutive_shape(shape, most_elements)
    for index in np.ndindex(*(-(-size // side) for size, side in zip(shape, sides, strict=True))):
        yield tuple(
            slice(outer.start + i * side, min(outer.stop, outer.start + (i + 1) * side))
            for outer, i, side in zip(box, index, sides, strict=True)
        )
