"""The notebooks run, and can be read without running."""

import json
import re
import socket
from contextlib import suppress
from pathlib import Path

import nbformat
import pytest

from tests.notebooks import execute

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
OFFLINE = [path for path in NOTEBOOKS if path.stem != "7-topics"]  # that one downloads a model: make topics


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def n_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", OFFLINE, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_draws_its_stored_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored = n_pictures(notebook)
    with socket.socket() as dashboard:  # of a cluster that the reader has open
        with suppress(OSError):
            dashboard.bind(("127.0.0.1", 8787))
            dashboard.listen()
        execute(notebook, resources={"metadata": {"path": tmp_path}})
    errors = [output.text for output in outputs(notebook) if output.get("name") == "stderr"]
    assert [text for text in errors if "Warning" in text] == []
    assert n_pictures(notebook) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_outputs_are_small_and_name_no_machine(path):
    assert path.stat().st_size < 400_000
    for output in outputs(nbformat.read(path, 4)):
        output.get("data", {}).pop("image/png", None)
        assert output.output_type != "error"
        assert not re.search(
            r"(?<![\w<])/(home|root|tmp|Users|var|work)/|://|\d+(\.\d+){3}", json.dumps(output)
        )
