"""What `make demo` runs."""

import runpy
import sys
from pathlib import Path

import numpy as np
import zarr
from PIL import Image
from sklearn.datasets import load_sample_image

import dkmeans

SCRIPT = Path(__file__).parents[1] / "examples" / "photograph.py"


def test_the_demo_recolours_the_photograph_and_can_run_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "xarray", None)  # the demo installs neither
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = []
    for _ in range(2):
        runpy.run_path(str(SCRIPT), run_name="__main__")
        printed.append(capsys.readouterr().out)

    folder, photograph = Path("demo-output"), load_sample_image("china.jpg")
    model = dkmeans.load(folder / "model.json")
    assert all(model.fingerprint_ in text and str(folder / "recoloured.png") in text for text in printed)
    labels = zarr.open_group(folder / "labels.zarr", mode="r")["label"][...]
    np.testing.assert_array_equal(labels.ravel(), model.predict(photograph.reshape(-1, 3)))
    with Image.open(folder / "recoloured.png") as picture:
        assert len(picture.getcolors()) == 16
        assert np.abs(np.asarray(picture, float) - photograph).mean() < 10
