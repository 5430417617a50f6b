"""The tables of the paper's experiment, derived from its runs."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dkmeans.explain import markup
from dkmeans.explain.text import table
from dkmeans.io.locations.files import check_new_file, write_atomic
from dkmeans.io.locations.location import Options, PathLike
from dkmeans.model.settings import RANDOM

CRITERIA = ("initial_sse", "final_sse", "iterations", "cpu_time")
TABLES = ("results", "summary", "relative", "bins", "runs")
_SUMMARISED = CRITERIA[:3]  # the paper does not summarise CPU time
_STATISTICS = ("min", "mean", "sd")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    __module__ = "dkmeans"

    runs: pd.DataFrame  # a row for each run: set, k, method, run and the four criteria
    _swept: pd.DataFrame
    tolerance: float | str

    @property
    def results(self) -> pd.DataFrame:
        """By set and method, each criterion's minimum, mean and sample standard deviation."""
        groups = self.runs.groupby(["set", "method"], sort=False)
        frame = groups[list(CRITERIA)].agg(["min", "mean", "std"]).fillna(0.0)
        frame.columns = [f"{criterion}_{statistic}" for criterion in CRITERIA for statistic in _STATISTICS]
        return frame

    @property
    def normalized(self) -> pd.DataFrame:
        """`results`, each divided by the best method's on its set. Deviations are for the random methods."""
        frame = self.results.astype(float)
        deterministic = ~frame.index.get_level_values("method").isin(list(RANDOM))
        frame.loc[deterministic, frame.columns.str.endswith("_sd")] = np.nan
        best = frame.groupby("set", sort=False).transform("min")
        return (frame / best).mask(frame == best, 1.0)

    @property
    def summary(self) -> pd.DataFrame:
        """By method: the normalised minima and means averaged over sets, and the deviations' median."""
        how = {f"{c}_{s}": "median" if s == "sd" else "mean" for c in _SUMMARISED for s in _STATISTICS}
        return self.normalized.groupby("method", sort=False).agg(how)

    @property
    def relative(self) -> pd.DataFrame:
        """On how many sets an Otsu variant is worse than, the same as or better than its plain twin."""
        results, methods, rows = self.results, set(self.runs["method"]), []
        for twin in ("var-part", "pca-part"):
            for criterion in _SUMMARISED if {twin, f"otsu-{twin}"} <= methods else ():
                ours, theirs = (
                    results[f"{criterion}_mean"].xs(m, level="method") for m in (f"otsu-{twin}", twin)
                )
                if isinstance(self.tolerance, str):
                    same = ours.round() == theirs.round()
                else:
                    same = (ours - theirs).abs() <= self.tolerance * theirs
                counts = (~same & (ours > theirs)).sum(), same.sum(), (~same & (ours < theirs)).sum()
                rows.append((f"otsu-{twin}", criterion, *counts))
        frame = pd.DataFrame(rows, columns=["method", "criterion", "worse", "same", "better"])
        return frame.set_index(["method", "criterion"])

    @property
    def bins(self) -> pd.DataFrame:
        """The Otsu methods' criteria by set, method and number of bins."""
        return self._swept.reindex(columns=["set", "method", "n_bins", *CRITERIA]).set_index(
            ["set", "method", "n_bins"]
        )

    def to_csv(self, folder: PathLike, *, overwrite: bool = False, storage_options: Options = None) -> None:
        """Write results.csv, summary.csv, relative.csv, bins.csv and runs.csv."""
        for name, path in zip(TABLES, csv_paths(folder, overwrite, (), storage_options), strict=True):
            frame = self.runs if name == "runs" else getattr(self, name).reset_index()
            if "set" in frame and len(frame):  # so that a spreadsheet does not take a name for a formula
                frame = frame.assign(set=frame["set"].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True))
            write_atomic(path, frame.to_csv(index=False).encode(), storage_options=storage_options)

    def __str__(self) -> str:
        return "\n\n".join(
            f"{title}\n{table(_cells(frame, form), frame.index.nlevels)}"
            for title, frame, form in self._sections()
        )

    def __repr__(self) -> str:
        sets, methods = self.runs["set"].nunique(), self.runs["method"].nunique()
        return f"<dkmeans.Study: {sets} data sets, {methods} methods, {len(self.runs):,} runs>"

    def _repr_html_(self) -> str:
        """The summary is open, and the other tables are folded."""
        folds: list[str] = []
        for title, frame, form in self._sections():
            content = markup.table(_cells(frame, form), range(frame.index.nlevels))
            if title.startswith("Summary"):
                folds.insert(0, markup.tag("div", markup.tag("p", title), content))
            else:
                folds.append(markup.tag("details", markup.tag("summary", title), content))
        return markup.panel(repr(self)[1:-1], *folds)

    def _sections(self) -> list[tuple[str, pd.DataFrame, str]]:
        """Each table that has rows, with its title and the format of its numbers."""
        within = (
            "after rounding" if isinstance(self.tolerance, str) else f"within {self.tolerance:g} is the same"
        )
        sections = [
            ("Results (CPU time in seconds)", self.results, ".6g"),
            ("Summary (1 is the best method on every set)", self.summary, ".3f"),
            (f"Otsu against the mean, in sets ({within})", self.relative, "d"),
        ]
        if len(self._swept):
            sections.append(
                ("Final SSE by number of bins", self.bins["final_sse"].unstack(sort=False), ".6g")
            )
        return [section for section in sections if not section[1].empty]


def csv_paths(
    folder: PathLike, overwrite: bool, inputs: Iterable[str], storage_options: Options
) -> list[str]:
    """Where the tables go, once it is sure that they can."""
    paths = [f"{os.fspath(folder).rstrip('/')}/{name}.csv" for name in TABLES]
    is_new = "://" not in os.fspath(folder) and not os.path.exists(folder)
    for path in [folder] if is_new else paths:
        check_new_file(path, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
    return paths


def _cells(frame: pd.DataFrame, form: str) -> list[list[str]]:
    n_levels, names = frame.index.nlevels, [str(name) for name in frame.columns]
    rows = [[*map(str, frame.index.names), *names]]
    if names[0].endswith("_min"):  # two lines of heading keep the table narrow
        pairs = [name.rsplit("_", 1) for name in names]
        rows = [
            [""] * n_levels + [c if s == "min" else "" for c, s in pairs],
            rows[0][:n_levels] + [s for _, s in pairs],
        ]
    for index, *values in frame.itertuples():
        cells = [
            "" if pd.isna(value) else format(value, ".3f" if "time" in name else form)
            for name, value in zip(names, values, strict=True)
        ]
        rows.append([*map(str, index if n_levels > 1 else [index]), *cells])
    return rows
