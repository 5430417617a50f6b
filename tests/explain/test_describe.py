"""`describe`, against pandas and NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from dkmeans import DivisiveClustering, InputError, KMeans, Prepare
from tests.explain.customers import PREPARE, customers


@pytest.fixture(scope="module")
def frame():
    return customers(3000)


@pytest.fixture(scope="module")
def model(frame):
    return KMeans(3, prepare=PREPARE).fit(frame)


def test_it_has_the_sizes_medians_and_commonest_levels_of_the_rows_as_stored(frame, model):
    found, groups = model.describe(frame), frame.groupby(model.labels_)
    assert list(found) == ["name", "rows", "share", "distance", "spend", "visits", "joined", "plan"]
    assert (found.index.name, tuple(found["name"])) == ("cluster", model.names_)
    assert found["rows"].tolist() == groups.size().tolist()
    assert found["share"].tolist() == (groups.size() / len(frame)).tolist()
    for column in ("spend", "visits", "joined"):
        assert found[column].tolist() == groups[column].median().tolist()
    assert found["plan"].tolist() == groups["plan"].agg(lambda each: each.mode()[0]).tolist()
    squares = pd.Series(model.transform(frame).min(axis=1) ** 2).groupby(model.labels_).mean()
    np.testing.assert_allclose(found["distance"], np.sqrt(squares), rtol=1e-12)


def test_order_format_and_memory_change_no_bit(frame, model, tmp_path):
    frame.sample(frac=1, random_state=0).to_parquet(tmp_path / "t.parquet", row_group_size=500)
    tight = KMeans(3, prepare=PREPARE, memory_limit="2MB").fit(frame)
    pd.testing.assert_frame_equal(
        tight.describe(tmp_path / "t.parquet"), model.describe(frame), check_exact=True
    )


def test_a_weight_counts_as_so_many_rows(frame, model):
    weights = np.arange(len(frame)) % 5
    copies = model.describe(frame.loc[frame.index.repeat(weights)]).drop(columns="rows")
    found = model.describe(frame.assign(w=weights), sample_weight="w")
    pd.testing.assert_frame_equal(found.drop(columns="rows"), copies, rtol=1e-13)
    pd.testing.assert_frame_equal(model.describe(frame, sample_weight=weights), found)
    assert found["rows"].sum() == np.count_nonzero(weights)
    for wrong in (weights - 1, weights * 0, np.where(weights, weights, np.nan)):
        with pytest.raises(InputError, match="weight"):
            model.describe(frame, sample_weight=wrong)


def test_rows_that_cannot_be_described_are_refused():
    model = KMeans(2).fit([[0.0], [1.0]])
    for rows, message in (
        (np.empty((0, 1)), "no rows"),
        ([[np.nan]], "missing value"),
        ([[1, 2]], "features"),
    ):
        with pytest.raises(InputError, match=message):
            model.describe(rows)


def test_new_rows_show_unseen_levels_gaps_and_empty_clusters(frame, model):
    cluster = model.labels_[0]
    found = model.describe(frame[model.labels_ == cluster][:50].assign(plan="gold", visits=np.nan))
    assert found.loc[cluster, ["rows", "share", "plan"]].tolist() == [50, 1, "gold"]
    assert found["visits"].isna().all()
    empty = found.drop(index=cluster)
    assert (empty[["rows", "share"]] == 0).all(axis=None)
    assert empty.loc[:, "distance":].isna().all(axis=None)


def test_skipped_rows_are_left_out_and_a_column_named_like_ours_is_renamed():
    table = pd.DataFrame({"distance": [1, 2, 4, 100, 3], "rows": [0, 0, 0, 9, np.nan]})
    found = DivisiveClustering(2, missing="skip").fit(table).describe(table)
    assert found[["rows", "input_distance", "input_rows"]].to_numpy().tolist() == [[3, 2, 0], [1, 100, 9]]


def test_a_model_of_categories_alone():
    table = pd.DataFrame({"size": [1, 1, 2, 2, None, None]})
    model = KMeans(3, prepare=Prepare(categories=["size"])).fit(table)
    assert model.describe(table)["size"].fillna("none")[model.labels_[::2]].tolist() == ["1", "2", "none"]


def test_sparse_rows_are_described_as_dense_ones():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 40)) * (rng.random((300, 40)) < 0.1)
    rows[np.arange(300), np.arange(300) % 3] += 20
    rows[:, 30] = np.where(np.arange(300) % 6 < 3, -rng.random(300), 0)  # in just half of each cluster
    model = KMeans(3).fit(rows)
    found = model.describe(sparse.csr_array(rows))
    pd.testing.assert_frame_equal(found, model.describe(rows), check_exact=True)
    np.testing.assert_array_equal(found.iloc[:, 4:], pd.DataFrame(rows).groupby(model.labels_).median())
