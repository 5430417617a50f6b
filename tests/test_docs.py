"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from tests.forks import run_script

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUN_COMMANDS = """
from dkmeans.cli import main
for words in {}:
    try:
        main(words)
    except SystemExit as end:
        assert not end.code, words
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def path_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or blocks(page, "console")], ids=path_of
)
def test_examples_run(page, tmp_path):
    """A page's `python` blocks run in order, and then the dkmeans commands of its `console` blocks."""
    commands = re.findall(r"^\$ dkmeans (.*)", "".join(blocks(page, "console")), re.M)
    script = [*blocks(page, "python"), RUN_COMMANDS.format(list(map(shlex.split, commands)))]
    run_script("\n".join(script), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!\w+://|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [path for path in map(path_of, PAGES[1:]) if f"({path})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_a_page_that_says_sse_spells_it_out(page):
    text = " ".join(page.read_text("utf-8").split())
    assert "SSE" not in text or "sum of squared errors" in text


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_the_modules_that_a_page_names_exist(page):
    """A module may be named by the end of its path."""
    folders = "benchmarks", "deploy", "dkmeans", "docs", "examples", "tests"
    modules = [f"/{path_of(path)}" for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page.read_text("utf-8"))
    assert [name for name in named if not any(module.endswith(f"/{name}") for module in modules)] == []
