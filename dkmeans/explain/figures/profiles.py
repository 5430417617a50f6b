"""The centres, column by column."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.colors import rgb
from dkmeans.explain.figures.style import INK, MOST_TITLED, SIZE, cluster_title, entitle, literal, prepared
from dkmeans.explain.summary import offsets
from dkmeans.model.fitted import Model

_MOST_COLUMNS = 24
_MOST_TICKS = 100
_LEAST_SHARE = 0.05  # of an even share of the weight; a smaller cluster is taken for outliers


def profiles_size(model: Model) -> tuple[float, float]:
    """Return the width and height in inches that suit `profiles`."""
    k, d = model.centers.shape
    titles = 0.06 * max(map(len, _titles(model)), default=0)
    width = np.clip(2 + titles + 0.55 * d, SIZE[0], 9 + titles)
    return float(width), float(np.clip(1.9 + min(0.3 * k, 4.5 + 0.06 * k), 3, 12.5))


def profiles(model: Model, deviations: Array | None, ax: Axes | None) -> Axes:
    """Draw the centres as a heat map of clusters by columns, coloured by distance from the mean.

    `deviations` are the columns' standard deviations in scaled units, if they are known.
    """
    ax, (k, d) = prepared(ax, profiles_size(model)), model.centers.shape
    apart, is_large = offsets(model, deviations), model.shares >= _LEAST_SHARE / k
    spreads = apart[is_large if is_large.sum() > 1 else slice(None)].std(axis=0)
    columns = np.sort(np.lexsort([-apart.std(axis=0), -spreads])[:_MOST_COLUMNS])
    apart, n = apart[:, columns], len(columns)
    reach = _reach(apart[is_large] if is_large.sum() > 1 else apart)
    image = ax.imshow(apart, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    edge = -0.5 - 0.03 * n  # of the strip of the clusters' own colours
    strip = edge, -0.5 - 0.006 * n, k - 0.5, -0.5
    ax.imshow(rgb(np.arange(k))[:, None], extent=strip, aspect="auto", interpolation="nearest")
    ax.set(xlim=(edge, n - 0.5), ylabel="cluster", yticks=np.arange(0, k, -(-k // _MOST_TICKS)))
    if titles := _titles(model):
        ax.set_yticks(np.arange(k), titles)
    names = [literal(name) for name in np.array(model.columns.names, object)[columns]]
    if n * max(map(len, names)) > 60:
        ax.set_xticks(np.arange(n), names, rotation=35, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(np.arange(n), names)
    ax.tick_params(length=0)
    ax.tick_params(axis="y", labelsize="small" if k <= 40 else 6)
    ax.spines[:].set_visible(False)
    texts = [model.columns.texts(j, model.centers[:, j]) for j in columns.tolist()] if k <= 25 else []
    if texts and n * max(len(text) for column in texts for text in column) <= 100:
        for (cluster, j), value in np.ndenumerate(apart):
            ink = "white" if abs(value) > 0.6 * reach else INK
            ax.text(j, cluster, texts[j][cluster], size=7, color=ink, ha="center", va="center")
    key = ax.figure.colorbar(image, extend="both", cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    key.ax.tick_params(labelsize="small")
    units = "scaled units" if model.is_scaled or model.preparation.cosine else "the data's units"
    measure = f"in {units if deviations is None else 'standard deviations'}"
    part = f"; the {n} of {counted(d, 'column')} that differ most" if n < d else ""
    entitle(ax, "Centres", f"colour: distance from the mean, {measure}{part}")
    return ax


def _titles(model: Model) -> list[str]:
    return [*map(cluster_title, range(MOST_TITLED), model.names)] if len(model.centers) <= MOST_TITLED else []


def _reach(apart: Array) -> float:
    """Return the end of the colour scale. A few far centres go beyond it, lest all others turn white."""
    sizes = np.abs(apart)
    ordinary = 3 * np.quantile(sizes.max(axis=1), 0.5, method="lower")
    return float(min(np.quantile(sizes, 0.99), ordinary) or sizes.max() or 1.0)
