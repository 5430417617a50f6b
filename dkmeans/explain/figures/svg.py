"""A figure as SVG, without pyplot or a display."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable

from matplotlib import style
from matplotlib.figure import Figure


def svg(draw: Callable[[Figure], object], size: tuple[float, float]) -> bytes:
    """Return what `draw` draws as SVG, on a figure of `size` inches.

    The same picture gives the same bytes. Text stays text, so the browser finds a font for any script.
    """
    file = io.BytesIO()
    with (
        style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "dkmeans"}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        draw(figure)
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return file.getvalue()
