"""HTML for notebooks and the report. Any `str` is escaped; only `Markup` passes as it is.

Styles are inline, as notebooks drop style sheets, and set no text colour, so that dark themes work.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from markupsafe import Markup

from dkmeans.errors import printable
from dkmeans.explain.colors import color


def joined(texts: Iterable[str]) -> Markup:
    """Join pieces of HTML, and escape those that are plain text."""
    return Markup().join(text if isinstance(text, Markup) else printable(text) for text in texts)


def tag(name: str, *content: str, style: str = "") -> Markup:
    """Make an element. Its content is escaped, but `name` and `style` are not."""
    attribute = f' style="{style}"' if style else ""
    return Markup(f"<{name}{attribute}>{joined(content)}</{name}>")


def panel(title: str, *content: str) -> Markup:
    """Make one titled display for a notebook.

    Its classes keep MathJax from taking a name such as `$x$` for a formula.
    """
    frame = Markup('<div class="tex2jax_ignore mathjax_ignore">{}{}</div>')
    return frame.format(tag("p", tag("b", title)), joined(content))


def table(rows: Sequence[Sequence[str]], left: Collection[int] = (0,), marked: int | None = None) -> Markup:
    """Make a table whose first row is the heading.

    Columns in `left` are aligned left, and row `marked` stands out.
    """

    def line(at: int) -> Markup:
        cells = (
            tag("td" if at else "th", cell, style="text-align:left" if j in left else "")
            for j, cell in enumerate(rows[at])
        )
        return tag("tr", *cells, style="font-weight:bold;background:#f28e2b33" if at == marked else "")

    body = tag("thead", line(0)), tag("tbody", *map(line, range(1, len(rows))))
    return tag(
        "div",
        tag("table", *body, style="text-align:right;white-space:nowrap"),
        style="overflow-x:auto;margin:.5em 0",
    )


def pairs(facts: Iterable[tuple[str, str]]) -> Markup:
    """Make a table of names and their values."""
    left = "text-align:left"
    return tag("table", *(tag("tr", tag("th", k, style=left), tag("td", v, style=left)) for k, v in facts))


def swatch(cluster: int, name: str = "") -> Markup:
    """Show a cluster's number after a square of its colour, and then any name."""
    square = tag("span", "\N{BLACK SQUARE}", style=f"color:{color(cluster)}")
    return joined([square, f" {cluster}", name and f": {name}"])


def bar(fraction: float, cluster: int) -> Markup:
    """Make a bar in a cluster's colour, of this fraction of the full length."""
    size = f"width:{5 * fraction:.2f}em;height:.7em"
    return tag("span", style=f"display:inline-block;{size};background:{color(cluster)}")
