"""Markdown tables, and their places in the docs."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

from benchmarks.harness import ROOT

DOCS = ROOT / "docs"


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return (
        f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s" if value >= 0.1 else f"{1e3 * value:.3g} ms"
    )


def megabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e6:,.0f} MB"


def comparison(name: str, first: float, second: float, form: Callable[[float], str] = seconds) -> list[str]:
    """A row of a table: two figures and their ratio."""
    return [name, f"{form(first)} / {form(second)}", f"**{first / second:.2f}x**"]


def write_section(name: str, text: str) -> None:
    """Replace what stands between `<!-- benchmark: name -->` and `<!-- end -->`."""
    pattern = re.compile(rf"(<!-- benchmark: {name} -->\n).*?(<!-- end -->)", re.S)
    (page,) = (page for page in DOCS.rglob("*.md") if pattern.search(page.read_text("utf-8")))
    page.write_text(
        pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8")), "utf-8"
    )
