"""How two dimensions of a grid are drawn as a map: north up, east to the right, and in proportion."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dkmeans.arrays import Array
from dkmeans.explain.figures.style import literal
from dkmeans.io.arrays.coding import coding_of
from dkmeans.io.compass import LATITUDE, LONGITUDE, Coords, X, Y, degrees, is_a
from dkmeans.io.graphs.lazy import computed

_FLATTEST, _TALLEST = 1 / 8, 2  # of a map's height over its width; beyond these it is stretched
_EVEN = 0.05  # of a step: how far a coordinate may lie from an even spacing, and still be drawn as one


@dataclass(frozen=True)
class Side:
    """One dimension of a map."""

    name: str
    order: Array  # of its cells, in which their edges rise
    edges: Array  # of the cells, in that order
    has_coordinate: bool  # or else the edges are those of positions
    is_reversed: bool = False  # it is drawn from the top down, or from right to left
    kind: re.Pattern[str] | None = None  # `LATITUDE` or `LONGITUDE`, if it is in those degrees

    @property
    def length(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def limits(self) -> tuple[float, float]:
        first, last = float(self.edges[0]), float(self.edges[-1])
        return (last, first) if self.is_reversed else (first, last)

    def thinned(self, step: int) -> Side:
        """Return the side of every `step`-th stored cell, each of which covers its neighbours."""
        places = np.flatnonzero(self.order % step == 0)
        edges = np.concatenate([self.edges[:1], self.edges[places[1:]], self.edges[-1:]])
        edges = np.linspace(edges[0], edges[-1], len(edges)) if self.is_even else edges
        return replace(self, order=self.order[places] // step, edges=edges)

    @property
    def is_even(self) -> bool:
        even, step = np.linspace(self.edges[0], self.edges[-1], len(self.edges), retstep=True)
        return bool(np.abs(self.edges - even).max() <= _EVEN * step)

    def middles(self) -> Array:
        return np.asarray(self.edges[:-1] + self.edges[1:]) / 2


@dataclass(frozen=True)
class Map:
    """The place of each cell of a two-dimensional array in a picture."""

    y: Side
    x: Side
    is_transposed: bool  # the array has x first
    proportion: float  # the true height over the width

    @staticmethod
    def of(sizes: dict[str, int], coords: Coords) -> Map:
        """Lay out an array of two dimensions, which have these sizes."""
        first, second = sizes
        is_transposed = _eastness(first, coords) > _eastness(second, coords)
        names = (second, first) if is_transposed else (first, second)
        y, x = (_side(name, sizes, coords, name == names[0]) for name in names)
        units = {str(coords[name][2].get("units", "")) for name in names if name in coords}
        is_plane = (is_a(Y, coords, y.name) and is_a(X, coords, x.name)) or (len(units) == 1 and all(units))
        in_one_unit = is_plane and y.has_coordinate and x.has_coordinate
        return Map(y, x, is_transposed, y.length / x.length if in_one_unit else len(y.order) / len(x.order))

    @property
    def aspect(self) -> float:
        """The height over the width, as it is drawn."""
        return float(np.clip(self.proportion, _FLATTEST, _TALLEST))

    def thinned(self, steps: tuple[int, int]) -> Map:
        """Return the map of the array that takes these steps along its dimensions."""
        down, across = steps[::-1] if self.is_transposed else steps
        return replace(self, y=self.y.thinned(down), x=self.x.thinned(across))

    def arranged(self, values: Array) -> Array:
        """Return an array with y first, and its cells in the order of the sides."""
        return (values.T if self.is_transposed else values)[np.ix_(self.y.order, self.x.order)]

    def draw(self, ax: Axes, cells: Array, **colors: Any) -> ScalarMappable:
        """Draw the numbers or the colours of arranged cells."""
        x, y = self.x, self.y
        drawn: ScalarMappable
        if x.is_even and y.is_even:
            colors |= {"extent": (x.edges[0], x.edges[-1], y.edges[-1], y.edges[0]), "origin": "upper"}
            drawn = ax.imshow(cells, aspect="auto", interpolation="nearest", **colors)
        else:
            drawn = ax.pcolormesh(x.edges, y.edges, cells, rasterized=True, **colors)
        ax.set(xlim=x.limits, ylim=y.limits, box_aspect=self.aspect)
        ax.set(xlabel=literal(x.name), ylabel=literal(y.name))
        for axis, side in ((ax.xaxis, x), (ax.yaxis, y)):
            if (kind := side.kind) is not None:
                steps = [1, 2, 5, 10] if side.length < 150 else [1, 3, 6, 10]
                axis.set_major_locator(MaxNLocator("auto", steps=steps, min_n_ticks=3))
                axis.set_major_formatter(FuncFormatter(partial(_tick, kind)))
        return drawn


def _tick(kind: re.Pattern[str], value: float, _: int | None) -> str:
    return degrees(kind, value)


def _eastness(dim: str, coords: Coords) -> int:
    return is_a(X, coords, dim) - is_a(Y, coords, dim)


def _side(dim: str, sizes: dict[str, int], coords: Coords, is_upright: bool) -> Side:
    """Lay out a dimension. Coordinates rise upwards, while plain positions run down as in a photograph."""
    size = sizes[dim]
    values = _numbers(coords, dim, slice(None)) if coords.get(dim, ((),))[0] == (dim,) else None
    if values is not None and is_a(LONGITUDE, coords, dim):
        values = _unwrapped(values)
    if values is None or len(np.unique(values)) < max(2, size):
        trend = _trend(dim, sizes, coords, is_upright)
        is_reversed = trend < 0 if trend else is_upright
        return Side(dim, np.arange(size), np.arange(size + 1) - 0.5, False, is_reversed)
    rising = values[order := np.argsort(values)]
    halves = np.diff(rising) / 2
    edges = np.concatenate([rising[:1] - halves[0], rising[:-1] + halves, rising[-1:] + halves[-1]])
    if is_upright and str(coords[dim][2].get("positive")).lower() == "down":  # as depth and pressure are
        return Side(dim, order, edges, True, True)
    # A dimension that merely numbers the cells of a curved grid says nothing of north.
    is_count = bool((values == values[0] + np.arange(size)).all()) and values[0] in (0, 1)
    kind = next((each for each in (LATITUDE, LONGITUDE) if is_a(each, coords, dim)), None)
    return Side(dim, order, edges, True, is_count and _trend(dim, sizes, coords, is_upright) < 0, kind)


def _trend(dim: str, sizes: dict[str, int], coords: Coords, is_upright: bool) -> float:
    """Return how far a curved grid goes north, or else east, along a dimension. It is 0 if nothing tells."""
    for name, (dims, _, _) in coords.items():
        if set(dims) == set(sizes) and is_a(LATITUDE if is_upright else LONGITUDE, coords, name):
            middle = tuple(slice(None) if each == dim else sizes[each] // 2 for each in dims)
            if (line := _numbers(coords, name, middle)) is not None:
                return float(np.diff(line if is_upright else np.unwrap(line, period=360)).sum())
    return 0.0


def _numbers(coords: Coords, name: str, index: Any) -> Array | None:
    """Return some values of a coordinate, or None unless they are plain, finite numbers."""
    _, values, attributes = coords[name]
    if values.dtype.kind not in "iuf" or " since " in str(attributes.get("units")):
        return None
    stored = computed(values[index])
    numbers = coding_of(attributes, stored.dtype).decode(stored, ()).astype(np.float64)
    return numbers if np.isfinite(numbers).all() else None


def _unwrapped(longitudes: Array) -> Array:
    """Join the longitudes of a region that lies across the meridian at which they start again."""
    rising = np.unique(longitudes)
    gaps = np.diff(rising)
    if len(gaps) < 2 or gaps.max() <= 2 * max(np.median(gaps), rising[0] + 360 - rising[-1]):
        return longitudes
    is_west = longitudes > rising[gaps.argmax()]
    return np.asarray(longitudes - 360 * is_west + 360 * (rising[0] < 0))
