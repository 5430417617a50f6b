"""A few rows get the labels of many, and in a fresh process they need neither Dask nor a kernel."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dask.utils import parse_bytes

import dkmeans
from dkmeans.estimators.predictor import FEW_ROWS
from dkmeans.io.resources import checked_memory_limit
from tests.released import cases
from tests.samples import mixture

SERVICE = """
import pickle, sys, warnings
from pathlib import Path
import dkmeans
from dkmeans.kernels.code_files import CodeFiles

warnings.filterwarnings("ignore", "Trying to unpickle")
asked = []
CodeFiles.load = lambda files, key: asked.append(files._stem)
for path, rows, expected in pickle.loads(Path("requests").read_bytes()):
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else dkmeans.load(path)
    assert model.predict(rows).tolist() == expected, path
    assert model.nearest_centers(rows, 2)[0][:, 0].tolist() == expected, path
    print(path.name, asked, {"dask", "distributed"} & set(sys.modules))
"""


def many(rows):
    """Return a data set with these rows first, and too many for NumPy."""
    numbers = np.arange(2 * FEW_ROWS) % rows.shape[0]
    return rows.iloc[numbers] if isinstance(rows, pd.DataFrame) else rows[numbers]


def prepared_request(path):
    """Save a model that takes every step of a preparation, and return some rows and their labels."""
    frame = cases.FRAME.assign(
        salt=cases.GAPS[:, 1], site=["a", "b", None] * 100, day=pd.date_range("2024-01-01", periods=300)
    )
    steps = {"log": ["heat"], "clip": 0.05, "fill": "median", "categories": ["site"], "dates": ["day"]}
    model = dkmeans.KMeans(6, prepare=dkmeans.Prepare(**steps, scale="zscore"), init="first").fit(frame)
    model.save(path)
    return path, frame[:100], model.labels_[:100].tolist()


def test_a_fresh_process_imports_no_dask_and_asks_for_no_kernel(tmp_path):
    requests, known, released = [prepared_request(tmp_path / "prepared.npz")], {}, Path(cases.__file__).parent
    for path in sorted(released.glob("*/models/*")):
        if path.stem in cases.ESTIMATORS.keys() - {"grid"} and path.suffix != ".joblib":
            rows = cases.ESTIMATORS[path.stem][1][:100]
            if path.stem not in known:
                known[path.stem] = dkmeans.load(path).predict(many(rows))[:100].tolist()
            labels = known[path.stem]
            requests.append((path, rows, labels))
            if isinstance(rows, pd.DataFrame):
                requests.append((path, rows.iloc[:, ::-1].assign(site="a"), labels))
            elif isinstance(rows, np.ndarray):
                requests += [(path, rows[:1].tolist(), labels[:1]), (path, rows[:0], [])]
    (tmp_path / "requests").write_bytes(pickle.dumps(requests))
    lines = subprocess.check_output([sys.executable, "-c", SERVICE], cwd=tmp_path, text=True).splitlines()
    assert len(lines) > 100
    assert lines == [f"{path.name} [] set()" for path, _, _ in requests]


@pytest.mark.parametrize(
    ("settings", "value", "message"),
    [
        ({}, np.nan, "column 1 has a missing"),
        ({}, 1e300, "as large as"),
        ({"metric": "cosine"}, 0, "all zeros"),
    ],
)
def test_a_bad_row_gets_the_same_error_among_few_and_many(settings, value, message):
    model, rows, errors = dkmeans.KMeans(3, **settings).fit(mixture(50, 2, 3)), np.ones((9, 2)), []
    rows[4] = 0, value
    for data in rows, many(rows):
        with pytest.raises(dkmeans.InputError, match=message) as caught:
            model.predict(data)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_a_few_rows_end_a_pass_of_progress():
    model, events = dkmeans.KMeans(3).fit(x := mixture(50, 2, 3)), []
    model.set_params(progress=events.append).predict(x)
    assert [(event.phase, event.fraction) for event in events] == [("labels", 1.0)]


@pytest.mark.parametrize("text", ["100", "1e6", "5.4 kB", "4GB", "2 gib", "3M", "1Ki", "1e3 kB", "7B", "2PB"])
def test_a_size_means_what_it_does_in_dask(text):
    assert checked_memory_limit(text) == parse_bytes(text)
