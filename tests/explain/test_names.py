"""The clusters' names: how they are found, assigned, saved and written."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from matplotlib.figure import Figure

import dkmeans
from dkmeans import InputError, KMeans, Prepare
from dkmeans.cli import _dkmeans
from tests.explain.customers import HOSTILE, PREPARE, PRO, customers
from tests.samples import mixture

SAMPLES = Path(__file__).parents[1] / "model" / "samples"
LINE = pd.DataFrame({"depth": [0.0, 1, 10, 11, 50, 51]})


def traits(name):
    return set(name.split(", "))


def test_a_name_tells_the_columns_that_set_a_cluster_apart_and_no_noise():
    frame = customers().dropna()[["spend", "visits"]]
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    model = KMeans(2, scale="zscore").fit(frame)
    rich = model.labels_[0]
    assert traits(model.names_[rich]) == {"high spend", "few visits"}
    assert traits(model.names_[1 - rich]) == {"low spend", "many visits"}


def test_a_name_speaks_of_levels_and_dates():
    frame = customers()[["plan", "joined"]]
    model = KMeans(2, prepare=Prepare(scale="zscore", categories=["plan"], dates=["joined"])).fit(frame)
    assert traits(model.names_[model.labels_[0]]) == {f"plan={PRO}", "late joined"}
    assert "early joined" in model.names_[model.labels_[1]]


def test_a_name_passes_over_a_column_that_repeats_another():
    a, b = np.repeat([[-1, -1, 1, 1], [-1, 1, -1, 1]], 5, axis=1)
    names = KMeans(4).fit(pd.DataFrame({"a": 3 * a, "twin": 2.9 * a, "b": 2 * b})).names_
    assert set(names) == {f"{x} a, {y} b" for x in ("low", "high") for y in ("low", "high")}


def test_clusters_of_the_same_traits_are_told_apart_by_their_values():
    model = KMeans(3).fit(LINE)
    assert [model.names_[at] for at in model.labels_[::2]] == [
        "depth near 0.5",
        "depth near 10",
        "high depth",
    ]
    assert KMeans(1).fit(LINE).names_ == ("near the average",)


@pytest.mark.parametrize("n_columns", [1, 3, 40])
def test_names_are_distinct_and_follow_the_rows_and_not_their_order_or_numbers(n_columns):
    rows = mixture(300, n_columns, 4)
    model = KMeans(60).fit(rows)
    names = model.names_
    assert len(set(names)) == 60
    assert KMeans(60).fit(rows[::-1]).names_ == names
    model.cluster_centers_ = model.cluster_centers_[::-1]
    assert model.names_ == names[::-1]


def test_equal_centres_get_distinct_names():
    model = KMeans(3)
    model.cluster_centers_ = np.ones((3, 2))
    assert model.names_ == ("near the average", "near the average (2)", "near the average (3)")


@pytest.mark.parametrize("file", ["m.json", "m.npz"])
def test_assigned_names_are_saved_and_change_no_result(tmp_path, file):
    model = KMeans(3).fit(LINE)
    automatic, fingerprint = model.names_, model.fingerprint_
    model.names_ = {2: HOSTILE}
    model.names_ = {0: automatic[1]}
    assert model.names_[::2] == (automatic[1], HOSTILE)
    assert len(set(model.names_)) == 3
    model.save(tmp_path / file)
    for other in (dkmeans.load(tmp_path / file), pickle.loads(pickle.dumps(model))):
        assert (other.names_, other.fingerprint_) == (model.names_, fingerprint)
    model.names_ = pd.Series(["c", "a", "b"], [2, 0, 1])
    model.cluster_centers_ = model.cluster_centers_[[2, 0]]
    assert model.names_ == ("c", "a")
    assert model.fit(LINE).names_ == automatic
    model.names_ = np.array(["a", "b", "c"])
    model.names_ = None
    assert model.names_ == automatic


def test_names_follow_an_alignment_and_outlast_an_update():
    model, other = KMeans(3).fit(LINE), KMeans(3, init=[[10.0], [0], [50]]).fit(LINE)
    model.names_ = {model.labels_[0]: "shallow"}
    by_row = [model.names_[label] for label in model.labels_]
    assert model.align_to(other)["was"].tolist() != [0, 1, 2]
    assert [model.names_[label] for label in other.labels_] == by_row
    model.partial_fit(pd.DataFrame({"depth": [-500.0, -501]}), add=1)
    assert (model.names_[1], model.names_[3], len(set(model.names_))) == ("shallow", "low depth", 4)


def test_the_stored_sample_has_its_names_and_older_models_get_some():
    assert dkmeans.load(SAMPLES / "named-1.json").names_ == ("shallow", "high depth", HOSTILE)
    older = dkmeans.load(SAMPLES / "kmeans-1.json")
    assert len(set(older.names_)) == older.n_clusters_


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a", "b"], "needs 3 names"),
        ("abc", "must be a list"),
        ({"a", "b", "c"}, "must be a list"),
        (["a", "b", "a"], "clusters 0 and 2 are both named 'a'"),
        (["a", 2, "c"], "cluster 1 must be some text"),
        (["a", "b", " "], "cluster 2 must be some text"),
        ({3: "a"}, "no cluster 3"),
    ],
)
def test_wrong_names_are_refused_and_the_old_ones_stay(names, message):
    model = KMeans(3).fit(LINE)
    model.names_ = ["x", "y", "z"]
    with pytest.raises(InputError, match=message):
        model.names_ = names
    assert model.names_ == ("x", "y", "z")


def test_names_show_as_text_in_summaries_and_figures():
    model = KMeans(2, prepare=PREPARE).fit(frame := customers())
    model.names_ = [HOSTILE, "two\nlines \x1b[31m"]
    assert HOSTILE in model.summary()
    assert r"two\nlines \x1b[31m" in model.summary()
    assert "&lt;script&gt;" in model._repr_html_()
    title = "0: " + HOSTILE.replace("$", r"\$")
    assert dkmeans.plot.profiles(model, ax=Figure().add_subplot()).get_yticklabels()[0].get_text() == title
    legend = dkmeans.plot.density(frame, model, ax=Figure().add_subplot()).get_legend()
    assert legend.get_texts()[0].get_text() == title
    assert dkmeans.plot.density(frame, model, ax=Figure((3, 2)).add_subplot()).get_legend() is None


def test_labels_are_written_with_their_names(tmp_path):
    frame = pd.DataFrame({"depth": [0.0, np.nan, 9, 1]})
    model = KMeans(2, missing="skip").fit(frame)
    model.names_ = ['a "b", c', HOSTILE]
    for file in ("l.parquet", "l.csv", "l.zarr"):
        model.write_labels(frame, tmp_path / file, names=True)
    names = ['a "b", c', "", HOSTILE, 'a "b", c']
    found = pd.read_parquet(tmp_path / "l.parquet")["name"]
    assert (found.fillna("").tolist(), found.isna().sum()) == (names, 1)
    assert zarr.open_group(tmp_path / "l.zarr")["name"][:].tolist() == names
    with open(tmp_path / "l.csv", newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == [*names[:2], f"'{HOSTILE}", names[3]]
    with pytest.raises(InputError, match="--names"):
        model.write_labels(frame, tmp_path / "l.npy", names=True)


def test_the_commands_write_names_beside_all_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := customers()).to_parquet("in.parquet")
    (model := KMeans(2, prepare=PREPARE).fit(frame)).save("m.json")
    words = ["predict", "m.json", "in.parquet", "--names", "--keep", "*"]
    assert CliRunner().invoke(_dkmeans, [*words, "--labels", "l.parquet"]).exit_code == 0
    found = pd.read_parquet("l.parquet")
    assert found["name"].tolist() == [model.names_[label] for label in model.labels_]
    pd.testing.assert_frame_equal(found.iloc[:, 2:], pd.read_parquet("in.parquet"))
    assert "need --labels" in CliRunner().invoke(_dkmeans, [*words, "--clusters", "c"]).output


@pytest.mark.parametrize(
    ("coords", "shown"),
    [
        ({"month": [1, 7]}, ["month=1", "month=7"]),
        ({"month": np.float32([0.1, 0.7])}, ["month=0.1", "month=0.7"]),
        ({"month": pd.to_datetime(["2001-01", "2001-07"])}, ["month=2001-01-01", "month=2001-07-01"]),
        ({"month": [1, 2], "season": ("month", ["dry", "wet"])}, ["dry", "wet"]),
    ],
)
def test_features_are_shown_by_their_coordinates_and_still_go_by_position(coords, shown):
    rain = xr.DataArray([[0, 0], [0, 1], [0, 9], [0, 10]], coords, ("site", "month"))
    model = dkmeans.KMeans(2).fit(rain)
    assert model.names_[1] == f"high {'at ' * ('=' in shown[1])}{shown[1]}"
    assert model.summary().split("\n\n")[-1].splitlines()[0].split()[3:] == shown
    assert list(model.describe(rain))[4:] == shown
    assert f"{shown[1]} <=" in str(model.tree_.rules())
    ticks = dkmeans.plot.profiles(model, ax=Figure().add_subplot()).get_xticklabels()
    assert [each.get_text() for each in ticks] == shown
    assert list(model.to_frame()) == ["x0", "x1"]
    assert model.predict(rain.values).tolist() == [0, 0, 1, 1]


def test_the_coordinates_of_several_variables_are_shown_with_them():
    rain = xr.DataArray([[0, 0], [0, 1], [0, 9], [0, 10]], {"month": [1, 7]}, ("site", "month"))
    both = dkmeans.open_dataset(
        xr.Dataset({"sun": 0 * rain, "rain": rain}), variable="sun,rain", feature_dim="month"
    )
    assert dkmeans.KMeans(2).fit(both).names_[1] == "high rain[month=7]"
