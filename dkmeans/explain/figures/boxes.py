"""The study's box plots."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from dkmeans.errors import InputError, counted
from dkmeans.explain.figures.style import GRID, INK, entitle, prepared
from dkmeans.model.settings import RANDOM

_TITLES = {
    "initial_sse": "Initial SSE",
    "final_sse": "Final SSE",
    "iterations": "Iterations",
    "cpu_time": "CPU time",
}


def boxes(runs: pd.DataFrame, normalized: pd.DataFrame, criterion: str, ax: Axes | None) -> Axes:
    """Draw a box for each method: its values of one criterion, as multiples of the best.

    The tables are those of a `Study`.
    """
    if criterion not in _TITLES:
        raise InputError(f"criterion must be one of {', '.join(map(repr, _TITLES))}, not {criterion!r}.")
    if (n_sets := runs["set"].nunique()) > 1:
        ratios, note = normalized[f"{criterion}_mean"], f"means on {n_sets} data sets"
    else:
        values, note = runs.set_index("method")[criterion], counted(len(runs), "run")
        ratios = (values / values.min()).mask(values == values.min(), 1.0)
    groups = {name: one[np.isfinite(one)].to_numpy() for name, one in ratios.groupby("method", sort=False)}
    ax, places = prepared(ax), np.arange(len(groups))
    for place, (method, group) in enumerate(groups.items()):
        if len(group):
            edge, fill = ("#b5651d", "#fbdcbb") if method in RANDOM else ("#2f6db5", "#c9dcf2")
            ax.bxp(
                boxplot_stats(group),
                [place],
                widths=0.6,
                patch_artist=True,
                showfliers=False,
                manage_ticks=False,
                boxprops={"facecolor": fill, "edgecolor": edge},
                whiskerprops={"color": edge},
                capprops={"color": edge},
                medianprops={"color": edge, "linewidth": 2},
            )
            spread = np.linspace(-0.2, 0.2, len(group) + 2)[1:-1]
            ax.plot(place + spread, group, "o", color=INK, ms=2.5, mew=0, alpha=0.6)
    if ratios[np.isfinite(ratios)].max() > 8:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(FormatStrFormatter("%.8g"))
    ax.set_xticks(places, list(groups), rotation=35, ha="right", rotation_mode="anchor")
    ax.set(xlim=(-0.6, len(groups) - 0.4), ylabel="times the best")
    ax.grid(axis="y", color=GRID)
    entitle(ax, _TITLES[criterion], note + "; random methods in orange" * any(m in RANDOM for m in groups))
    return ax
