"""The study's box plots."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from dkmeans.algorithms.seeding import RANDOM
from dkmeans.analysis.study import CRITERIA, Study
from dkmeans.display.figures.style import GRID, INK, counted, entitle, prepared
from dkmeans.errors import InputError

_TITLES = dict(zip(CRITERIA, ("Initial SSE", "Final SSE", "Iterations", "CPU time"), strict=True))


def boxes(study: Study, criterion: str, ax: Axes | None) -> Axes:
    if criterion not in CRITERIA:
        raise InputError(f"criterion must be one of {', '.join(map(repr, CRITERIA))}, not {criterion!r}.")
    if (n_sets := study.runs["set"].nunique()) > 1:
        ratios, note = study.normalized[f"{criterion}_mean"], f"means on {n_sets} data sets"
    else:
        values, note = study.runs.set_index("method")[criterion], counted(len(study.runs), "run")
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
