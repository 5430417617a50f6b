"""The flags of preparation."""

import json

import numpy as np
import pandas as pd

import dkmeans
from tests.prepare.tables import PREPARE, customers

FRAME = customers()
FLAGS = (
    "--exclude id --log spend --clip 0.02 --fill spend=median,age=40 --scale zscore --categories plan,region "
    "--dates joined --column-weights age=2,region=0.5"
)


def test_the_flags_make_the_model_that_python_does(run):
    model = dkmeans.KMeans(4, prepare=PREPARE).fit(FRAME)
    FRAME.to_parquet("t.parquet")
    outputs = "--model m.json --centers c.csv --clusters by --features --keep plan --report r.html --json"
    assert (
        json.loads(run(f"fit t.parquet -k 4 {FLAGS} {outputs}").stdout)["fingerprint"] == model.fingerprint_
    )
    assert {"spend", "plan", "joined"} < set(pd.read_parquet("by"))
    run("predict m.json t.parquet --labels labels.npy")
    np.testing.assert_array_equal(np.load("labels.npy"), model.labels_)
    started = json.loads(run(f"fit t.parquet -k 4 {FLAGS} --init c.csv --max-iter 0 --json").stdout)
    assert started["counts"] == model.counts_.tolist()
    run(f"sweep t.parquet -k 4 {FLAGS} --columns spend,age,plan --model swept.json")
    assert dkmeans.load("swept.json").fingerprint_ == model.fingerprint_


def test_values_without_their_columns_are_refused(run):
    assert "name the column of every value" in run("fit rows.parquet --fill a=1,2", status=2).stderr
    assert "--fill must be 'median'" in run("fit rows.parquet --fill mode", status=2).stderr


def test_auto_says_what_it_did_and_takes_no_other_step(run):
    FRAME.to_parquet("t.parquet")
    result = run("fit t.parquet -k 4 --prepare auto --labels labels.csv --keep plan")
    assert ("id (an id)" in result.stdout, "plan (few levels)" in result.stdout) == (True, True)
    assert result.stderr == ""
    assert (
        "--prepare auto chooses --log too" in run("fit t.parquet --prepare auto --log age", status=2).stderr
    )
