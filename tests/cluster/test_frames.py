"""Dask frames that real workers shuffle."""

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dkmeans
from tests.forks import forked_client
from tests.io.shuffled import LEFT, assert_paired, frame_of


@pytest.fixture(scope="module")
def client():
    with forked_client() as client:
        yield client


@pytest.fixture(scope="module")
def expected():
    return dkmeans.KMeans(2, max_iter=1).fit(LEFT[["a", "w"]], sample_weight="w")


@pytest.mark.parametrize(
    ("method", "step"),
    [("p2p", "merge"), ("p2p", "index with ties"), ("p2p", "persisted merge"), ("tasks", "merge")],
)
def test_weights_stay_with_their_rows(client, expected, method, step):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = frame_of(step)
        found = dkmeans.KMeans(2, max_iter=1).fit(frame[["a"]], sample_weight=frame["w"])
    assert found.fingerprint_ == expected.fingerprint_


def test_an_array_of_weights_needs_the_shuffle_of_its_rows(client):
    frame = frame_of("merge")
    array = frame[["a", "w"]].to_dask_array(lengths=True)
    assert_paired(array[:, :1], array[:, 1])
    with pytest.raises(dkmeans.InputError, match="by position"):
        assert_paired(frame[["a"]], frame["w"].values)


def test_kept_columns_stay_with_their_labels(client, expected, tmp_path):
    expected.write_labels(frame_of("merge"), tmp_path / "labels.parquet", keep=["id"])
    labels = pd.read_parquet(tmp_path / "labels.parquet").set_index("id")["label"]
    np.testing.assert_array_equal(labels[LEFT["id"]], expected.labels_)


def test_a_task_can_fit_a_shuffled_frame(client, expected):
    def fit(step):
        frame = frame_of(step)
        return dkmeans.KMeans(2, max_iter=1).fit(frame[["a"]], sample_weight=frame["w"]).fingerprint_

    assert client.gather(client.map(fit, ["merge", "unique index"])) == [expected.fingerprint_] * 2


def test_a_worker_runs_a_polars_query(client, expected):
    query = pl.from_pandas(LEFT).lazy().select("a", "w")
    assert dkmeans.KMeans(2, max_iter=1).fit(query, sample_weight="w").fingerprint_ == expected.fingerprint_


def test_workers_filter_files_and_frames(client, tmp_path):
    LEFT.to_parquet(tmp_path / "rows.parquet", row_group_size=len(LEFT) // 5)
    ids = LEFT["id"][len(LEFT) // 2 :: 3]
    rows = LEFT[LEFT["id"].isin(ids)]
    expected = dkmeans.KMeans(2, max_iter=1).fit(rows[["a", "w"]], sample_weight="w")
    for data in (tmp_path / "rows.parquet", frame_of("merge")):
        dataset = dkmeans.open_dataset(data, columns="a", filters=[("id", "in", ids)])
        found = dkmeans.KMeans(2, max_iter=1).fit(dataset, sample_weight="w")
        assert found.fingerprint_ == expected.fingerprint_
        found.write_labels(dataset, tmp_path / "labels.parquet", keep=["id"], overwrite=True)
        labels = pd.read_parquet(tmp_path / "labels.parquet").set_index("id")["label"]
        assert labels.to_dict() == dict(zip(rows["id"], expected.labels_, strict=True))
