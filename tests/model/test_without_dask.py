"""A model is loaded, and labels rows that are at hand, without Dask or the engine."""

import subprocess
import sys

import numpy as np
import pytest

import dkmeans
from tests.samples import mixture

CODE = """
import sys
import numpy as np
from dkmeans.model.file import load_model
from dkmeans.model.labeller import ArrayLabeller

model = load_model("model.npz")
np.save("labels.npy", ArrayLabeller(model.preparation, model.labeller).labels(np.load("rows.npy")))
print(sorted({"dask", "distributed", "sklearn", "dkmeans.engine", "dkmeans.passes"} & set(sys.modules)))
"""


@pytest.mark.parametrize("kind", [dkmeans.KMeans, dkmeans.DivisiveClustering])
def test_labels_need_no_dask(kind, tmp_path):
    x = mixture(200, 3, 4)
    x[5, 1] = np.nan
    (model := kind(4, scale="zscore", missing="skip").fit(x)).save(tmp_path / "model.npz")
    np.save(tmp_path / "rows.npy", x)
    assert subprocess.check_output([sys.executable, "-c", CODE], cwd=tmp_path, text=True).strip() == "[]"
    np.testing.assert_array_equal(np.load(tmp_path / "labels.npy"), model.labels_)
