"""Plain-text tables for the terminal."""

from __future__ import annotations

import io
from collections.abc import Sequence

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from dkmeans.errors import printable


def table(rows: Sequence[Sequence[str]], n_left: int = 0) -> str:
    """The first `n_left` columns are aligned left, and the others right."""
    columns = (Column(justify="left" if at < n_left else "right") for at in range(len(rows[0])))
    grid = Table(*columns, box=None, show_header=False, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    Console(file=(text := io.StringIO()), width=1 << 20, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(map(str.rstrip, text.getvalue().splitlines()))
