"""What the figures share: their axes, their text and their marks for clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from dkmeans.arrays import Array
from dkmeans.errors import printable
from dkmeans.explain.colors import color, rgb

INK, FAINT, GRID = "#222222", "#666666", "#e6e6e6"
SIZE = 6.4, 4.4  # inches
MOST_NUMBERED = 128  # clusters; more numbers would hide the picture
_LONGEST_NAME, _LONGEST_TITLE = 28, 60  # characters of a column's name, and of a cluster's
_LINE, _LEAST_HEIGHT = 0.175, 2.4  # inches: of a line of a legend, and of the axes that it leaves
MOST_TITLED = 20  # clusters whose names a figure shows


def prepared(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """Return the caller's axes, or those of a new pyplot figure, in the shared style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
    ax.set_axisbelow(True)
    ax.xaxis.get_offset_text().set(size="small")
    ax.yaxis.get_offset_text().set(size="small", ha="right")  # clear of the note
    return ax


def entitle(ax: Axes, title: str, note: str) -> None:
    """Set the title, and below it a note that says what the picture was drawn from."""
    ax.set_title(title, loc="left", pad=17, fontsize="medium", fontweight="bold")
    place: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 5), "textcoords": "offset points"}
    for old in [text for text in ax.texts if text.get_gid() == "note"]:
        old.remove()
    ax.annotate(note, (0, 1), fontsize="small", color=FAINT, gid="note", **place)


def literal(name: str, longest: int = _LONGEST_NAME) -> str:
    """Return a user's text shortened and escaped, so that matplotlib does not take it for a formula."""
    name = printable(name)
    if len(name) > longest:  # the end stays, as it holds an embedding's index
        name = f"{name[: longest - 9]}\N{HORIZONTAL ELLIPSIS}{name[-8:]}"
    return name.replace("$", r"\$")


def cluster_title(cluster: int, name: str) -> str:
    """Return a cluster's number and name, as a figure shows them."""
    return f"{cluster}: {literal(name, _LONGEST_TITLE)}"


def name_clusters(ax: Axes, names: Sequence[str]) -> bool:
    """Put a legend of a few clusters' names below the axes, if they can spare the room. Return whether."""
    height = ax.get_position(original=True).height * ax.figure.bbox.height / ax.figure.dpi
    if len(names) > MOST_TITLED or height - _LINE * len(names) < _LEAST_HEIGHT:
        return False
    handles = [Patch(color=color(at), label=cluster_title(at, name)) for at, name in enumerate(names)]
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below}
    ax.legend(handles=handles, frameon=False, fontsize="small", handlelength=1, borderpad=0, **place)
    return True


def named_size(n_clusters: int) -> tuple[float, float]:
    """Return the width and height in inches of a figure with the legend of `name_clusters`."""
    return SIZE[0], SIZE[1] + _LINE * n_clusters * (n_clusters <= MOST_TITLED)


def number_clusters(ax: Axes, clusters: Array, places: Array, n_clusters: int) -> None:
    """Put each cluster's number at its place, on a badge of its colour."""
    if n_clusters > MOST_NUMBERED:
        return
    size = 8 if n_clusters <= 20 else 6.5 if n_clusters <= 50 else 5
    for cluster, (x, y) in zip(clusters.tolist(), places, strict=True):
        badge = {"boxstyle": "round,pad=0.22", "fc": color(cluster), "ec": "white", "lw": size / 9}
        ink = "black" if rgb(cluster) @ [0.3, 0.59, 0.11] > 140 else "white"
        text = ax.text(
            x, y, str(cluster), size=size, color=ink, ha="center", va="center", bbox=badge, zorder=5
        )
        text.set_in_layout(False)
