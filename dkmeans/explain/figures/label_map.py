"""The labels of a grid, as an image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dkmeans.arrays import Array
from dkmeans.engine.rows import Rows
from dkmeans.errors import InputError, counted
from dkmeans.explain.colors import rgb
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

    ax, xs, ys = prepared(ax, named_size(len(model.centers))), _ends(grid, x, width), _ends(grid, y, height)
    extent = *(xs or (-0.5, width - 0.5)), *(ys or (-0.5, height - 0.5))[::-1]
    pixels = np.dstack([rgb(labels), np.where(labels < 0, 0, 255).astype(np.uint8)])
    ax.imshow(pixels, extent=extent, origin="upper", aspect="auto", interpolation="nearest")  # type: ignore[arg-type]
    ax.set(xlabel=literal(x), ylabel=literal(y), box_aspect=np.clip(height / width, 0.25, 2), anchor="W")
    if ys:  # coordinates rise upwards, while plain positions run down as in a photograph
        ax.set_ylim(min(ys), max(ys))
    _name_clusters(ax, labels, model.names, extent)
    note = f"{height:,} \N{MULTIPLICATION SIGN} {counted(width, 'grid point')}"
    if max(steps) > 1:
        note += f", one shown of every {steps[0]} \N{MULTIPLICATION SIGN} {steps[1]}"
    if others := [literal(grid.dims[a]) for a in range(axes[0]) if grid.shape[a] > 1]:
        note += f", at the first {' and '.join(others)}"
    entitle(ax, "Labels", note + ("; blank where skipped" if labels.min() < 0 else ""))
    return ax


def _ends(grid: Grid, dim: str, size: int) -> tuple[float, float] | None:
    """Return the outer edges of the first and last pixels.

    It is None unless the coordinate is plain numbers, evenly spaced.
    """
    dims, values, attributes = grid.coords.get(dim, ((), None, {}))
    encoded = {"scale_factor", "add_offset"} & set(attributes) or " since " in str(attributes.get("units"))
    if len(dims) != 1 or encoded or (values := np.asarray(values[...])).dtype.kind not in "iuf":
        return None
    first, last = float(values[0]), float(values[-1])
    step = (last - first) / (size - 1)
    even = np.abs(values - np.linspace(first, last, size)).max() < abs(step) / 2
    return (first - step / 2, last + step / 2) if even else None


def _name_clusters(ax: Axes, labels: Array, names: Sequence[str], extent: tuple[float, ...]) -> None:
    """Add a legend for a few clusters, or else number them on the map.

    Each that has a solid patch gets its number on the widest.
    """
    k = len(names)
    if name_clusters(ax, names) and ax.figure.figure.get_layout_engine():  # or else it may be cut off
        return
    from scipy.ndimage import distance_transform_cdt, maximum_filter, maximum_position, minimum_filter

    solid = maximum_filter(labels, 3, mode="constant", cval=k) == minimum_filter(labels, 3)
    depth, clusters = distance_transform_cdt(solid), np.unique(labels[solid & (labels >= 0)])
    shares = (np.reshape(maximum_position(depth, labels, clusters), (-1, 2)) + 0.5) / labels.shape
    left, right, bottom, top = extent
    places = np.column_stack([left + shares[:, 1] * (right - left), top + shares[:, 0] * (bottom - top)])
    number_clusters(ax, clusters, places, k)
