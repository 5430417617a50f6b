"""`dkmeans update`, and a saved model as the start of `dkmeans fit`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dkmeans
from tests.samples import bits


@pytest.fixture
def model(run, frame):
    (frame[["c", "b", "a"]] + 0.5).assign(w=np.arange(300) % 3, day=7).to_parquet("new.parquet")
    fitted = dkmeans.MiniBatchKMeans(3, scale="zscore").fit(frame)
    fitted.save("model.npz")
    return fitted


def test_an_update_is_partial_fit(run, model):
    before = Path("model.npz").read_bytes()
    flags = "--forget 0.25 --add 2 --weights w --labels out.parquet --keep day --json"
    printed = json.loads(run(f"update model.npz new.parquet --model next.json {flags}").stdout)
    model.partial_fit("new.parquet", sample_weight="w", forget=0.25, add=2)
    assert bits(dkmeans.load("next.json")) == bits(model)
    assert (printed["fingerprint"], printed["n_rows"]) == (model.fingerprint_, model.counts_.sum())
    np.testing.assert_array_equal(pd.read_parquet("out.parquet").label, model.labels_)
    assert Path("model.npz").read_bytes() == before


def test_a_model_is_replaced_only_when_asked(run, model):
    line = "update model.npz new.parquet --model model.npz --max-iter 1"
    assert "--overwrite" in run(line, 2).stderr
    assert "update 1, 1 Lloyd iteration" in run(f"{line} --overwrite").stdout
    assert bits(dkmeans.load("model.npz")) == bits(model.set_params(max_iter=1).partial_fit("new.parquet"))


def test_a_failed_update_leaves_the_file_as_it_was(run, model, frame, monkeypatch):
    frame.drop(columns="b").to_parquet("narrow.parquet")
    dkmeans.DivisiveClustering(2).fit(frame).save("tree.json")
    before, ending = Path("model.npz").read_bytes(), "--model model.npz --overwrite"
    assert "'b'" in run(f"update model.npz narrow.parquet {ending}", 2).stderr
    assert "--forget must be a share" in run(f"update model.npz new.parquet --forget 2 {ending}", 2).stderr
    assert "--init MODEL" in run(f"update tree.json new.parquet {ending}", 2).stderr
    assert "is the input" in run("update model.npz new.parquet --model new.parquet --overwrite", 2).stderr

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("dkmeans.estimators.predictor.Predictor.write", interrupt)
    assert "Nothing was written" in run(f"update model.npz new.parquet --labels l.csv {ending}", 130).stderr
    assert Path("model.npz").read_bytes() == before


@pytest.mark.parametrize("name", ["model.npz", "model.json"])
def test_a_fit_starts_from_a_saved_model_and_takes_its_k(run, model, name):
    model.save(name)
    line = f"fit new.parquet --exclude day --weights w --init {name}"
    run(f"{line} --model next.npz")
    data = dkmeans.open_dataset("new.parquet", exclude="day")
    assert bits(dkmeans.load("next.npz")) == bits(dkmeans.KMeans(3, init=model).fit(data, sample_weight="w"))
    assert "-k must be 3, not 8" in run(f"{line} -k 8", 2).stderr


@pytest.mark.parametrize(
    "line", ["update nine.npz rows.parquet --add 1", "fit rows.parquet --init ten.npz"], ids=["update", "fit"]
)
def test_the_nearest_centres_may_be_as_many_as_the_new_model_has(run, frame, line):
    for name, k in ("nine.npz", 9), ("ten.npz", 10):
        dkmeans.KMeans(k, init="first").fit(frame).save(name)
    line += " --model next.npz --labels out.npy --n-nearest"
    assert "number of clusters, 10, not 11" in run(f"{line} 11", 2).stderr
    run(f"{line} 10")
    np.testing.assert_array_equal(np.load("out.npy"), dkmeans.load("next.npz").nearest_centers(frame, 10)[0])
