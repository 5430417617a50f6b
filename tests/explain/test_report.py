"""The page that `dkmeans fit --report` writes."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from sklearn.datasets import make_blobs

import dkmeans
from tests.explain.customers import HOSTILE, PREPARE, PRO, customers

NAMES = ["<b>x</b>", r"$\nothing{$", "<script>document.title=1</script>", "=1+1 & $title", "深度"]
TEXT = "</td><script>document.title=2</script> <img alt=x> $typical"
ALWAYS = ["Convergence", "Split 0", "Divisive tree", "Centres"]


def blobs(n_rows, n_columns):
    return make_blobs(n_rows, n_columns, centers=4, random_state=0)[0]


def page_of(data, k, weights=None, **arguments):
    with tempfile.TemporaryDirectory() as folder:
        path, model = Path(folder, "r.html"), dkmeans.KMeans(k, **arguments).fit(data, sample_weight=weights)
        model.report(data, path)
        return path.read_text("utf-8")


def picture_texts(page):
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    trees = [ElementTree.fromstring(base64.b64decode(picture)) for picture in pictures]
    return [[text.text or "" for text in tree.findall(".//{*}text")] for tree in trees]


def masked_grid():
    cube = blobs(600, 3).reshape(20, 30, 3)
    cube[:4] = np.nan
    return dkmeans.open_dataset(cube, feature_dim=-1)


CASES = {
    "one column": (blobs(200, 1), 3, {}, ["Clusters", *ALWAYS]),
    "one cluster": (blobs(200, 3), 1, {}, ["Clusters on", "Convergence"]),
    "one row": (np.ones((1, 3)), 1, {"scale": "zscore"}, ["Clusters on", "Convergence"]),
    "a hundred clusters": (blobs(4000, 2), 100, {}, ["Clusters", "99 cuts", *ALWAYS]),
    "every row a cluster": (blobs(300, 3), 300, {}, ["Clusters on", *ALWAYS]),
    "768 columns": (blobs(400, 768), 4, {"init": "var-part"}, ["Clusters on", *ALWAYS]),
    "no tree": (blobs(200, 3), 2, {"init": np.eye(2, 3), "max_iter": 0}, ["Clusters on", "Centres"]),
    "weights": (blobs(200, 3), 3, {"weights": np.arange(200) % 3 / 7}, ["Clusters on", *ALWAYS]),
    "cosine": (blobs(200, 2), 3, {"metric": "cosine"}, ["Clusters", "2 cuts", *ALWAYS]),
    "constant and far": (blobs(200, 2) * [1, 0] + 1e12, 3, {}, ["Clusters", "2 cuts", *ALWAYS]),
    "masked grid": (masked_grid(), 3, {"missing": "skip"}, ["Clusters on", "Labels", *ALWAYS]),
}


@pytest.mark.parametrize(("data", "k", "arguments", "titles"), CASES.values(), ids=CASES)
def test_any_fit_gets_the_pictures_that_apply_to_it(data, k, arguments, titles):
    page = page_of(data, k, **arguments)
    pictures = picture_texts(page)
    assert len(pictures) == len(titles)
    assert [t for t in titles if not any(text.startswith(t) for one in pictures for text in one)] == []
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'src="[^"]*"', "", page))
    assert len(page) < 1_500_000


def test_the_page_is_the_same_for_the_same_rows_in_any_order():
    rows = blobs(4000, 3)
    assert page_of(rows, 2) == page_of(rows[::-1], 2)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The page's path and the fit's JSON. Each of three groups of rows is high in a column of its own."""
    folder = tmp_path_factory.mktemp("report")
    rows = np.random.default_rng(0).normal(size=(900, 5)) + 20 * np.eye(5)[np.arange(900) % 3]
    texts = [f"{TEXT} {row}" + " and so on" * (row % 3 * 9) + "x" * 300 * (row % 2) for row in range(900)]
    pd.DataFrame(rows, columns=NAMES).assign(**{"<i>text</i>": texts}).to_parquet(folder / "a&b.parquet")
    command = [
        sys.executable,
        "-m",
        "dkmeans",
        "fit",
        "a&b.parquet",
        "-k",
        "3",
        "--json",
        "--report",
        "r.html",
        *("--keep", "<i>text</i>", "--clusters", "clusters"),
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return folder / "r.html", json.loads(done.stdout)


def test_the_page_refers_to_nothing_outside_itself(report):
    page = report[0].read_text("utf-8")
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert not re.search(r"<script|url\(|@import", page)


def test_column_names_stay_text_in_the_pictures(report):
    profiles = picture_texts(report[0].read_text("utf-8"))[0]
    assert {name for name in NAMES if len(name) < 28} <= set(profiles)


@pytest.fixture(scope="module")
def browser(report, tmp_path_factory):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["headless", "no-first-run", f"user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += [
        f"disable-{what}" for what in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.get(report[0].as_uri())
        yield chrome


def shown(browser, selector):
    return [one.get_property("textContent") for one in browser.find_elements(By.CSS_SELECTOR, selector)]


def test_a_browser_shows_the_fit_with_names_as_text(browser, report):
    fit = report[1]
    assert browser.title == "3 clusters in a&b.parquet"
    assert fit["fingerprint"] in shown(browser, "#result td")
    assert "otsu-pca-part" in shown(browser, "#settings td")
    assert shown(browser, "#clusters th")[4:] == NAMES
    assert shown(browser, "#clusters td:nth-child(2)") == [str(count) for count in fit["counts"]]
    highest = [f"high {NAMES[np.argmax(center)]}" for center in fit["centers"]]
    assert shown(browser, "#traits li:first-child b") == highest
    titles = [f"\N{BLACK SQUARE} {cluster}: {name}" for cluster, name in enumerate(fit["names"])]
    assert shown(browser, "#traits h3") == shown(browser, "#medians th")[1:4] == titles
    assert [name[: len(start)] for name, start in zip(fit["names"], highest, strict=True)] == highest
    assert shown(browser, "#medians td:first-child") == ["rows", "share", *NAMES]
    assert shown(browser, "#preparation td") == ["<i>text</i>"]


def test_a_browser_shows_the_typical_rows_as_text(browser, report):
    files = [report[0].parent / "clusters" / f"cluster={cluster}" for cluster in range(3)]
    rows = [row for file in files for row in pd.read_parquet(file)["row"][:5]]
    assert shown(browser, "#typical th") == ["cluster", "row", "distance", "<i>text</i>"]
    assert shown(browser, "#typical td:nth-child(2)") == list(map(str, rows))
    for row, text in zip(rows, shown(browser, "#typical td:nth-child(4)"), strict=True):
        assert text.startswith(f"{TEXT} {row}")
        assert len(text) <= 240


def test_a_browser_draws_every_picture_without_complaint(browser):
    widths = [image.get_property("naturalWidth") for image in browser.find_elements(By.TAG_NAME, "img")]
    assert len(widths) == 5
    assert min(widths) > 300
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("width", [500, 1400])
def test_the_page_fits_the_window(browser, width):
    browser.set_window_size(width, 900)
    root = browser.find_element(By.TAG_NAME, "html")
    assert root.get_property("scrollWidth") <= root.get_property("clientWidth")


def text_of(page, section):
    content = re.search(rf'(?s)<section id="{section}">(.*?)</section>', page)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", content)).split())


def test_a_prepared_model_is_reported_in_the_datas_units_and_words(tmp_path):
    frame, path = customers(), tmp_path / "r.html"
    model = dkmeans.KMeans(2, prepare=PREPARE).fit(frame)
    model.names_ = {0: HOSTILE}
    model.report(frame, path, keep="*")
    page, rich = path.read_text("utf-8"), frame[frame["spend"] > 100]
    cards, spend = text_of(page, "traits"), (rich["spend"].median(), frame["spend"].median())
    assert "high spend typically {:.4g}, against {:.4g} overall".format(*spend) in cards
    assert f"plan is {PRO} in 100%, against 25% overall" in cards
    assert f"{rich['joined'].median():%Y-%m-%d}" in text_of(page, "medians")
    assert all(HOSTILE in text_of(page, part) for part in ("traits", "medians", "typical", "clusters"))
    assert any(f"0: {HOSTILE}" in text for one in picture_texts(page) for text in one)
    assert "left out id dates joined: counted in days logarithms spend:" in text_of(page, "preparation")
    assert "distance id spend visits plan joined" in text_of(page, "typical")
    assert "<script" not in page
    with pytest.raises(dkmeans.InputError, match="overwrite"):
        model.report(frame, path)
    frame.to_parquet(source := tmp_path / "in.parquet")
    with pytest.raises(dkmeans.InputError, match="input"):
        model.report(source, source, overwrite=True)


def test_the_report_says_what_auto_did_and_why():
    steps = text_of(page_of(customers(), 2, prepare="auto"), "preparation")
    assert re.search(r'prepare="auto" chose them. left out id \(\w.*categories plan \(', steps)
