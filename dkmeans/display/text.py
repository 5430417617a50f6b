"""Plain-text tables for the terminal."""

from __future__ import annotations

from collections.abc import Sequence

from rich.cells import cell_len


def printable(name: str) -> str:
    """A user's text, with control characters spelt out so that a terminal does not obey them."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def table(rows: Sequence[Sequence[str]], n_left: int = 0) -> str:
    """The first `n_left` columns are aligned left, and the others right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def pad(at: int, cell: str) -> str:
        gap = " " * (widths[at] - cell_len(cell))
        return cell + gap if at < n_left else gap + cell

    return "\n".join("  ".join(pad(at, cell) for at, cell in enumerate(row)).rstrip() for row in cells)
