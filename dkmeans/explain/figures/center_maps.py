"""The centres of a field, as a map for each cluster."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dkmeans.arrays import Array
from dkmeans.errors import InputError, printable
from dkmeans.explain.figures.maps import Map
from dkmeans.explain.figures.style import literal
from dkmeans.io.cells.labelled import labelled_centers
from dkmeans.model.fitted import Model

_LEFT_OUT = "#b4b4b4"
_LONGEST_NAME = 90  # characters
# Maps of a fixed shape defeat matplotlib's layout engines, so they are placed by these sizes, in inches.
_AREA, _BAND = 5.5, 8.0  # the area of a map, and the width of a very flat one
_ROW, _LONG_ROW = 11.0, 16.0  # the width of a row of maps, and of a variable's among several
_LEFT, _RIGHT, _BELOW, _GAP = 0.85, 1.3, 0.55, 0.2  # margins, and the room between maps
_LINE, _LETTER = 0.17, 0.075  # of a title


@dataclass(frozen=True)
class _Variable:
    """The centres of one variable, and how their maps are laid out."""

    label: str
    centers: Array  # (clusters, *the field's two dimensions)
    titles: list[str]
    layout: Map
    n_across: int
    width: float  # of one map

    @property
    def height(self) -> float:
        return self.width * self.layout.aspect

    @property
    def row_height(self) -> float:
        return self.height + _GAP + _LINE * (1 + max(title.count("\n") for title in self.titles))

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height of all its maps, with their margins."""
        n_down = -(-len(self.centers) // self.n_across)
        return _LEFT + self.n_across * (self.width + _GAP) + _RIGHT, n_down * self.row_height + _BELOW


def has_maps(model: Model) -> bool:
    """Tell whether any variable of a model is a field of two dimensions, apart from those of length 1."""
    grid = model.preparation.field
    return grid is not None and any(sum(size > 1 for size in each.shape) == 2 for each in grid.cells)


def center_maps_size(model: Model) -> tuple[float, float]:
    """Return the width and height in inches that suit `center_maps`."""
    widths, heights = zip(*(each.size for each in _variables(model)), strict=True)
    return max(widths), sum(heights)


def center_maps(model: Model, anomaly: bool, figure: Figure | None) -> NDArray[Any]:
    """Draw the maps on a figure, or on a new one of pyplot. Return the axes, by variable and by cluster."""
    variables = _variables(model)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=center_maps_size(model))
    figure.set_layout_engine("none")
    axes, top = [], figure.get_figheight()
    for variable in variables:
        axes.append(_draw(figure, top, variable, model.shares if anomaly else None))
        top -= variable.size[1]
    return np.array(axes if len(axes) > 1 else axes[0])


def _variables(model: Model) -> list[_Variable]:
    if not has_maps(model):
        raise _no_maps_error(model)
    found = labelled_centers(model.centers, model.preparation.field, None)
    arrays = found.data_vars.values() if hasattr(found, "data_vars") else [found]
    arrays = [each.squeeze([dim for dim in each.dims[1:] if each.sizes[dim] == 1]) for each in arrays]
    arrays = [each for each in arrays if each.ndim == 3]
    return [_variable(each, model, is_alone=len(arrays) == 1) for each in arrays]


def _variable(array: Any, model: Model, is_alone: bool) -> _Variable:
    coords = {name: (each.dims, each.values, each.attrs) for name, each in array.coords.items()}
    layout, k = Map.of({dim: array.sizes[dim] for dim in array.dims[1:]}, coords), len(array)
    width = _BAND if layout.aspect < 1 / 6 else (_AREA / layout.aspect) ** 0.5
    if not is_alone and width / 2 <= _LONG_ROW / k:
        n_across, width = k, min(width, _LONG_ROW / k)
    else:
        most_across = max(int(_ROW / width), int((k * layout.aspect) ** 0.5))
        n_across = math.ceil(k / math.ceil(k / most_across))  # so the rows are about equally full
    titles = [_title(at, name, model.shares[at], width) for at, name in enumerate(model.names)]
    units = array.attrs.get("units")
    label = literal(array.name or "") + (f" ({literal(str(units))})" if units else "")
    return _Variable(label.strip(), array.values, titles, layout, n_across, width)


def _draw(figure: Figure, top: float, variable: _Variable, shares: Array | None) -> list[Axes]:
    """Draw a variable's maps and their scale below `top`. With `shares`, the mean is taken off them."""

    def add_axes(left: float, bottom: float, width: float, height: float) -> Axes:
        across, up = figure.get_size_inches()
        return figure.add_axes((left / across, bottom / up, width / across, height / up))

    centers, label, axes = variable.centers, variable.label, []
    if shares is None:
        colors, low, high = colormaps["viridis"], np.nanmin(centers), np.nanmax(centers)
    else:
        centers = centers - centers[0]  # so that a constant cell gives exactly zero
        centers = centers - np.tensordot(shares, centers, 1)
        high = np.nanmax(np.abs(centers)) or 1.0
        colors, low, label = colormaps["RdBu_r"], -high, f"{label}\nless the mean".strip()
    scale = {"cmap": colors.with_extremes(bad=_LEFT_OUT), "norm": Normalize(low, high)}
    for cluster, title in enumerate(variable.titles):
        down, across = divmod(cluster, variable.n_across)
        left, bottom = _LEFT + across * (variable.width + _GAP), top - (down + 1) * variable.row_height
        axes.append(ax := add_axes(left, bottom, variable.width, variable.height))
        drawn = variable.layout.draw(ax, variable.layout.arranged(centers[cluster]), **scale)
        ax.set_title(title, loc="center", fontsize="small", pad=4)
        is_lowest = cluster + variable.n_across >= len(centers)
        ax.tick_params(labelsize="x-small", labelleft=not across, labelbottom=is_lowest)
        for axis, is_labelled in ((ax.xaxis, is_lowest), (ax.yaxis, not across)):
            axis.label.set(size="small", visible=is_labelled)
            axis.get_offset_text().set(size="x-small")
    height = down * variable.row_height + variable.height
    key = figure.colorbar(drawn, add_axes(variable.size[0] - _RIGHT, bottom, 0.15, height))
    key.ax.tick_params(labelsize="x-small")
    key.set_label(label, size="small")
    return axes


def _title(cluster: int, name: str, share: float, width: float) -> str:
    """Return a cluster's title in lines that fit a width, broken at a comma if that is enough."""
    name, room = printable(name), int(width / _LETTER)
    name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}\N{HORIZONTAL ELLIPSIS}"
    title = f"{cluster}: {name} ({share:.{0 if share >= 0.01 else 1}%})"
    lines = [title] if len(title) <= room else title.replace(", ", ",\n", 1).split("\n")
    return "\n".join(textwrap.fill(line, room) for line in lines).replace("$", r"\$")


def _no_maps_error(model: Model) -> InputError:
    if (grid := model.preparation.field) is None:
        return InputError(
            "centres are maps only if the features lie along two dimensions. Fit on open_dataset(..., "
            "feature_dim=('lat', 'lon')), or use plot.profiles, or plot.label_map for rows on a grid."
        )
    return InputError(
        f"a map has two dimensions, and this model's features have {dict(grid.axes.sizes)}. Select what to "
        "draw from model.to_xarray(), and use xarray's plot(col='cluster')."
    )
