"""Plain-text tables for the terminal."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from rich.cells import cell_len

from dkmeans.errors import printable


def table(rows: Sequence[Sequence[str]], n_left: int = 0, also_left: Collection[int] = ()) -> str:
    """Lay out rows of text in aligned columns.

    The first `n_left` columns and those in `also_left` are aligned left, and the others right. Rich's own
    tables take minutes for the rows of many clusters.
    """
    columns = []
    for at, column in enumerate(zip(*rows, strict=True)):
        cells = [(cell, cell_len(cell)) for cell in map(printable, column)]
        width, is_left = max(size for _, size in cells), at < n_left or at in also_left
        align = str.ljust if is_left else str.rjust
        columns.append([align(cell, len(cell) + width - size) for cell, size in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
