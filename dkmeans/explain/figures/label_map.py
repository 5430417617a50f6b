"""The labels of a grid, as an image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dkmeans.arrays import Array
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError, counted
from dkmeans.explain.colors import rgb
from dkmeans.explain.figures.maps import Map
from dkmeans.explain.figures.style import (
    entitle,
    literal,
    name_clusters,
    named_size,
    number_clusters,
    prepared,
)
from dkmeans.io.source import Grid
from dkmeans.model.fitted import Model
from dkmeans.passes.results.pictures import Thinned

_MOST_POINTS = 800  # along a side


def map_axes(grid: Grid | None) -> list[int]:
    """Return the last two axes that are longer than one grid point, or none if there are not two."""
    long = [] if grid is None else [axis for axis, size in enumerate(grid.shape) if size > 1]
    return long[-2:] if len(long) >= 2 else []


def label_map(rows: Rows, model: Model, ax: Axes | None) -> Axes:
    """Draw the labels of a grid's points as an image, thinned if the grid is large."""
    grid = rows.source.grid
    if grid is None or not (axes := map_axes(grid)):
        raise InputError(
            f"a label map needs a grid of two or more dimensions, and {rows.source.name} has none. "
            "Open an N-dimensional array with open_dataset(..., feature_dim=), or use plot.density."
        )
    (height, width), (y, x) = (grid.shape[a] for a in axes), (grid.dims[a] for a in axes)
    steps = -(-height // _MOST_POINTS), -(-width // _MOST_POINTS)
    with rows.reporter.phase("pictures"):
        found = rows.reduce(Thinned(model.labeller, (height, width), steps))
    labels = np.concatenate(found.in_order()).reshape(-(-height // steps[0]), -1)

    layout = Map.of({y: height, x: width}, grid.coords).thinned(steps)
    ax, labels = prepared(ax, named_size(len(model.centers))), layout.arranged(labels)
    layout.draw(ax, np.dstack([rgb(labels), np.where(labels < 0, 0, 255).astype(np.uint8)]))
    ax.set_anchor("W")
    _name_clusters(ax, labels, model.names, layout)
    note = f"{height:,} \N{MULTIPLICATION SIGN} {counted(width, 'grid point')}"
    if max(steps) > 1:
        note += f", one shown of every {steps[0]} \N{MULTIPLICATION SIGN} {steps[1]}"
    if others := [literal(grid.dims[a]) for a in range(axes[0]) if grid.shape[a] > 1]:
        note += f", at the first {' and '.join(others)}"
    entitle(ax, "Labels", note + ("; blank where skipped" if labels.min() < 0 else ""))
    return ax


def _name_clusters(ax: Axes, labels: Array, names: Sequence[str], layout: Map) -> None:
    """Add a legend for a few clusters, or else number them on the map.

    Each that has a solid patch gets its number on the widest.
    """
    k = len(names)
    if name_clusters(ax, names) and ax.figure.figure.get_layout_engine():  # or else it may be cut off
        return
    from scipy.ndimage import distance_transform_cdt, maximum_filter, maximum_position, minimum_filter

    solid = maximum_filter(labels, 3, mode="constant", cval=k) == minimum_filter(labels, 3)
    depth, clusters = distance_transform_cdt(solid), np.unique(labels[solid & (labels >= 0)])
    down, across = np.reshape(maximum_position(depth, labels, clusters), (-1, 2)).astype(int).T
    places = np.column_stack([layout.x.middles()[across], layout.y.middles()[down]])
    number_clusters(ax, clusters, places, k)
