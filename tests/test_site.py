"""The manual builds to a site that has every public name, and that needs no internet."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dkmeans

ROOT = Path(__file__).parent.parent
PUBLIC = [
    *(f"dkmeans.{name}" for name in dkmeans.__all__),
    *(f"dkmeans.plot.{name}" for name in dkmeans.plot.__all__),
    *(f"dkmeans.KMeans.{name}" for name in ("fit", "predict", "save", "write_labels")),  # inherited
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A strict build fails on a broken link or anchor, and on a page that the navigation lacks."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_api_page_has_every_public_name(site):
    page = (site / "reference" / "api" / "index.html").read_text("utf-8")
    headings = re.findall(r'<h\d id="([^"]+)"', page)
    assert [name for name in PUBLIC if name not in headings] == []


def test_the_search_index_has_every_public_name(site):
    index = json.loads((site / "search" / "search_index.json").read_text("utf-8"))
    places = {entry["location"] for entry in index["docs"]}
    assert [name for name in PUBLIC if f"reference/api/#{name}" not in places] == []


def test_nothing_is_loaded_from_another_host(site):
    remote = re.compile(r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import )["']?(?:https?:)?//[^"')\s]+""")
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert files
    assert [found for file in files for found in remote.findall(file.read_text("utf-8"))] == []
