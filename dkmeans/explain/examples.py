"""Each cluster's typical rows, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from dkmeans.explain import markup, text
from dkmeans.explain.markup import Markup

if TYPE_CHECKING:
    import pyarrow as pa

_N_OURS = 4  # cluster, rank, row and distance come before the kept columns
_LONGEST_IN_TERMINAL, _LONGEST_IN_REPORT = 80, 240  # characters of one value


def examples_text(found: pa.Table) -> str:
    """Return the result of `Predictor.nearest` as a text table, with long values cut short."""
    rows = [found.column_names, *_rows(found, _LONGEST_IN_TERMINAL)]
    return text.table(rows, also_left=range(_N_OURS, found.num_columns))


def examples_html(found: pa.Table, names: Sequence[str]) -> Markup:
    """Return the typical rows of the first clusters, which have these names, as an HTML table."""
    n_shown = int((found["cluster"].to_numpy() < len(names)).sum())
    rows = [["cluster", *found.column_names[2:]]]
    for cluster, group in groupby(_rows(found[:n_shown], _LONGEST_IN_REPORT), lambda row: row[0]):
        title = markup.swatch(int(cluster), names[int(cluster)])
        rows += [[title if row[1] == "0" else "", *row[2:]] for row in group]
    return markup.table(rows, left=[0, *range(_N_OURS - 1, len(rows[0]))])


def _rows(found: pa.Table, longest: int) -> list[list[str]]:
    columns = [[str(value) for value in column.to_pylist()] for column in found.columns[:3]]
    columns.append([f"{distance:#.6g}" for distance in found["distance"].to_pylist()])
    columns += [[_cell(value, longest) for value in column] for column in found.columns[_N_OURS:]]
    return [list(row) for row in zip(*columns, strict=True)]


def _cell(value: Any, longest: int) -> str:
    """Return an Arrow scalar as one line of at most `longest` characters."""
    try:
        whole = str(value.as_py()) if value.is_valid else ""
    except (OverflowError, ValueError):  # a date beyond Python's years, or text that is not UTF-8
        whole = "?"
    line = " ".join(whole.split())
    return line if len(line) <= longest else line[: longest - 1] + "\N{HORIZONTAL ELLIPSIS}"
