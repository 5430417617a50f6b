"""Where the rows of each cluster lie."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from dkmeans.arrays import Array, frozen
from dkmeans.errors import counted
from dkmeans.explain.colors import rgb
from dkmeans.explain.figures.plane import choose_plane
from dkmeans.explain.figures.style import (
    SIZE,
    entitle,
    literal,
    name_clusters,
    named_size,
    number_clusters,
    prepared,
)
from dkmeans.explain.figures.ticks import label_axis
from dkmeans.model.columns import Columns
from dkmeans.model.fitted import Model
from dkmeans.model.labeller import Labeller
from dkmeans.passes.data import Data
from dkmeans.passes.results.pictures import Pixels, Plane
from dkmeans.passes.sampling.by_hash import DistinctRows
from dkmeans.prepare.preparation import Preparation

_SAMPLE_ROWS, _SAMPLE_VALUES = 3000, 1 << 18


def density(data: Data, model: Model, ax: Axes | None) -> Axes:
    """Draw the rows in their clusters' colours, on a plane if they have more than two columns."""
    ax, note = draw_rows(data, model.labeller, model.shares, ax, named_size(len(model.centers)))
    name_clusters(ax, model.names)
    entitle(ax, "Clusters on their principal plane" if data.n_columns > 2 else "Clusters", note)
    return ax


def draw_rows(
    data: Data, labeller: Labeller, weights: Array, ax: Axes | None, size: tuple[float, float] = SIZE
) -> tuple[Axes, str]:
    """Draw the rows in their clusters' colours under numbered centres.

    Returns the axes, and a note on what is shown. `weights` are those of the clusters.
    """
    rows, centers = data.rows, labeller.centers
    draw = DistinctRows(data.n_columns, max(16, min(_SAMPLE_ROWS, _SAMPLE_VALUES // data.n_columns)))
    with rows.reporter.phase("pictures"):
        sample = frozen(rows.reduce(draw).rows())
        if rows.preparation.cosine and data.n_columns > 2:
            centers = _among_rows(labeller, sample)
        plane = choose_plane(data, sample, centers, weights)
        lo, hi = (_shown(corner, plane, rows.preparation) for corner in (plane.lo, plane.hi))
        if data.n_columns > 1 and data.n_rows <= draw.size and not data.weighted:  # the sample is all rows
            ax, places = prepared(ax, size), plane.project(sample)
            n_outside, area = int((~plane.holds(places)).sum()), np.clip(6000 / len(sample), 5, 22)
            colors = rgb(labeller.of(sample)) / 255
            x, y = _shown(places, plane, rows.preparation).T
            ax.scatter(x, y, s=area, c=colors, lw=0, rasterized=True)
            note = counted(data.n_rows, "row")
        else:
            side = int(np.clip(1.5 * np.sqrt(data.n_rows), 60, 200))
            shape = (side, 3 * side // 4)[: data.n_columns]
            sums, n_outside = rows.reduce(
                Pixels(plane, shape, labeller, rgb(range(len(centers))), data.heaviest)
            )
            ax = prepared(ax, size)
            (_histogram if data.n_columns == 1 else _image)(ax, sums, lo, hi)
            note = f"{'weighted ' * data.weighted}density of {counted(data.n_rows, 'row')}"
    ax.set_xlim(lo[0], hi[0])
    places = plane.project(centers)
    visible = np.flatnonzero(plane.holds(places))
    places = _shown(places[visible], plane, rows.preparation)
    if data.n_columns == 1:
        places = np.column_stack([places, ax.get_ylim()[1] * (0.04 + 0.05 * _tiers(places[:, 0]))])
    else:
        ax.set_ylim(lo[1], hi[1])
    _label_axes(ax, data)
    number_clusters(ax, visible, places, len(centers))
    return ax, note + (f", {n_outside:,} outside the frame" if n_outside else "")


def _among_rows(labeller: Labeller, sample: Array) -> Array:
    """Return the centres shortened to about their rows' means, as one of unit length projects beyond them."""
    centers, labels = labeller.centers, labeller.of(sample)
    cosines = np.bincount(labels, (sample * centers[labels]).sum(axis=1), len(centers))
    counts = np.bincount(labels, minlength=len(centers))
    return centers * np.where(counts, cosines / counts.clip(1), 1)[:, None]


def _shown(places: Array, plane: Plane, preparation: Preparation) -> Array:
    """Return places on the plane in the units of the plot. Columns shown as they are keep their own."""
    if len(plane.origin) > 2:
        return places
    return (
        places + plane.origin if preparation.cosine else preparation.of_axes().on_axes(places + plane.origin)
    )


def _mean_colors(sums: Array) -> Array:
    return sums[..., :3] / np.maximum(sums[..., 3:], 1) / 255


def _image(ax: Axes, sums: Array, lo: Array, hi: Array) -> None:
    weights = sums[..., 3]
    full = np.quantile(weights[weights > 0], 0.98) if weights.any() else 1
    opacity = np.where(weights > 0, 0.15 + 0.85 * np.sqrt(np.minimum(weights / full, 1)), 0)
    pixels = np.dstack([_mean_colors(sums), opacity]).swapaxes(0, 1)
    extent = lo[0], hi[0], lo[1], hi[1]
    ax.imshow(pixels, extent=extent, origin="lower", aspect="auto", interpolation="nearest")


def _histogram(ax: Axes, sums: Array, lo: Array, hi: Array) -> None:
    edges, shares = np.linspace(lo[0], hi[0], len(sums) + 1), 100 * sums[:, 3] / max(1, sums[:, 3].sum())
    ax.bar(edges[:-1], shares, np.diff(edges), align="edge", color=_mean_colors(sums), lw=0)


def _tiers(positions: Array) -> Array:
    """Return a height for each number along one line, so that many of them take turns at several."""
    return positions.argsort().argsort() % (1 + len(positions) // 15)


def _label_axes(ax: Axes, data: Data) -> None:
    preparation, d = data.rows.preparation.of_axes(), data.n_columns
    if d > 2:
        names = ["first principal axis of the centres", "second principal axis"]
    else:
        names = [literal(name) for name in preparation.axis_names(d)]
        names = [name + " (rows of unit length)" * preparation.cosine for name in names]
    ax.set(xlabel=names[0], ylabel=names[1] if d > 1 else "share (%)")
    if d <= 2 and not preparation.cosine:
        for column, axis in enumerate([ax.xaxis, ax.yaxis][:d]):
            label_axis(axis, Columns(preparation, d), column)
