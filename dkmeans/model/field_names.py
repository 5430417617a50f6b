"""Names the clusters of a field by where their maps lie farthest above and below the mean."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.cells.grid import Cells, FeatureGrid
from dkmeans.io.compass import LATITUDE, LONGITUDE, degrees, is_a
from dkmeans.model.columns import Columns
from dkmeans.model.names import Naming, Words
from dkmeans.model.results import Solution
from dkmeans.prepare.preparation import Preparation

_WINDOWS = 24  # along a dimension. A high is sought in the means over such windows, as one cell may be noise
_AVERAGE = 0.3  # of the usual distance of a centre from the mean; a nearer one is near the average
_NEAR, _LOW = 0.7, 0.95  # of that distance and of the usual peak; a centre below both is weak
_SECOND = 0.4  # of the strongest high or low, for another to be named
_THROUGHOUT, _FELT = 0.9, 0.1  # so many of the cells must have so much of a high, for it to lie throughout


class FieldNaming(Naming):
    """Finds the traits of a field's clusters: the cells in the middle of their strongest highs and lows."""

    def __init__(
        self, solution: Solution, centers: Array, columns: Columns, mean_error: float, prepared: Preparation
    ) -> None:
        super().__init__(solution, centers, columns, mean_error)
        assert prepared.field is not None
        self._grid: FeatureGrid = prepared.field
        first = centers[self._order[0]]
        self._usual = first + sum(self._shares[c] * (centers[c] - first) for c in self._order)
        # Among variables, that which has counted for more in the fit comes first.
        factors = np.ones(len(first)) if prepared.steps is None else prepared.steps.factors
        factors = factors if prepared.divisor is None else factors / prepared.divisor
        spreads = np.sqrt(sum(self._shares[c] * np.square(centers[c] - self._usual) for c in self._order))
        self._units = [
            _length(spreads[own] * factors[own]) / (_length(spreads[own]) or 1)
            for _, own in self._grid.columns()
        ]
        lengths = np.array([_length((center - self._usual) * factors) for center in centers])
        self._distances = lengths / (_length(spreads * factors) or 1)
        peaks = np.abs((centers - self._usual) * factors).max(axis=1)
        self._is_weak = (self._distances < _NEAR) & (peaks < _LOW * math.fsum(self._shares * peaks))

    def traits(self, cluster: int) -> list[int]:
        if self._distances[cluster] < _AVERAGE:
            return []
        found = sorted(self._extremes(cluster), key=lambda pair: -pair[0])[:2]
        return [column for strength, column in found if strength >= _SECOND * found[0][0]]

    def words(self, cluster: int, column: int) -> str:
        """Say how a cluster differs from the mean around a cell, as "high at 50°N 30°W" does."""
        cells, own = self._cells_of(column)
        word = "high" if self._centers[cluster, column] > self._usual[column] else "low"
        word += f" {cells.variable}" * (len(self._grid.variables) > 1)
        if self._is_throughout(cluster, column):
            return word + " throughout" * bool(cells.dims)
        word = f"weak {word}" if self._is_weak[cluster] else word
        return f"{word} at {_place(cells, column - own.start)}"

    def _told_apart(self, clusters: list[int], words: Words) -> None:
        """Add how strong the first high or low is, in the data's own units."""
        if not words[clusters[0]]:
            return
        columns, values = [next(iter(words[cluster])) for cluster in clusters], []
        for cluster, column in zip(clusters, columns, strict=True):
            own = self._cells_of(column)[1] if self._is_throughout(cluster, column) else [column]
            apart = self._centers[cluster, own] - self._usual[own]
            values.append(math.fsum(apart.tolist()) / len(apart))
        spellings = ([f"{float(f'{value:.{digits}g}'):+g}" for value in values] for digits in (2, 3, 4))
        texts = max(spellings, key=lambda each: len(set(each)))
        for cluster, column, text in zip(clusters, columns, texts, strict=True):
            units = str(self._cells_of(column)[0].attributes.get("units", ""))
            words[cluster][column] += f" ({text})" if units in ("", "1") else f" ({text} {units})"

    def _is_throughout(self, cluster: int, column: int) -> bool:
        """Tell whether nearly all cells of a variable differ from the mean in the way that this one does."""
        own = self._cells_of(column)[1]
        apart = self._centers[cluster, own] - self._usual[own]
        return bool(np.mean(apart / apart[column - own.start] >= _FELT) >= _THROUGHOUT)

    def _extremes(self, cluster: int) -> Iterator[tuple[float, int]]:
        """Yield the strength and the column of each variable's strongest high and low."""
        for (cells, own), unit in zip(self._grid.columns(), self._units, strict=True):
            apart, whole = self._centers[cluster, own] - self._usual[own], np.zeros(math.prod(cells.shape))
            whole[cells.positions] = apart
            around = _smoothed(whole.reshape(cells.shape)).ravel()[cells.positions]
            for sign in (1, -1):
                strengths = np.where(sign * apart > 0, sign * around * unit, 0)
                if strengths[best := int(strengths.argmax())] > 0:
                    yield float(strengths[best]), own.start + best

    def _cells_of(self, column: int) -> tuple[Cells, slice]:
        return next(pair for pair in self._grid.columns() if column < pair[1].stop)


def _length(values: Array) -> float:
    return math.sqrt(math.fsum(np.square(values).tolist()))


def _smoothed(values: Array) -> Array:
    """Return the mean of the window around each cell, with zeros beyond the edges."""
    for axis, size in enumerate(values.shape):
        reach = round(size / _WINDOWS / 2)
        padded = np.pad(values, [(reach * (each == axis),) * 2 for each in range(values.ndim)])
        shifted = (padded.take(np.arange(size) + step, axis) for step in range(2 * reach + 1))
        values = np.asarray(sum(shifted)) / (2 * reach + 1)
    return values


def _place(cells: Cells, at: int) -> str:
    """Spell where a chosen cell lies: by any latitude and longitude, and by its other dimensions."""
    axes, texts = cells.axes, list[str]()
    places = dict(zip(cells.dims, np.unravel_index(cells.positions[at], cells.shape), strict=True))
    coords = {name: (each.dims, each.values, each.attributes) for name, each in axes.coords.items()}
    others = [dim for dim in cells.dims if axes.sizes[dim] > 1]
    for kind in (LATITUDE, LONGITUDE):
        for name, (dims, values, _) in sorted(coords.items(), key=lambda pair: len(pair[1][0])):
            if dims and {*dims} <= {*places} and values.dtype.kind in "iuf" and is_a(kind, coords, name):
                if math.isfinite(value := float(values[tuple(places[dim] for dim in dims)])):
                    extent = float(np.nanmax(values) - np.nanmin(values)) or 1
                    decimals = max(0, math.ceil(math.log10(5 / extent)))  # only in a small region
                    texts.append(degrees(kind, round(value, decimals)))
                    others = [dim for dim in others if dim not in dims]
                break
    return " ".join([*texts, *(f"{dim}={axes.labels(dim)[places[dim]]}" for dim in others)])
