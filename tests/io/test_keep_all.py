"""keep="*", which stands for all of the input's columns."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy import sparse

import dkmeans

FRAME = pd.DataFrame({"site": ["a", "b", "c", "d"], "depth": [0.0, 1, 5, 40], "salt": [3, 4, 5, 6]})


def kept(data, keep="*"):
    return dkmeans.KMeans(1).fit(data).nearest_rows(data, 9, keep=keep).sort_values("row").iloc[:, 4:]


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "filtered", "persisted"])
def test_a_table_keeps_features_and_other_columns_in_its_own_order(form, tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    FRAME.to_parquet(tmp_path / "t.parquet")
    source = FRAME if form == "frame" else tmp_path / ("t.csv" if form == "csv" else "t.parquet")
    data = dkmeans.open_dataset(
        source, columns="depth", filters=[("salt", ">", 0)] if form == "filtered" else None
    )
    assert kept(data.persist() if form == "persisted" else data).to_dict("list") == FRAME.to_dict("list")


def test_an_embedding_stays_whole_and_a_named_index_is_a_column():
    frame = pd.DataFrame({"v": list(np.eye(3))}, pd.Index(["a", "b", "c"], name="key"))
    found = kept(frame)
    assert list(found) == ["v", "key"]
    np.testing.assert_array_equal(np.stack(found["v"]), np.eye(3))


def test_an_array_keeps_each_column_unless_it_is_sparse():
    rows = np.arange(6.0).reshape(3, 2)
    np.testing.assert_array_equal(kept(rows), rows)
    grid = xr.Dataset({"v": (("t", "band"), rows), "u": ("t", [7.0, 8, 9])})
    np.testing.assert_array_equal(
        kept(dkmeans.open_dataset(grid, variable="v", feature_dim="band")), np.c_[rows, [7, 8, 9]]
    )
    assert list(kept(sparse.csr_array(rows))) == []


def test_names_before_the_star_come_first_and_a_column_of_that_name_is_only_itself():
    data = dkmeans.open_dataset(FRAME, columns="depth")
    assert list(kept(data, ["salt", "*"])) == ["salt", "site", "depth"]
    assert list(kept(pd.DataFrame({"*": [1, 2], "x": [3, 5]}))) == ["*"]


def test_clusters_hold_each_column_once_beside_the_features(tmp_path):
    data = dkmeans.open_dataset(FRAME, exclude="site")
    model = dkmeans.KMeans(2).fit(data)
    model.write_clusters(data, tmp_path / "c", keep="*", features=True)
    assert pq.read_table(tmp_path / "c").column_names == ["row", "distance", *FRAME, "cluster"]
