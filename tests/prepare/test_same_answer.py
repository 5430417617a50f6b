"""A prepared fit keeps the promise, and its model prepares rows in the same way wherever it goes."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dkmeans
from dkmeans import InputError, KMeans, open_dataset
from tests.prepare.tables import PREPARE, customers

FRAME = customers()


@pytest.fixture(scope="module")
def model():
    return KMeans(4, prepare=PREPARE).fit(FRAME)


def written(path, write):
    write(path)
    return path


FORMS = {
    "csv": lambda frame, at: written(at / "t.csv", lambda path: frame.to_csv(path, index=False)),
    "parquet": lambda frame, at: written(
        at / "t.parquet", lambda path: frame.to_parquet(path, row_group_size=99)
    ),
    "json": lambda frame, at: written(
        at / "t.jsonl", lambda path: frame.to_json(path, orient="records", lines=True, date_format="iso")
    ),
    "arrow": lambda frame, _: pa.table(frame),
    "other types": lambda frame, _: frame.astype({"plan": "category", "region": float, "joined": str}),
    "dask": lambda frame, _: dd.from_pandas(frame, npartitions=3),
    "persisted": lambda frame, _: open_dataset(frame).persist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_order_format_and_memory_change_nothing(model, form, tmp_path):
    order = np.random.default_rng(0).permutation(len(FRAME))
    data = FORMS[form](FRAME.iloc[order].reset_index(drop=True), tmp_path)
    other = KMeans(4, prepare=PREPARE, memory_limit="1MB").fit(data)
    assert other.fingerprint_ == model.fingerprint_
    assert other.to_frame().equals(model.to_frame())
    np.testing.assert_array_equal(other.labels_, model.labels_[order])
    np.testing.assert_array_equal(model.predict(data), model.labels_[order])


def test_whole_weights_count_as_copies():
    copies, prepare = np.arange(len(FRAME)) % 4, replace(PREPARE, scale="robust")
    weighted = KMeans(4, prepare=prepare).fit(FRAME, sample_weight=copies)
    assert (
        weighted.fingerprint_
        == KMeans(4, prepare=prepare).fit(FRAME.loc[FRAME.index.repeat(copies)]).fingerprint_
    )


@pytest.mark.parametrize("name", ["model.json", "model.npz", "pickle"])
def test_a_saved_model_keeps_its_preparation(model, name, tmp_path):
    model.save(tmp_path / name)
    loaded = pickle.loads(pickle.dumps(model)) if name == "pickle" else dkmeans.load(tmp_path / name)
    assert (loaded.prepare, loaded.prepare_, loaded.fingerprint_) == (PREPARE, PREPARE, model.fingerprint_)
    np.testing.assert_array_equal(loaded.transform(FRAME), model.transform(FRAME))
    tree = pickle.loads(pickle.dumps(loaded.tree_))
    np.testing.assert_array_equal(tree.predict(FRAME), model.tree_.predict(FRAME))


def test_the_stored_sample_opens_and_pins_the_bits(model):
    stored = dkmeans.load(Path(__file__).parents[1] / "model" / "samples" / "prepared-4.json")
    assert KMeans(4, prepare=stored.prepare_, n_bins=8).fit(FRAME).fingerprint_ == stored.fingerprint_
    np.testing.assert_array_equal(np.bincount(stored.predict(FRAME)), stored.counts_)


@pytest.mark.parametrize(("scale", "version"), [("zscore", 1), ("robust", 4)])
def test_only_a_model_that_needs_it_has_the_new_version(scale, version, tmp_path):
    KMeans(2, scale=scale).fit(FRAME[["region"]]).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == version


@pytest.mark.parametrize(
    "change",
    [{"log": [0, 1]}, {"log": [9]}, {"fill": [1.0]}, {"levels": []}, {"more": [1]}, {"factors": None}],
)
def test_damaged_steps_are_refused(model, change):
    state = model.__getstate__()
    state["_model"]["steps"] |= change
    with pytest.raises(InputError, match="is damaged"):
        KMeans().__setstate__(state)


def test_a_checkpoint_resumes_only_the_same_preparation(model, tmp_path):
    def interrupt(event):
        if event.phase == "lloyd" and event.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        KMeans(4, prepare=PREPARE, checkpoint=tmp_path, progress=interrupt).fit(FRAME)
    with pytest.raises(InputError, match="other settings: prepare was"):
        KMeans(4, prepare=replace(PREPARE, clip=0.1), checkpoint=tmp_path).fit(FRAME)
    resumed = KMeans(4, prepare=PREPARE, checkpoint=tmp_path).fit(FRAME)
    assert resumed.fingerprint_ == model.fingerprint_
    assert resumed.n_passes_ < model.n_passes_


def test_outputs_have_the_columns_as_they_are_stored(model, tmp_path):
    model.write_labels(FRAME, tmp_path / "labels.parquet", keep=["plan", "id"])
    expected = FRAME[["plan", "id"]].assign(label=model.labels_)[["label", "plan", "id"]]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "labels.parquet"), expected)
    model.write_clusters(FRAME, tmp_path / "clusters", keep=["id"], features=True)
    found = pd.read_parquet(tmp_path / "clusters").sort_values("row", ignore_index=True)
    pd.testing.assert_frame_equal(found[list(FRAME)], FRAME)
    assert model.nearest_rows(FRAME, 1, keep=["id"]).eval("row == id").all()
