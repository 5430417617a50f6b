"""The README's picture of time against SSE."""

from __future__ import annotations

from collections.abc import Mapping

from benchmarks.machine import hardware
from benchmarks.pages import DOCS

_STYLES = {  # ours are filled; a name counts up to its bracket
    "MiniBatchKMeans": ("o", "#0b5cad", True),
    "MiniBatchKMeans(": ("^", "#0b5cad", True),
    "KMeans": ("s", "#1a8a5a", True),
    "e-means": ("D", "#c4500f", False),
    "superkmeans": ("v", "#555555", False),
    "superkmeans, flat with sq8": ("p", "#555555", False),
}


def draw(points: Mapping[str, Mapping[str, tuple[float, float]]]) -> None:
    """By data set and contender: its time, and its SSE over the lowest."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    axes = figure.subplots(1, len(points), sharey=True, squeeze=False)[0]
    for ax, (title, results) in zip(axes, points.items(), strict=True):
        for name, (seconds, error) in results.items():
            marker, color, is_ours = _STYLES["".join(name.partition("(")[:2])]
            style = {"mec": color, "mfc": color if is_ours else "none", "ms": 9, "mew": 1.5, "clip_on": False}
            ax.plot(seconds, 100 * (error - 1), marker, label=f"{'dkmeans ' * is_ours}{name}", **style)
        ax.set(title=title, xlabel="seconds, with exact labels", xlim=(0, 1.1 * max(results.values())[0]))
        ax.grid(color="#e6e6e6")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yscale("symlog", linthresh=1, linscale=0.7)
    axes[0].set_yticks([0, 0.5, 1, 2, 5, 10, 20], ["0", "0.5", "1", "2", "5", "10", "20"])
    axes[0].set(ylabel="SSE, % above the lowest", ylim=(-0.15, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"Lower left is better. {hardware()}", fontsize="medium", color="#555555")
    figure.savefig(DOCS / "images" / "time-against-sse.png", dpi=110)
