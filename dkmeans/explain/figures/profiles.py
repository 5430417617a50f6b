"""The centres, column by column."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.colors import rgb
from dkmeans.explain.figures.style import INK, SIZE, entitle, literal, prepared
from dkmeans.explain.summary import center_texts, offsets
from dkmeans.model.fitted import Model

_MOST_COLUMNS = 24
_MOST_TICKS = 100


def profiles_size(model: Model) -> tuple[float, float]:
    """Return the width and height in inches that suit `profiles`."""
    k, d = model.solution.centers.shape
    width = np.clip(2 + 0.55 * d, SIZE[0], 9)
    return float(width), float(np.clip(1.9 + min(0.3 * k, 4.5 + 0.06 * k), 3, 12.5))


def profiles(model: Model, deviations: Array | None, ax: Axes | None) -> Axes:
    """Draw the centres as a heat map of clusters by columns, coloured by distance from the mean.

    `deviations` are the columns' standard deviations in scaled units, if they are known.
    """
    ax, (k, d) = prepared(ax, profiles_size(model)), model.solution.centers.shape
    apart = offsets(model, deviations)
    columns = np.sort(np.argsort(-apart.std(axis=0), kind="stable")[:_MOST_COLUMNS])
    apart, n = apart[:, columns], len(columns)
    reach = np.quantile(np.abs(apart), 0.99) or np.abs(apart).max() or 1.0
    image = ax.imshow(apart, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    edge = -0.5 - 0.03 * n  # of the strip of the clusters' own colours
    strip = edge, -0.5 - 0.006 * n, k - 0.5, -0.5
    ax.imshow(rgb(np.arange(k))[:, None], extent=strip, aspect="auto", interpolation="nearest")
    ax.set(xlim=(edge, n - 0.5), ylabel="cluster", yticks=np.arange(0, k, -(-k // _MOST_TICKS)))
    names = [literal(name) for name in np.array(model.column_names, object)[columns]]
    if n * max(map(len, names)) > 60:
        ax.set_xticks(np.arange(n), names, rotation=35, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(np.arange(n), names)
    ax.tick_params(length=0)
    ax.tick_params(axis="y", labelsize="small" if k <= 40 else 6)
    ax.spines[:].set_visible(False)
    texts = [center_texts(column) for column in model.centers.T[columns]] if k <= 25 else []
    if texts and n * max(len(text) for column in texts for text in column) <= 100:
        for (cluster, j), value in np.ndenumerate(apart):
            ink = "white" if abs(value) > 0.6 * reach else INK
            ax.text(j, cluster, texts[j][cluster], size=7, color=ink, ha="center", va="center")
    key = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    key.ax.tick_params(labelsize="small")
    units = "scaled units" if model.is_scaled or model.preparation.cosine else "the data's units"
    measure = f"in {units if deviations is None else 'standard deviations'}"
    part = f"; the {n} of {counted(d, 'column')} that differ most" if n < d else ""
    entitle(ax, "Centres", f"colour: distance from the mean, {measure}{part}")
    return ax
