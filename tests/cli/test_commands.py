"""What each command prints and writes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
import xarray as xr

import dkmeans
from dkmeans import KMeans, MiniBatchKMeans
from dkmeans.cli import _dkmeans
from tests.samples import mixture

READ = {
    "parquet": pd.read_parquet,
    "csv": lambda path: pyarrow.csv.read_csv(path).to_pandas(),
    "zarr": lambda path: xr.open_zarr(path, consolidated=False).to_dataframe(),
}


def test_fit_prints_the_summary_and_nothing_else(run):
    result = run("fit rows.parquet -k 4")
    assert (result.stdout, result.stderr) == (KMeans(4).fit("rows.parquet").summary() + "\n", "")


def test_json_is_one_object_while_progress_and_warnings_go_to_standard_error(run, frame):
    frame.assign(note="text").to_parquet("noted.parquet")
    result, model = run("fit noted.parquet -k 4 --json --progress"), KMeans(4).fit("rows.parquet")
    expected = {"n_rows": 300, "n_features": 3, "n_clusters": 4, "columns": ["a", "b", "c"]}
    for name in ("inertia", "initial_inertia", "n_iter", "converged", "n_passes", "fingerprint"):
        expected[name] = getattr(model, f"{name}_")
    expected |= {"counts": model.counts_.tolist(), "centers": model.cluster_centers_.tolist()}
    assert json.loads(result.stdout).items() >= expected.items()
    assert result.stderr.count("warning: ") == 1
    assert "'note'" in result.stderr
    assert "passes" in result.stderr


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--init var-part --scale zscore --max-iter 1",
            {"init": "var-part", "scale": "zscore", "max_iter": 1},
        ),
        (
            "--init 'k-means||' --n-init 2 --random-state 7",
            {"init": "k-means||", "n_init": 2, "random_state": 7},
        ),
        ("--metric cosine --tol 0.1 --n-bins 3", {"metric": "cosine", "tol": 0.1, "n_bins": 3}),
        (
            "--refine --sample-size 100 --missing mean",
            {"refine": True, "sample_size": 100, "missing": "mean"},
        ),
        ("--thorough", {"refine": "thorough"}),
        ("--thorough --refine", {"refine": "thorough"}),
        ("--memory-limit 100kB --scratch-dir false --checkpoint saved --no-progress", {}),
    ],
)
def test_flags_set_the_arguments_of_the_same_name(run, frame, flags, options):
    run(f"fit rows.parquet -k 9 --model model.json {flags}")
    loaded, expected = dkmeans.load("model.json"), KMeans(9, **options).fit(frame)
    assert (loaded.fingerprint_, loaded.get_params()) == (expected.fingerprint_, expected.get_params())


@pytest.mark.parametrize("command", ["fit", "sweep"])
def test_every_argument_has_a_flag_with_its_default(command):
    given = _dkmeans.commands[command].make_context(command, ["rows.parquet"]).params
    defaults = KMeans().get_params()
    if command == "sweep":
        del defaults["n_clusters"]
    assert {name: given[name] for name in defaults} == defaults


def test_columns_and_weights_are_chosen_by_name(run, frame):
    weights = np.arange(300) % 3 / 2
    frame.assign(w=weights).rename(columns={"a": "a,1"}).to_parquet("weighted.parquet")
    expected = KMeans(4).fit(frame[["a", "c"]], sample_weight=weights)
    for choice in (r"--columns 'a\,1,c'", "--exclude b"):
        printed = run(f"fit weighted.parquet -k 4 --weights w {choice} --json --labels out.npy --overwrite")
        assert json.loads(printed.stdout)["fingerprint"] == expected.fingerprint_
        np.testing.assert_array_equal(np.load("out.npy"), expected.labels_)


def test_starting_centres_come_from_a_file_by_name(run, frame):
    frame[:3][["c", "b", "a"]].to_csv("start.csv", index=False)
    printed = run("fit rows.parquet -k 3 --init start.csv --max-iter 0 --json").stdout
    assert json.loads(printed)["centers"] == frame[:3].to_numpy().tolist()


@pytest.mark.parametrize("suffix", READ)
def test_fit_and_predict_write_labels_with_distances_and_kept_columns(run, frame, suffix):
    frame.assign(key=np.arange(300) * 7)[["key", "c", "a", "b"]].to_parquet("other.parquet")
    run(f"fit rows.parquet -k 4 --model model.json --labels fitted.{suffix}")
    result = run(f"predict model.json other.parquet --labels new.{suffix} --distance --keep key")
    assert (result.stdout, result.stderr) == (f"Wrote 300 labels to new.{suffix}.\n", "")
    model, new = KMeans(4).fit(frame), READ[suffix](f"new.{suffix}")
    assert READ[suffix](f"fitted.{suffix}").label.tolist() == new.label.tolist() == model.labels_.tolist()
    assert new.distance.tolist() == model.transform(frame).min(axis=1).tolist()
    assert new.key.tolist() == list(range(0, 2100, 7))


def test_predict_can_skip_rows_although_the_fit_did_not(run, frame):
    run("fit rows.parquet -k 4 --model model.json")
    frame.assign(b=frame.b.where(frame.index != 7)).to_parquet("gap.parquet")
    assert "1 of them -1" in run("predict model.json gap.parquet --labels out.npy --missing skip").stdout
    assert np.flatnonzero(np.load("out.npy") == -1).tolist() == [7]


def test_a_grid_gets_labels_on_its_coordinates(run, frame):
    values = (100 * frame.to_numpy()).astype(np.int16)
    values[0] = -9999
    cube = xr.DataArray(values.T.reshape(3, 15, 20), dims=("band", "y", "x"), coords={"y": np.arange(15) / 2})
    xr.Dataset({"cube": cube, "other": cube}).to_zarr("cube.zarr", consolidated=False)
    flags = "--variable cube --feature-dim band --nodata -9999 --missing skip --labels out.zarr"
    assert "1 of them skipped" in run(f"fit cube.zarr -k 4 {flags}").stdout
    labels = xr.open_zarr("out.zarr", consolidated=False).label
    assert labels.y.equals(cube.y)
    assert labels.to_numpy().ravel().tolist() == [-1, *KMeans(4).fit_predict(values[1:])]


def test_inspect_shows_what_would_be_read_and_the_memory_plan(run, frame):
    frame.assign(note="text").to_parquet("noted.parquet")
    shown = run("inspect noted.parquet --memory-limit 1GB").stdout
    lines = {" ".join(line.split()) for line in shown.splitlines()}
    assert {"rows 300", "left out 'note' (text)", "decoded 7.2kB of float64", "memory limit 1GB"} <= lines
    assert "stay in memory" in shown
    np.save("large.npy", np.zeros((50_000, 3)))
    assert "spill" in run("inspect large.npy --memory-limit 1MB").stdout
    assert "read again" in run("inspect large.npy --memory-limit 1MB --scratch-dir false").stdout


@pytest.mark.parametrize("name", ["model.json", "model"])
def test_inspect_shows_a_model_as_fit_did(run, name):
    for flag in ("", "--json"):
        assert (
            run(f"fit rows.parquet --model {name} --overwrite {flag}").stdout
            == run(f"inspect {name} {flag}").stdout
        )
    assert run(f"inspect {name} --tree").stdout == f"{dkmeans.load(name).tree_}\n"


@pytest.mark.parametrize(("text", "ks"), [("2:5", [2, 3, 4, 5]), ("2:8:3,4", [2, 4, 5, 8])])
def test_sweep_prints_its_table_and_saves_the_suggested_model(run, frame, text, ks):
    printed, expected = (
        run(f"sweep rows.parquet -k {text} --model best.json --csv k.csv"),
        dkmeans.sweep(frame, ks),
    )
    assert (printed.stdout, printed.stderr) == (f"{expected}\n", "")
    pd.testing.assert_frame_equal(pd.read_csv("k.csv", index_col="k"), expected.table)
    assert dkmeans.load("best.json").fingerprint_ == KMeans(expected.suggested_k).fit(frame).fingerprint_


def test_compare_prints_and_writes_its_tables(run, frame):
    for name, k in (("two", 2), ("three", 3)):
        frame.assign(kind=[f"k{row % k}" for row in range(300)]).to_parquet(f"{name}.parquet")
    result = run("compare two.parquet three.parquet --class-column kind --runs 2 --bins 8 --csv tables")
    assert "Summary" in result.stdout
    assert not result.stderr
    results = pd.read_csv("tables/results.csv", index_col=["set", "method"])
    assert len(results) == 16
    expected = KMeans(3, scale="minmax").fit(frame).inertia_
    assert results.final_sse_mean["three", "otsu-pca-part"] == pytest.approx(expected)


def test_names_stay_text(run, frame):
    names = ["=1+1", "<b>x</b>", "[red]\x1b[2J"]
    frame.set_axis(names, axis=1).to_parquet("odd.parquet")
    fitted = run("fit odd.parquet --init var-part --model m.json --labels out.csv --keep '=1+1,<b>x</b>'")
    for shown in (fitted.stdout, run("inspect odd.parquet").stdout, run("inspect m.json --tree").stdout):
        assert all(name in shown for name in ("=1+1", "<b>x</b>", r"[red]\x1b[2J"))
    heading = pd.read_csv("out.csv").columns
    assert {"'=1+1", "<b>x</b>"} <= set(heading)


def test_help_loads_no_heavy_module():
    heavy = {"dask", "distributed", "matplotlib", "numba", "numpy", "pandas", "pyarrow", "sklearn", "zarr"}
    for command in ("", *_dkmeans.commands):
        line = [sys.executable, "-X", "importtime", "-m", "dkmeans", *command.split(), "--help"]
        done = subprocess.run(line, capture_output=True, text=True, check=True)
        assert done.stdout.startswith(f"Usage: dkmeans {command}")
        loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert loaded & (heavy | {"click"}) == {"click"}


def test_the_version_is_the_packages(run):
    assert dkmeans.__version__ in run("--version").stdout


def test_mini_batches_are_chosen_by_a_flag(run):
    x = mixture(20_000, 3, 4)
    np.save("many.npy", x)
    outputs = "--model model.npz --labels labels.npy --report report.html"
    expected = MiniBatchKMeans(4).fit(x)
    assert (
        expected.summary().splitlines()[:6]
        == run(f"fit many.npy -k 4 --algorithm minibatch {outputs}").stdout.splitlines()[:6]
    )
    np.testing.assert_array_equal(np.load("labels.npy"), expected.labels_)
    assert "after 5 epochs" in Path("report.html").read_text()
    run("sweep many.npy -k 3,4 --algorithm minibatch --max-iter 1 --model best.json")
    assert "after 1 epoch" in run("inspect best.json").stdout
    run("fit many.npy -k 4 --algorithm minibatch --sample-size 500 --model sampled.json")
    assert (
        dkmeans.load("sampled.json").fingerprint_ == MiniBatchKMeans(4, sample_size=500).fit(x).fingerprint_
    )
    assert "--refine is for --algorithm lloyd" in run("fit many.npy --algorithm minibatch --refine", 2).stderr
