"""`FeatureGrid`: the variable and the place that each feature comes from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.cells.axes import Axes
from dkmeans.io.cells.elements import positions_of
from dkmeans.io.columns import MAX_COLUMNS, Field, Pick


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of one variable along its feature dimensions, or some of them."""

    variable: str  # empty if it has no name
    dims: tuple[str, ...]  # in whose C order the cells are numbered; none if the variable is one feature
    attributes: Mapping[str, Any]
    axes: Axes  # of all the variables
    elements: Sequence[int] | None = None  # as in `Pick`

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes.sizes[dim] for dim in self.dims)

    @property
    def positions(self) -> Array:
        """The numbers of the chosen cells."""
        return positions_of(self.elements, math.prod(self.shape))

    def places(self) -> dict[str, Array]:
        """Return where the chosen cells lie along each dimension."""
        each = np.unravel_index(self.positions, self.shape) if self.dims else ()
        return dict(zip(self.dims, each, strict=True))


@dataclass(frozen=True, eq=False)
class FeatureGrid:
    """The cells that are a row's features, in their order. Any dates and categories come after them."""

    cells: tuple[Cells, ...]

    @staticmethod
    def of(fields: Sequence[Field], picks: Sequence[Pick]) -> FeatureGrid | None:
        """Return the grid of the picked columns, or None unless all belong to labelled arrays."""
        found = []
        for pick in picks:
            if (cells := fields[pick.position].cells) is None:
                return None
            found.append(replace(cells, elements=pick.elements))
        if not found:
            return None
        sizes = list(found[0].axes.sizes.values())
        # A model of a few columns of a very long dimension is not to hold all its coordinates.
        return None if len(sizes) == 1 and sizes[0] > MAX_COLUMNS else FeatureGrid(tuple(found))

    def loaded(self) -> FeatureGrid:
        """Return the same grid, which no longer refers to any data."""
        axes = self.axes.loaded()
        return FeatureGrid(tuple(replace(each, axes=axes) for each in self.cells))

    @property
    def axes(self) -> Axes:
        return self.cells[0].axes

    @property
    def is_field(self) -> bool:
        """Whether there are several dimensions. Only then do the coordinates name and match the features."""
        return len(self.axes.sizes) > 1

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(each.variable for each in self.cells))

    @property
    def n_columns(self) -> int:
        return sum(len(each.positions) for each in self.cells)

    def columns(self) -> Iterator[tuple[Cells, slice]]:
        """Yield each variable's cells, with the columns that they are."""
        ends = itertools.accumulate((len(each.positions) for each in self.cells), initial=0)
        return zip(self.cells, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)

    def names(self) -> tuple[str, ...]:
        """Return each column's name, such as "lat=50 lon=10", or "sst[lat=50 lon=10]" among variables."""
        return tuple(name for each in self.cells for name in self._names(each))

    def name(self, column: int) -> str:
        """Return one of `names`, without making the others."""
        cells, own = next(pair for pair in self.columns() if column < pair[1].stop)
        return self._names(replace(cells, elements=[cells.positions[column - own.start]]))[0]

    def _names(self, cells: Cells) -> list[str]:
        if not cells.dims:
            return [cells.variable]
        each = (
            np.array([f"{dim}={label}" for label in self.axes.labels(dim)], object)[places]
            for dim, places in cells.places().items()
        )
        names = list(map(" ".join, zip(*each, strict=True)))
        return [f"{cells.variable}[{name}]" for name in names] if len(self.variables) > 1 else names

    def check_width(self, n_columns: int, where: str) -> None:
        """Refuse a field of which more cells are used than the limit, and say how to coarsen it."""
        if n_columns <= MAX_COLUMNS:
            return
        sizes = self.axes.sizes
        longest = sorted(sizes, key=lambda dim: -sizes[dim])[:2]

        def coarsened(factor: int) -> dict[str, int]:
            return {dim: min(factor, size) for dim, size in sizes.items() if dim in longest and size > 1}

        def n_cells(windows: Mapping[str, int]) -> int:
            shapes = {each.variable: each.dims for each in self.cells}.values()
            return sum(math.prod(sizes[dim] // windows.get(dim, 1) for dim in dims) for dims in shapes)

        trials = map(coarsened, range(2, sizes[longest[0]] + 1))
        windows = next((each for each in trials if n_cells(each) <= MAX_COLUMNS), coarsened(2))
        spelt = ", ".join(f"{dim}={n}" for dim, n in windows.items())
        spelt = spelt if all(map(str.isidentifier, windows)) else str(windows)
        raise InputError(
            f"{where} has {n_cells({}):,} cells ({', '.join(f'{d}: {n:,}' for d, n in sizes.items())}); the "
            f"limit is {MAX_COLUMNS:,} that hold values. Select a region, or coarsen it with xarray: "
            f'field.coarsen({spelt}, boundary="trim").mean()'
        )
