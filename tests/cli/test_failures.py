"""Exit statuses, messages, and what a failure leaves behind."""

import json
from pathlib import Path

import numpy as np
import pytest

from dkmeans import KMeans
from dkmeans.engine.rows import Rows
from dkmeans.model.labeller import Labeller


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def model(run, frame):
    KMeans(3, init="maximin").fit(frame).save("model.json")


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.parquet", "absent.parquet"),
        ("fit rows.parquet -k 301", "300 usable rows"),
        ("fit rows.parquet -k 0", "-k must be"),
        ("fit rows.parquet -k 2.5", "2.5"),
        ("fit rows.parquet --init best", "--init must be one of"),
        ("fit rows.parquet --init rows.parquet", "8 clusters"),
        ("fit rows.parquet --init absent.csv", "absent.csv"),
        ("fit rows.parquet --tol nan", "--tol"),
        ("fit rows.parquet --columns a,z", "'z'"),
        ("fit rows.parquet --weights z", "'z'"),
        ("fit rows.parquet --weights z --labels out.csv", "'z'"),
        ("fit rows.parquet --memory-limit 1kB", "--memory-limit to at least"),
        ("fit rows.parquet --memory-limit lots", "--memory-limit"),
        ("fit rows.parquet --scratch-dir rows.parquet", "--scratch-dir"),
        ("fit rows.parquet --storage-options secret", "JSON object"),
        ("fit rows.parquet --distance", "need --labels"),
        ("fit rows.parquet --labels out.xlsx", "in which format to write out.xlsx"),
        ("fit rows.parquet --labels out.csv --keep z", "'z'"),
        ("fit rows.parquet --labels out.npy --keep a", "can hold the labels alone"),
        ("fit rows.parquet --model model.json", "--overwrite"),
        ("fit rows.parquet --report model.json", "--overwrite"),
        ("fit rows.parquet --model rows.parquet/m.json", "lies inside the input"),
        ("fit rows.parquet --model out.csv --labels ./out.csv", "different places"),
        ("fit rows.parquet --labels out.zarr --model out.zarr/m.json", "different places"),
        ("fit rows.parquet --labels rows.parquet --overwrite", "is the input"),
        ("fit rows.parquet --model rows.parquet --overwrite", "is the input"),
        ("predict model.json rows.parquet", "--labels"),
        ("predict absent.json rows.parquet --labels out.csv", "absent.json"),
        ("predict rows.parquet rows.parquet --labels out.csv", "not a dkmeans model"),
        ("predict model.json rows.parquet --labels rows.parquet --overwrite", "is the input"),
        ("inspect absent.zarr", "absent.zarr"),
        ("inspect rows.parquet --tree", "are for a model file"),
        ("inspect model.json --tree", "no tree"),
        ("sweep rows.parquet -k 5:2", "range"),
        ("sweep rows.parquet -k 299:301", "300 usable rows"),
        ("sweep rows.parquet --csv model.json", "--overwrite"),
        ("sweep rows.parquet --csv out --model ./out", "different places"),
        ("compare rows.parquet", "either -k or --class-column"),
        ("compare rows.parquet --class-column z", "'z'"),
        ("compare rows.parquet -k 2 --methods best", "--methods"),
        ("compare rows.parquet -k 2 --bins many", "many"),
        ("compare rows.parquet -k 2 --tolerance loose", "--tolerance"),
        ("compare rows.parquet -k 2 --csv model.json", "model.json"),
        ("cluster rows.parquet", "No such command"),
    ],
)
def test_a_wrong_call_exits_with_2_before_any_work(run, line, message, monkeypatch):
    monkeypatch.setattr(Rows, "reduce", failing(AssertionError("a pass ran")))
    before, result = files(), run(line, 2)
    assert message in result.stderr
    assert not result.stdout
    assert files() == before


def test_a_refused_call_does_not_claim_the_checkpoint_folder(run):
    run("fit rows.parquet -k 301 --checkpoint saved", 2)
    assert "converged after" in run("fit rows.parquet -k 3 --checkpoint saved").stdout


def test_predict_names_a_column_that_the_input_lacks(run, frame, model):
    frame[["a", "b"]].to_parquet("narrow.parquet")
    assert "'c'" in run("predict model.json narrow.parquet --labels out.csv", 2).stderr


def test_a_sweep_never_overwrites_its_starting_centres(run, frame):
    frame[:3].to_csv("start.csv", index=False)
    result = run("sweep rows.parquet -k 3 --init start.csv --csv start.csv --overwrite", 2)
    assert "is the input" in result.stderr


@pytest.mark.usefixtures("model")
@pytest.mark.parametrize("suffix", ["parquet", "csv", "zarr", "npy"])
@pytest.mark.parametrize("command", ["fit --model new.json", "predict model.json"])
def test_a_missing_value_in_the_last_row_leaves_the_old_output(run, frame, command, suffix):
    run(f"predict model.json rows.parquet --labels out.{suffix}")
    frame.loc[299, "b"] = np.nan
    frame.to_parquet("gap.parquet", row_group_size=50)
    before = files()
    result = run(f"{command} gap.parquet --labels out.{suffix} --overwrite --memory-limit 50kB", 2)
    assert result.stderr.startswith("error: column 'b' has")
    assert all(text in result.stderr for text in ("row 299", "Use --missing skip to"))
    assert (result.stdout, files()) == ("", before)


@pytest.mark.parametrize("suffix", ["parquet", "csv", "zarr", "npy"])
@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError(), 1, "--memory-limit"),
        (RuntimeError("broken"), 1, "RuntimeError: broken"),
    ],
)
def test_a_failure_while_writing_labels_leaves_none(run, monkeypatch, suffix, error, status, message):
    monkeypatch.setattr(Labeller, "labels", failing(error))
    before, result = files(), run(f"fit rows.parquet --labels out.{suffix} --json", status)
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert (result.stdout, files()) == ("", before)


def test_debug_shows_the_traceback(run):
    assert "Traceback" in run("fit absent.parquet --debug", 2).stderr


def test_a_truncated_file_is_named(run):
    Path("cut.parquet").write_bytes(Path("rows.parquet").read_bytes()[:3000])
    assert "cut.parquet" in run("fit cut.parquet", 2).stderr


def test_too_few_distinct_rows_are_a_warning_and_no_failure(run):
    np.save("same.npy", np.ones((10, 2)))
    result = run("fit same.npy -k 3 --json")
    assert json.loads(result.stdout)["n_clusters"] == 1
    assert result.stderr.startswith("warning: same.npy has fewer distinct rows than n_clusters=3")


def test_the_advice_after_an_interrupt_between_two_outputs_works(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    line = "fit rows.parquet -k 3 --checkpoint state --model model.json --centers centers.csv"
    with monkeypatch.context() as patched:
        patched.setattr("dkmeans.io.outputs.centers.save_centers", interrupt)
        assert "again with --overwrite" in run(line, 130).output
    run(f"{line} --overwrite")
