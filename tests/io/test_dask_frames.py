"""Weights stay with their rows, and a fit is right, in whatever order Dask delivers a frame."""

import runpy

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dkmeans
from dkmeans import DkmeansWarning, InputError, open_dataset
from dkmeans.io.graphs import shuffles
from dkmeans.io.tables import dask_plans
from tests.io.shuffled import LEFT, STEPS, assert_paired, frame_of, in_random_order
from tests.io.writing import check


@pytest.fixture(params=["disk", "tasks"])
def method(request):
    with dask.config.set({"dataframe.shuffle.method": request.param}):
        yield request.param


UNSHUFFLED = ["filter", "empty partitions", "repartition", "random order", "broadcast merge"]


@pytest.mark.parametrize("step", [step for step in STEPS if step not in UNSHUFFLED])
def test_a_series_of_the_same_frame_stays_with_its_rows(method, step):
    frame = frame_of(step)
    assert_paired(frame[["a"]], frame["w"])


@pytest.mark.parametrize("step", UNSHUFFLED)
def test_so_it_does_where_the_method_of_shuffling_has_no_say(step):
    frame = frame_of(step)
    assert_paired(frame[["a"]], frame["w"])


@pytest.mark.parametrize("step", ["merge", "index with ties", "empty partitions"])
def test_so_do_weights_that_are_worked_out_from_it(step):
    frame = frame_of(step)
    assert_paired(frame[["a"]], (2 * frame["a"] + frame["w"].min() ** 0).astype("Float64"))
    assert_paired(frame[["a"]], frame["w"] + 0 * frame["w"].cumsum())


def test_weights_stay_when_dask_would_plan_the_two_apart(method, tmp_path):
    dd.from_pandas(LEFT.assign(text="x" * 50), 4).to_parquet(tmp_path)
    frame = STEPS["merge"](dd.read_parquet(tmp_path))
    assert_paired(frame[["a"]], frame["w"])
    assert_paired(frame[frame["a"] > 9][["a"]], frame["w"][frame["w"] > 19])
    assert_paired(frame[["a"]].repartition(npartitions=2), frame["w"].repartition(npartitions=4))


def test_columns_of_one_array_stay_together(method):
    array = frame_of("merge")[["a", "w"]].to_dask_array(lengths=True)
    assert_paired(array[:, :1], array[:, 1])


@pytest.mark.parametrize(
    "step", ["empty partitions", "repartition", "unique index", "sort", "persisted merge"]
)
def test_rows_in_a_fixed_order_take_weights_by_position(step):
    frame = frame_of(step)
    for weights in frame["w"].values, frame["w"].compute():
        assert_paired(frame[["a"]], weights)
    assert open_dataset(frame[["a"]])._source().order_caveat == ""


@pytest.mark.parametrize("step", ["merge", "index with ties", "random order"])
def test_weights_by_position_are_refused_if_the_order_is_not_fixed(method, step):
    frame = frame_of(step)
    for weights in frame["w"].values, frame["w"].compute():
        if method == "tasks" and step != "random order" and dask.is_dask_collection(weights):
            assert_paired(frame[["a"]], weights)
            continue
        with pytest.raises(InputError, match=r"by position.*--weights"):
            assert_paired(frame[["a"]], weights)
    assert dkmeans.KMeans(1).fit(frame[["a"]], sample_weight=2).weights_ == [2 * len(LEFT)]


def test_weights_that_were_shuffled_on_their_own_are_refused():
    for rows in LEFT[["a"]], dd.from_pandas(LEFT[["a"]], 6):
        with pytest.raises(InputError, match="by position: Dask has shuffled"):
            dkmeans.KMeans(1).fit(rows, sample_weight=frame_of("merge")["w"])
    assert_paired(LEFT[["a"]], frame_of("sort")["w"])


def test_weights_by_position_come_with_the_caveat_of_a_folder(tmp_path):
    LEFT[["a", "key"]].to_parquet(tmp_path, partition_cols=["key"])
    with pytest.warns(DkmeansWarning, match="matching sample_weight .* by position.*--weights"):
        open_dataset(tmp_path, columns="a")._source(weights=LEFT["w"])


def test_a_series_of_another_length_is_refused():
    frame = dd.from_pandas(LEFT, 6)
    with pytest.raises(InputError, match="one weight for each row"):
        dkmeans.KMeans(1).fit(frame[frame["a"] > 9][["a"]], sample_weight=frame["w"])


@pytest.mark.parametrize("step", ["merge", "shuffle", "index with ties"])
def test_labels_after_a_shuffle_come_with_a_caveat(method, step):
    frame = frame_of(step)[["a"]]
    for rows in frame, frame.values:
        assert "differently each time" in open_dataset(rows)._source().order_caveat


@pytest.mark.parametrize("step", ["unique index", "sort"])
def test_an_array_of_a_sorted_frame_takes_weights_with_a_caveat(step):
    frame = frame_of(step)
    for weights in frame["w"].values, frame["w"].compute():
        with pytest.warns(DkmeansWarning, match="by position, although a lazy sort"):
            assert_paired(frame[["a"]].values, weights)
    merged = STEPS["merge"](frame)
    with pytest.raises(InputError, match="by position: Dask has shuffled"):
        assert_paired(merged[["a"]].values, merged["w"].values)


def test_shuffles_of_unknown_names_give_a_caveat_and_move_no_weight(monkeypatch):
    monkeypatch.setattr(shuffles, "_SHUFFLE", "another name")
    shuffles.can_find_shuffles.cache_clear()
    frame = frame_of("shuffle")
    try:
        with pytest.warns(DkmeansWarning, match="cannot find the shuffles of this version"):
            assert_paired(frame[["a"]], frame["w"])
    finally:
        shuffles.can_find_shuffles.cache_clear()


def test_a_dask_without_the_expected_classes_is_named(monkeypatch):
    monkeypatch.delattr("dask.dataframe.dask_expr._shuffle.SetIndex")
    with pytest.raises(InputError, match=r"cannot read the frames of Dask .*to_parquet"):
        runpy.run_path(dask_plans.__file__)


def test_a_frame_that_is_read_again_in_another_order_gives_the_same_fit():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(30_000, 4)), columns=list("abcw")).abs()
    readings = []
    frame = dd.from_pandas(rows, 2).map_partitions(lambda part: readings.append(1) or in_random_order(part))
    found = dkmeans.KMeans(6, max_iter=8, memory_limit="1MB", scratch_dir=False)
    found.fit(frame[["a", "b", "c"]], sample_weight=frame["w"])
    assert len(readings) > 2 * found.n_iter_
    assert found.fingerprint_ == dkmeans.KMeans(6, max_iter=8).fit(rows, sample_weight="w").fingerprint_


def test_a_frame_that_is_read_again_with_other_weights_is_refused():
    rows = pd.DataFrame(np.random.default_rng(0).random((60_000, 2)), columns=["a", "w"])
    frame = dd.from_pandas(rows, 1).map_partitions(lambda p: p.assign(w=in_random_order(p)["w"].to_numpy()))
    with pytest.raises(InputError, match="changed while it was being read"):
        dkmeans.KMeans(3, memory_limit="1MB", scratch_dir=False).fit(frame, sample_weight="w")


def test_a_polars_query_that_may_reorder_its_rows_says_so():
    query = pl.from_pandas(LEFT).lazy()
    assert_paired(query.filter(pl.col("a") >= 0).select("a"), LEFT["w"])
    keys = pl.LazyFrame({"key": range(20)})
    for unsteady in query.join(keys, on="key"), query.unique(), query.group_by("key").mean():
        with pytest.raises(InputError, match="by position: Polars"):
            assert_paired(unsteady.select("a"), LEFT["w"])
    assert_paired(query.sort("a", maintain_order=True).select("a"), LEFT["w"])
    with pytest.warns(DkmeansWarning, match="by position, although a lazy sort"):
        assert_paired(query.sort("a").select("a"), LEFT["w"])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_files_of_a_frame_count_as_input(tmp_path, suffix):
    getattr(LEFT, f"to_{suffix}")(path := tmp_path / f"rows.{suffix}", index=False)
    frame = getattr(dd, f"read_{suffix}")(path)
    with pytest.raises(InputError, match="is the input"):
        check(path, open_dataset(frame[["a"]] + 1), overwrite=True)
