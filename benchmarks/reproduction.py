"""The paper's whole study, set beside its published figures."""

from __future__ import annotations

import time

import pandas as pd

import dkmeans
from benchmarks.harness import Bench
from benchmarks.pages import table
from benchmarks.quality import public_sets

_CRITERIA = {"initial_sse": "Initial SSE", "final_sse": "Final SSE", "iterations": "Iterations"}
# The paper's summary of means, by criterion.
_PUBLISHED = {
    "forgy": (3.250, 1.047, 2.466),
    "macqueen": (2.171, 1.049, 2.528),
    "k-means++": (1.831, 1.032, 2.314),
    "maximin": (2.184, 1.161, 2.581),
    "var-part": (1.107, 1.017, 2.057),
    "pca-part": (1.043, 1.016, 1.715),
    "otsu-var-part": (1.067, 1.029, 1.740),
    "otsu-pca-part": (1.002, 1.003, 1.481),
}
_BIN_SETS = ("09", "10", "11", "15")


def study(bench: Bench) -> str:
    paths = public_sets("uci")[slice(7, 10, 2) if bench.toy else slice(None)]
    started = time.perf_counter()
    found = dkmeans.compare(paths, class_column="class", runs=2 if bench.toy else 100, tolerance="integers")
    minutes = f"{(time.perf_counter() - started) / 60:.1f} min"
    published = pd.read_csv(paths[0].with_name("published.csv")).set_index(["set", "method"])
    ours = found.results.rename(index=lambda name: int(name[:2]), level="set")
    summary, agreement = [], []
    for method, theirs in _PUBLISHED.items():
        means = (found.summary.loc[method, f"{criterion}_mean"] for criterion in _CRITERIA)
        summary.append([method, *(f"{a:.3f} ({b:.3f})" for a, b in zip(means, theirs, strict=True))])
        mine = ours.xs(method, level="method")
        paper = published.xs(method, level="method").loc[mine.index]
        agreement.append([method, *(_agreement(mine[f"{c}_mean"], paper[f"{c}_mean"]) for c in _CRITERIA)])
    relative = [
        [method, *(" / ".join(map(str, found.relative.loc[method, criterion])) for criterion in _CRITERIA)]
        for method in ("otsu-var-part", "otsu-pca-part")
    ]
    bins = found.bins.final_sse.unstack()
    swept = [
        [*index, *(f"{value:,.0f}" for value in values)]
        for index, *values in bins.itertuples()
        if index[0][:2] in _BIN_SETS
    ]
    heading = ["Method", *_CRITERIA.values()]
    return "\n\n".join(
        [
            f"The study of {len(paths)} sets, with the bin sweep on all of them, takes {minutes}.",
            "**Summary of means**, ours and (published). 1 would be the best method on every set.",
            table(heading, summary),
            "**Agreement**: the sets on which our mean rounds to the published integer, and the largest "
            "difference beyond that rounding.",
            table(heading, agreement),
            "**Otsu against the mean threshold**: sets that are worse / the same / better, after rounding.",
            table(heading, relative),
            "**Bin sweep**: final SSE by number of bins.",
            table(["Set", "Method", *map(str, bins.columns)], swept),
        ]
    )


def _agreement(ours: pd.Series, published: pd.Series) -> str:
    beyond = ((ours - published).abs() - 0.5).clip(lower=0) / published
    worst = beyond.idxmax()
    detail = f"; set {worst}: {ours[worst]:,.0f} against {published[worst]:,}" if beyond.any() else ""
    return f"{(beyond == 0).sum()}{detail}"
