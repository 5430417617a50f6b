"""The tables of the paper's experiment, derived from its runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dkmeans.errors import counted
from dkmeans.explain import markup
from dkmeans.explain.text import table
from dkmeans.io.dataset import Dataset
from dkmeans.io.locations.files import path_in, write_atomic
from dkmeans.io.locations.location import Options, PathLike, locate
from dkmeans.io.outputs.protection import check_new_file
from dkmeans.model.settings import RANDOM

CRITERIA = ("initial_sse", "final_sse", "iterations", "cpu_time")
TABLES = ("results", "summary", "relative", "bins", "runs")
_SUMMARISED = CRITERIA[:3]  # the paper does not summarise CPU time
_STATISTICS = ("min", "mean", "sd")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `compare`: every run of every initialiser, and the tables that follow from them.

    The four criteria are ``initial_sse`` and ``final_sse``, which are the sums of squared errors (SSE) at
    the start and at the end, ``iterations``, and ``cpu_time`` in seconds. Printing a study shows its
    tables, and `dkmeans.plot.study` draws one criterion.

    Attributes
    ----------
    runs : pandas.DataFrame
        A row for each run, with the columns ``set``, ``k``, ``method``, ``run`` and the four criteria.
    tolerance : float or "integers"
        Up to what difference two figures count as the same in `relative`, as given to `compare`.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [2], [10], [12], [46], [50]]
    >>> study = dkmeans.compare({"line": X}, 3, methods=["var-part", "otsu-var-part"], scale=None)
    >>> study
    <dkmeans.Study: 1 data set, 2 methods, 2 runs>
    >>> study.results["final_sse_mean"].to_dict()
    {('line', 'var-part'): 12.0, ('line', 'otsu-var-part'): 12.0}
    """

    __module__ = "dkmeans"

    runs: pd.DataFrame
    _swept: pd.DataFrame  # the runs with other numbers of bins
    tolerance: float | str

    @property
    def results(self) -> pd.DataFrame:
        """Each criterion's minimum, mean and sample standard deviation over a method's runs.

        Returns
        -------
        pandas.DataFrame
            A row for each data set and method. The columns are named like ``final_sse_min``,
            ``final_sse_mean`` and ``final_sse_sd``. The deviation of a single run is 0.
        """
        groups = self.runs.groupby(["set", "method"], sort=False)
        frame = groups[list(CRITERIA)].agg(["min", "mean", "std"]).fillna(0.0)
        frame.columns = [f"{criterion}_{statistic}" for criterion in CRITERIA for statistic in _STATISTICS]
        return frame

    @property
    def normalized(self) -> pd.DataFrame:
        """The `results` as multiples of the best method's on the same data set.

        Returns
        -------
        pandas.DataFrame
            The rows and columns of `results`, in which 1 is the best. Only the random methods have
            deviations, and those of the others are NaN.
        """
        frame = self.results.astype(float)
        deterministic = ~frame.index.get_level_values("method").isin(list(RANDOM))
        frame.loc[deterministic, frame.columns.str.endswith("_sd")] = np.nan
        best = frame.groupby("set", sort=False).transform("min")
        return (frame / best).mask(frame == best, 1.0)

    @property
    def summary(self) -> pd.DataFrame:
        """The `normalized` results over all data sets, without the CPU time.

        Returns
        -------
        pandas.DataFrame
            A row for each method, with the mean over the data sets of each minimum and mean, and the median
            of each deviation. A method that is the best on every set has 1.
        """
        how = {f"{c}_{s}": "median" if s == "sd" else "mean" for c in _SUMMARISED for s in _STATISTICS}
        return self.normalized.groupby("method", sort=False).agg(how)

    @property
    def relative(self) -> pd.DataFrame:
        """How each Otsu method fares against its twin that cuts at the mean.

        Returns
        -------
        pandas.DataFrame
            A row for each Otsu method whose twin ran too, and each criterion but the CPU time. The columns
            ``worse``, ``same`` and ``better`` count data sets, and `tolerance` decides what is the same.
        """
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
        """How the Otsu methods fare with other numbers of bins.

        Returns
        -------
        pandas.DataFrame
            A row for each data set, Otsu method and number of bins, with a column for each criterion.
        """
        return self._swept.reindex(columns=["set", "method", "n_bins", *CRITERIA]).set_index(
            ["set", "method", "n_bins"]
        )

    def to_csv(self, folder: PathLike, *, overwrite: bool = False, storage_options: Options = None) -> None:
        """Write the tables as results.csv, summary.csv, relative.csv, bins.csv and runs.csv.

        Parameters
        ----------
        folder : str or path
            The path or URL of their folder. A local one is made if need be, but its parent must exist.
        overwrite : bool, default=False
            Whether to replace existing files.
        storage_options : mapping, default=None
            Options for the fsspec file system of a URL, such as credentials.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0], [2], [10], [12], [46], [50]]
        >>> study = dkmeans.compare({"line": X}, 3, methods=["var-part", "otsu-var-part"], scale=None)
        >>> study.to_csv("tables")
        >>> import os
        >>> sorted(os.listdir("tables"))
        ['bins.csv', 'relative.csv', 'results.csv', 'runs.csv', 'summary.csv']
        """
        for name, path in zip(TABLES, csv_paths(folder, overwrite, (), storage_options), strict=True):
            frame = self.runs if name == "runs" else getattr(self, name).reset_index()
            if "set" in frame and len(frame):  # so that a spreadsheet does not take a name for a formula
                frame = frame.assign(set=frame["set"].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True))
            text = frame.to_csv(index=False).encode()
            write_atomic(path, text, storage_options=storage_options, overwrite=overwrite)

    def __str__(self) -> str:
        return "\n\n".join(
            f"{title}\n{table(_cells(frame, form), frame.index.nlevels)}"
            for title, frame, form in self._sections()
        )

    def __repr__(self) -> str:
        sets, methods = self.runs["set"].nunique(), self.runs["method"].nunique()
        runs = counted(len(self.runs), "run")
        return f"<dkmeans.Study: {counted(sets, 'data set')}, {counted(methods, 'method')}, {runs}>"

    def _repr_html_(self) -> str:
        """Return a notebook's display, in which the summary is open and the other tables are folded."""
        folds: list[str] = []
        for title, frame, form in self._sections():
            content = markup.table(_cells(frame, form), range(frame.index.nlevels))
            if title.startswith("Summary"):
                folds.insert(0, markup.tag("div", markup.tag("p", title), content))
            else:
                folds.append(markup.tag("details", markup.tag("summary", title), content))
        return markup.panel(repr(self)[1:-1], *folds)

    def _sections(self) -> list[tuple[str, pd.DataFrame, str]]:
        """Return each table that has rows, with its title and the format of its numbers."""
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
    folder: PathLike, overwrite: bool, datasets: Sequence[Dataset], storage_options: Options
) -> list[PathLike]:
    """Return the paths of the tables' files, after checking that they can be written."""
    paths = [path_in(folder, f"{name}.csv") for name in TABLES]
    is_new = (location := locate(folder, storage_options)).is_local and location.kind() is None
    for path in [folder] if is_new else paths:
        check_new_file(path, datasets, overwrite=overwrite, storage_options=storage_options)
    return paths


def _cells(frame: pd.DataFrame, form: str) -> list[list[str]]:
    """Return a table's heading and rows as text, with numbers in the format `form`."""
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
