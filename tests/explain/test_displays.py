"""What notebooks and terminals show: rich displays and progress bars."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from xml.etree import ElementTree

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import sklearn
from IPython.core.formatters import DisplayFormatter
from sklearn.datasets import make_blobs

import dkmeans
from tests.notebooks import execute

NAMES = ["<b>x</b>", "$y$ & z"]


@pytest.fixture(scope="module")
def frame():
    rows = make_blobs(300, centers=[(0, 0), (20, 0), (20, 12)], random_state=0)[0]
    return pd.DataFrame(rows, columns=NAMES)


def displayed(value):
    """As IPython chooses it. Parsing it as XML also shows that every name was escaped."""
    root = ElementTree.fromstring(DisplayFormatter().format(value)[0]["text/html"])
    assert "mathjax_ignore" in root.get("class")
    return root


def cells(element):
    return [["".join(cell.itertext()) for cell in row] for row in element.iter("tr")]


def test_a_data_set_shows_its_rows_and_columns(frame):
    facts = dict(cells(displayed(dkmeans.open_dataset(frame))))
    assert facts["rows"] == "300"
    assert all(name in facts["features"] for name in NAMES)


@pytest.mark.parametrize("kind", [dkmeans.KMeans, dkmeans.DivisiveClustering])
def test_a_fitted_model_shows_its_fingerprint_sizes_and_centres(frame, kind):
    model = kind(3).fit(frame)
    facts, (heading, *clusters) = map(cells, displayed(model).iter("table"))
    assert dict(facts)["fingerprint"] == model.fingerprint_
    assert heading[4:] == NAMES
    assert [int(row[1]) for row in clusters] == model.counts_.tolist()
    np.testing.assert_allclose(np.array(clusters)[:, 4:].astype(float), model.cluster_centers_, rtol=1e-3)
    assert model._repr_html_() == model._repr_mimebundle_()["text/html"]


def test_scikit_learns_own_displays_remain(frame):
    assert "sk-top-container" in dkmeans.KMeans(3)._repr_html_()
    with sklearn.config_context(display="text"):
        assert DisplayFormatter().format(dkmeans.KMeans(3).fit(frame))[0] == {
            "text/plain": "KMeans(n_clusters=3)"
        }


def test_a_tree_shows_its_rules(frame):
    tree = dkmeans.DivisiveClustering(3, split="otsu-var-part").fit(frame).tree_
    rules = [line.lstrip("| ").split(":")[0] for line in tree.rules().splitlines()]
    rows = cells(displayed(tree))[1:]
    assert [row[0] for row in rows] == rules
    assert [row[1] for row in rows] == ["100", "200", "100", "100"]


def test_displays_of_large_models_stay_small():
    model = dkmeans.KMeans(100, init="var-part", max_iter=1).fit(make_blobs(300, 50, random_state=0)[0])
    assert len(model._repr_html_()) < 15_000
    assert len(model.tree_._repr_html_()) < 15_000
    assert "rules() gives all" in model.tree_._repr_html_()


def test_a_sweep_marks_the_suggested_k(frame):
    root = displayed(dkmeans.sweep(frame, range(1, 6)))
    assert [row[0].text for row in root.iter("tr") if row.get("style")] == ["3"]
    assert "Suggested K: 3" in "".join(root.itertext())


def test_a_study_shows_its_summary_and_folds_the_other_tables(frame):
    study = dkmeans.compare({NAMES[0]: frame}, 3, runs=2, bins=[64])
    root = displayed(study)
    summary = cells(root.find("div"))[2:]
    assert [row[0] for row in summary] == list(study.summary.index)
    assert [float(row[2]) for row in summary] == pytest.approx(study.summary["initial_sse_mean"], abs=1e-3)
    assert len(root.findall("details")) == 3
    assert cells(root.find("details"))[2][0] == NAMES[0]


SLOW_FIT = """
import time, dask.array as da, numpy as np, dkmeans

def slowly(block):
    time.sleep(1.5)
    return block

rows = da.arange(100.0).reshape(50, 2).map_blocks(slowly, meta=np.empty((0, 2)))
"""
FIT = "model = dkmeans.KMeans(2).fit(rows)"


def test_a_notebook_shows_a_bar_in_the_cell_of_a_slow_fit_and_then_clears_it():
    class Client(nbclient.NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if "display_data" in msg["msg_type"]:
                seen.append((cell_index, msg["content"]["data"]["text/html"]))
            return super().process_message(msg, cell, cell_index)

    seen, sources = [], [SLOW_FIT, FIT, FIT, "model = dkmeans.KMeans(2, progress=False).fit(rows)"]
    execute(nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources))), Client)
    assert {index for index, _ in seen} == {1, 2}
    for cell in (1, 2):
        *bars, last = [text for index, text in seen if index == cell]
        assert all(bar.startswith("<progress") for bar in bars)
        assert "survey" in bars[0] or "compiling" in bars[0]
        assert "lloyd" in bars[-1] or "labels" in bars[-1]
        assert last == ""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_a_bar_on_standard_error_and_then_erases_it():
    screen, terminal = os.openpty()
    command, drawn = [sys.executable, "-c", f"{SLOW_FIT}\n{FIT}\nprint('done')"], b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as file, suppress(OSError):  # Linux ends with an error
            while piece := file.read(4096):
                drawn += piece
        assert process.stdout.read() == b"done\n"
    assert re.search(rb"survey.*lloyd", drawn, re.DOTALL)
    show_cursor, erase_line = b"\x1b[?25h", b"\x1b[2K"
    assert show_cursor in drawn
    assert drawn.endswith(erase_line)
