"""`--filter` on every command that opens data."""

import pandas as pd
import pytest

import dkmeans


@pytest.mark.parametrize(
    "line",
    [
        "fit {} -k 3",
        "predict model.json {} --labels out.csv --overwrite",
        "nearest model.json {} -n 2",
        "sweep {} -k 2:3",
        "inspect {}",
    ],
)
def test_a_command_sees_only_the_rows_that_pass(run, frame, line):
    rows = frame.assign(day=pd.date_range("2024-01-01", periods=300, tz="UTC"), site=["p", "q", "r"] * 100)
    rows.to_parquet("all.parquet")
    rows[31:].query("site != 'q'").to_parquet("some.parquet", index=False)
    dkmeans.KMeans(3).fit(frame).save("model.json")
    found = run(line.format("all.parquet --filter 'day>=2024-02-01' --filter 'site in p,r'")).stdout
    if line.startswith("inspect"):
        assert "day >= '2024-02-01' and site in ['p', 'r']" in found
    elif line.startswith("predict"):
        assert (
            pd.read_csv("out.csv")["label"].tolist()
            == dkmeans.load("model.json").predict(frame[31:][rows.site[31:] != "q"]).tolist()
        )
    else:
        assert found == run(line.format("some.parquet")).stdout


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("a", "--filter must be one condition"),
        ("d>1", "has no column 'd' to filter by"),
        ("a>one", "column 'a' holds numbers"),
        ("a>1e9", "no row of rows.parquet passes the filter a > '1e9'. Check the values in --filter."),
    ],
)
def test_a_wrong_filter_is_explained(run, condition, message):
    for command in ("fit", "compare"):
        found = run(f"{command} rows.parquet -k 2 --filter '{condition}'", status=2).stderr
        assert message in " ".join(found.split())
