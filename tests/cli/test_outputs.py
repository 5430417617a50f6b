"""Centres, clusters and typical rows from the command line."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dkmeans
from tests.grouped import assert_same, expected, expected_nearest, stored

SAMPLES = Path(__file__).parents[1] / "io" / "samples"
READERS = {
    "npy": np.load,
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
    "parquet": pd.read_parquet,
}


@pytest.mark.parametrize("names", [list("abc"), ["0", "1", "2"], ["x, y", "深", 'q"'], None], ids=str)
@pytest.mark.parametrize("suffix", READERS)
def test_centres_read_back_to_the_same_bits_and_start_the_same_model(run, frame, suffix, names):
    rows, path = frame * [1e-30, 1 / 3, 1e25], "rows.parquet" if names else "rows.npy"
    rows.set_axis(names, axis=1).to_parquet(path) if names else np.save(path, rows)
    run(f"fit {path} -k 4 --scale zscore --model m.json --centers c.{suffix}")
    centers, found = dkmeans.load("m.json").cluster_centers_, READERS[suffix](f"c.{suffix}")
    assert np.asarray(found).tobytes() == centers.tobytes()
    assert suffix == "npy" or list(found) == (names or ["x0", "x1", "x2"])
    run(f"fit {path} -k 4 --init c.{suffix} --max-iter 0 --model again.json")
    assert dkmeans.load("again.json").cluster_centers_.tobytes() == centers.tobytes()


@pytest.mark.parametrize("suffix", READERS)
def test_stored_centres_are_what_is_written_today(run, suffix):
    pd.DataFrame({"=a": [0.1, 7.0], "b": [1e-300, -2 / 3]}).to_parquet("two.parquet")
    run(f"fit two.parquet -k 2 --centers c.{suffix}")
    found, sample = (READERS[suffix](path) for path in (f"c.{suffix}", SAMPLES / f"centers-v1.{suffix}"))
    assert np.asarray(found).tolist() == np.asarray(sample).tolist() == [[0.1, 1e-300], [7.0, -2 / 3]]
    if suffix == "csv":
        assert list(found) == list(sample) == ["'=a", "b"]
    if suffix == "parquet":
        assert pq.read_schema("c.parquet").metadata == {b"dkmeans_centers_version": b"1"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit rows.parquet --centers c.txt", ".npy, .csv, .parquet"),
        ("fit rows.parquet --centers there.csv", "already exists"),
        ("fit rows.parquet --centers absent/c.csv", "no folder"),
        ("fit rows.parquet --centers rows.parquet --overwrite", "is the input"),
        ("fit rows.parquet --centers there.csv --init there.csv -k 1 --overwrite", "is the input"),
        ("fit rows.parquet --centers c.csv --labels c.csv", "different places"),
        ("fit rows.parquet --clusters out --centers out/c.csv", "different places"),
        ("fit rows.parquet --clusters there.csv", "already exists"),
        ("fit rows.parquet --clusters . --overwrite", "holds the input"),
        ("fit rows.parquet --clusters out --keep z", "'z'"),
        ("fit rows.parquet --report r.html --keep z", "'z'"),
        ("fit rows.parquet --labels out.csv --features", "need --clusters"),
        ("fit rows.parquet --keep a", "--labels or --clusters or --report"),
    ],
)
def test_a_wrong_output_is_refused_before_the_fit(run, line, message, monkeypatch):
    monkeypatch.setattr("dkmeans.estimators.training.trained", None)
    Path("there.csv").write_text("a,b,c\n1,2,3\n")
    assert message in run(line, 2).stderr
    assert sorted(os.listdir()) == ["rows.parquet", "there.csv"]


def test_fit_and_predict_write_the_same_clusters(run, frame):
    frame.loc[5, "a"] = np.nan
    frame.assign(w=np.arange(300) % 3, name=frame.index.astype(str)).to_parquet("rows.parquet")
    added = "--keep name --features"
    run(f"fit rows.parquet -k 3 --weights w --missing skip --model m.json --clusters fitted {added}")
    result = run(f"predict m.json rows.parquet --clusters predicted --labels labels.csv {added}")
    assert "300 rows by cluster to predicted, 1 of them under cluster=-1" in result.stdout
    wanted = expected(frame.to_numpy(), dkmeans.load("m.json").cluster_centers_)
    wanted = wanted.assign(name=wanted["row"].astype(str)).join(frame, on="row")
    assert_same(stored("fitted"), wanted)
    assert_same(stored("predicted"), wanted)
    assert pd.read_csv("labels.csv")["label"].tolist() == wanted.sort_values("row")["cluster"].tolist()


@pytest.mark.parametrize("flag", ["", "--farthest"])
def test_nearest_prints_a_line_for_each_row_and_saves_them_whole(run, frame, flag):
    text = "=1+1 \x1b[2J\n" + "long " * 50
    frame.assign(text=text, tags=[["a"]] * 300).to_parquet("rows.parquet")
    run("fit rows.parquet -k 3 --model m.json")
    lines = run(f"nearest m.json rows.parquet -n 2 --keep text --csv n.csv {flag}").stdout.splitlines()
    wanted = expected_nearest(frame.to_numpy(), dkmeans.load("m.json").cluster_centers_, 2, bool(flag))
    assert lines[0].split() == [*wanted, "text"]
    assert [list(map(int, line.split()[:3])) for line in lines[1:]] == wanted.iloc[:, :3].to_numpy().tolist()
    assert all(
        r"=1+1 \x1b[2J long" in line and line.endswith("\N{HORIZONTAL ELLIPSIS}") for line in lines[1:]
    )
    assert_same(READERS["csv"]("n.csv").astype({"cluster": "int32"}), wanted.assign(text="'" + text))
    assert "'tags'" in run("nearest m.json rows.parquet --keep tags --csv other.csv", 2).stderr
    assert "is the input" in run("nearest m.json rows.parquet --csv m.json --overwrite", 2).stderr


def test_nearest_draws_a_sample(run, frame):
    run("fit rows.parquet -k 3 --model m.json")
    run("nearest m.json rows.parquet -n 4 --sample --random-state 7 --csv n.csv")
    wanted = dkmeans.load("m.json").sample_rows(frame, 4, random_state=7)
    assert_same(READERS["csv"]("n.csv").astype({"cluster": "int32"}), wanted)
    assert "choose one" in run("nearest m.json rows.parquet --sample --farthest", 2).stderr
    assert "needs --sample" in run("nearest m.json rows.parquet --random-state 0", 2).stderr


def test_fit_and_predict_write_several_centres(run, frame):
    assert "clusters, 3, not 4" in run("fit rows.parquet -k 3 --labels a.npy --n-nearest 4", 2).stderr
    assert "need --labels" in run("fit rows.parquet -k 3 --n-nearest 2", 2).stderr
    run("fit rows.parquet -k 3 --model m.json --labels a.npy --n-nearest 2")
    run("predict m.json rows.parquet --labels b.csv --n-nearest 2")
    for found in np.load("a.npy"), pd.read_csv("b.csv"):
        np.testing.assert_array_equal(found, dkmeans.load("m.json").nearest_centers(frame, 2)[0])
    assert "clusters, 3, not 0" in run("predict m.json rows.parquet --labels c.csv --n-nearest 0", 2).stderr
