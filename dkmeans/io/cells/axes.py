"""The dimensions along which features lie, with their coordinates, and how two such grids are aligned."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.arrays import Array

# Numbers are the same coordinate if they differ by a few roundings to float32, or by a tiny share of a step.
_ROUNDING, _SHARE_OF_STEP = 2.0**-21, 1e-3


class OtherGridError(ValueError):
    """Two grids do not agree. The text says how, and the caller says of what."""


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A coordinate in memory: numbers, times or text."""

    dims: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any] = field(default_factory=dict)
    calendar: str | None = None  # if the values are the text of times that NumPy cannot hold

    def texts(self) -> list[str]:
        """Spell the values, each in its own way if they differ, whatever type they are stored in."""
        values = self.values.ravel()
        if values.dtype.kind == "M":
            return list(np.datetime_as_string(values, "auto").tolist())
        if values.dtype.kind != "f":
            return list(map(str, values.tolist()))
        noise = _rounding(values) * 2.0**-26  # as a sum of steps leaves in place of 0
        short = [f"{0 if abs(value) <= noise else value:.6g}" for value in values.tolist()]
        return short if len(set(short)) == len(set(values.tolist())) else list(map(str, values))


@dataclass(frozen=True, eq=False)
class Axes:
    """Named dimensions with their coordinates, which are loaded when they are first needed."""

    sizes: Mapping[str, int]
    load: Callable[[], Mapping[str, Coordinate]] = field(repr=False)
    stacked: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by dimension: its levels
    is_named: bool = True  # False if the dimensions' names are only their positions
    # What reads each of the data's other arrays that lie along no other dimensions, such as the cells' areas.
    others: Mapping[str, Callable[[], Coordinate]] = field(default_factory=dict, repr=False)

    @cached_property
    def coords(self) -> Mapping[str, Coordinate]:
        return self.load()

    def loaded(self) -> Axes:
        """Return the same axes, which no longer refer to any data."""
        return Axes(self.sizes, dict(self.coords).copy, self.stacked, self.is_named)

    def index(self, dim: str) -> Coordinate | None:
        """Return the coordinate that labels the places along a dimension, if there is one."""
        if levels := sorted(self.stacked.get(dim, ())):
            each = zip(*(self.coords[level].texts() for level in levels), strict=True)
            return Coordinate((dim,), np.array([f"({', '.join(texts)})" for texts in each]))
        found = self.coords.get(dim)
        return found if found and found.dims == (dim,) else None

    def labels(self, dim: str) -> list[str]:
        """Return a distinct text for each place along a dimension: its coordinate, or else its position."""
        texts = index.texts() if (index := self.index(dim)) else []
        return texts if len(set(texts)) == self.sizes[dim] else list(map(str, range(self.sizes[dim])))


def aligned(wanted: Axes, given: Axes, dims: Sequence[str], *, whole: bool) -> dict[str, Array]:
    """Return where each place of `wanted` lies in `given`, for each of some dimensions that both have.

    With `whole`, `given` may have no other places. A dimension without an index is taken as it stands, or
    flipped if the other coordinates agree only then, as the latitudes of a curvilinear grid may.
    """
    places, loose = {}, []
    for dim in dims:
        ours, theirs = wanted.index(dim), given.index(dim)
        if (whole or not (ours and theirs)) and given.sizes[dim] != wanted.sizes[dim]:
            raise OtherGridError(f"its {dim!r} has {given.sizes[dim]:,} values, not {wanted.sizes[dim]:,}")
        if ours and theirs:
            places[dim] = places_in(theirs, ours, dim)
        else:
            places[dim] = np.arange(wanted.sizes[dim])
            loose.append(dim)
    others = [
        name
        for name, ours in wanted.coords.items()
        if name not in dims and ours.dims and {*ours.dims} <= {*dims}
        if name in given.coords and {*given.coords[name].dims} == {*ours.dims}
    ]
    faults = []
    for steps in itertools.product((1, -1), repeat=len(loose)):
        trial = places | {dim: places[dim][::step] for dim, step in zip(loose, steps, strict=True)}
        if not (unlike := [n for n in others if not _agree(wanted.coords[n], given.coords[n], trial)]):
            return trial
        faults.append(unlike)
    raise OtherGridError(f"its coordinate {min(faults, key=len)[0]!r} has other values")


def places_in(given: Coordinate, wanted: Coordinate, name: str) -> Array:
    """Return where each value of `wanted` lies along `given`, which has one dimension."""
    own, sought = _comparable(given.values, wanted.values)
    if own.shape == sought.shape == (len(own),) and _are_close(own, sought, _tolerance(own)).all():
        return np.arange(len(own))
    if len(np.unique(own)) < len(own) or not len(own):
        raise OtherGridError(f"its {name!r} has other values, or another order, and some of them repeat")
    order, tolerance = np.argsort(own), _tolerance(own)
    least = sought - tolerance if tolerance else sought
    found = order[np.searchsorted(own[order], least).clip(max=len(own) - 1)]
    if not (is_found := _are_close(own[found], sought, tolerance)).all():
        ends = Coordinate((), given.values[order[[0, -1]]]).texts()
        absent = wanted.texts()[int(is_found.argmin())]
        raise OtherGridError(
            f"its {name!r} lacks the value {absent}, and runs from {ends[0]} to {ends[1]}"
            + _longitude_advice(own, sought, name)
        )
    return found


def _longitude_advice(own: Array, sought: Array, name: str) -> str:
    """Say how to renumber longitudes, if one side counts them from 0 to 360 and the other from -180."""
    if not name.lower().startswith("lon") or own.dtype.kind not in "iuf":
        return ""
    if own.min() < 0 and sought.max() >= 180:
        renumbered = f"data.{name} % 360"
    elif sought.min() < 0 and own.max() >= 180:
        renumbered = f"(data.{name} + 180) % 360 - 180"
    else:
        return ""
    return f". First count the longitudes alike, with data.assign_coords({name}={renumbered})"


def _agree(wanted: Coordinate, given: Coordinate, places: Mapping[str, Array]) -> bool:
    values = given.values.transpose([given.dims.index(dim) for dim in wanted.dims])
    own, sought = _comparable(values[np.ix_(*(places[dim] for dim in wanted.dims))], wanted.values)
    return bool(_are_close(own, sought, _rounding(own)).all())


def _comparable(one: Array, other: Array) -> tuple[Array, Array]:
    """Return two coordinates' values as floats if either has floats, and as text if their kinds differ."""
    kinds = {one.dtype.kind, other.dtype.kind}
    if "f" in kinds and kinds <= {*"iuf"}:
        return one.astype(np.float64), other.astype(np.float64)
    return (one, other) if len(kinds) == 1 or kinds == {*"iu"} else (one.astype(str), other.astype(str))


def _rounding(values: Array) -> float:
    return _ROUNDING * np.abs(values[np.isfinite(values)]).max(initial=0) if values.dtype.kind == "f" else 0


def _tolerance(index: Array) -> float:
    """Return how far a value may lie from one of an index. That is never near enough to its neighbour."""
    if index.dtype.kind != "f":
        return 0
    if not len(steps := np.diff(np.unique(index[np.isfinite(index)]))):
        return _rounding(index)
    return min(max(_rounding(index), _SHARE_OF_STEP * steps.min()), steps.min() / 4)


def _are_close(one: Array, other: Array, tolerance: float) -> Array:
    same = (one == other) | ((one != one) & (other != other))
    with np.errstate(invalid="ignore"):
        return same | (np.abs(one - other) <= tolerance) if tolerance else same
