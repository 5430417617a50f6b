"""The SSE by iteration, and the scores by K."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dkmeans.errors import InputError, counted
from dkmeans.explain.figures.style import FAINT, GRID, INK, entitle, prepared
from dkmeans.model.fitted import Model

# Each score's name, its marker, and whether more is better.
_SCORES = {
    "silhouette": ("silhouette (squared)", "o", True),
    "calinski_harabasz": ("Calinski-Harabasz", "s", True),
    "davies_bouldin": ("Davies-Bouldin", "^", False),
}


def convergence(model: Model, ax: Axes | None) -> Axes:
    """Draw a model's SSE at each iteration or epoch."""
    history, start = model.solution.history, model.settings.init
    if not history:
        raise InputError("this model made no iterations to draw. Fit a KMeans with max_iter above 0.")
    ax, n = prepared(ax), len(history)
    label = f"{start if isinstance(start, str) else 'given centres'}: {model.solution.inertia:,.7g}"
    step = "epoch" if model.ran_epochs else "iteration"
    label += (
        f" after {counted(n, step)}{'' if model.solution.converged or step == 'epoch' else ', not converged'}"
    )
    ax.plot(np.arange(1, n + 1), history, marker="o", ms=3.5 if n <= 50 else 2, lw=1.4, label=label)
    ax.set(xlabel=step, ylabel="SSE")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
    ax.grid(axis="y", color=GRID)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    entitle(ax, "Convergence", f"the SSE of each assignment{', in scaled units' * model.is_scaled}")
    return ax


def sweep_curves(frame: pd.DataFrame, suggested_k: int, ax: Axes | None) -> Axes:
    """Draw the SSE and the scores in a sweep's table against K, and mark the suggested K."""
    ax = prepared(ax)
    errors = frame["sse"]
    label = f"SSE, as a share of {errors.max():,.7g}"
    ax.plot(frame.index, errors / (errors.max() or 1), color=FAINT, ls="--", marker=".", lw=1.2, label=label)
    for column, (name, marker, rises) in _SCORES.items():
        if len(scores := frame[column].dropna()):
            worst, best = (scores.min(), scores.max())[:: 1 if rises else -1]
            heights = (scores - worst) / (best - worst) if best != worst else np.ones(len(scores))
            span = " to ".join(
                f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in (worst, best)
            )
            ax.plot(scores.index, heights, marker=marker, ms=4, lw=1.4, label=f"{name}, {span}")
    ax.axvline(suggested_k, ymax=0.85, color=INK, lw=6, alpha=0.12, zorder=0)
    ax.set(xlabel="K", ylim=(-0.04, 1.24), yticks=[0, 0.5, 1])
    ax.xaxis.set_major_locator(MaxNLocator(20, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.grid(axis="y", color=GRID)
    ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small", borderaxespad=0.1)
    entitle(ax, f"Suggested K: {suggested_k}", "each score runs from its worst value (0) to its best (1)")
    return ax
