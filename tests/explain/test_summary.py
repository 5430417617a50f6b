"""The text that describes a model."""

import hashlib
import re
import struct

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dkmeans import DivisiveClustering, KMeans, Prepare
from dkmeans.cli import _dkmeans
from tests.explain.customers import PREPARE, PRO, customers
from tests.samples import mixture

FRAME = pd.DataFrame({"depth": [0.0, 2, 4, 100, np.nan], "width": [1.0, 1, 1, 5, 5]})


def test_a_summary_has_sizes_centres_by_name_the_error_and_why_the_fit_stopped():
    lines = [" ".join(line.split()) for line in KMeans(2, missing="skip").fit(FRAME).summary().splitlines()]
    assert {"rows 5, 1 of them skipped as missing", "SSE 8 (at the start 8)"} <= set(lines)
    assert "stopped converged after 2 iterations (tol 1e-06)" in lines
    assert lines[-3:] == ["cluster rows share depth width", "0 3 75.0% 2 1", "1 1 25.0% 100 5"]
    assert "at max_iter, after 1 iteration;" in KMeans(2, max_iter=1).fit(FRAME[:4]).summary()
    assert "after 2 splits" in DivisiveClustering(3).fit(FRAME[:4]).summary()


def test_a_summary_of_a_large_model_stays_short():
    lines = KMeans(100, max_iter=1).fit(mixture(200, 50, 3)).summary().splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) < 120


def test_a_summary_tells_apart_centres_far_from_zero():
    assert "1000000000002" in KMeans(2).fit(np.array([[0.0], [2]]) + 1e12).summary()


def test_the_fingerprint_is_a_digest_of_shape_scaling_and_centres():
    def digest(*values):
        return hashlib.sha256(struct.pack(f"<2q{len(values)}d", 2, 1, *values)).hexdigest()[:16]

    assert KMeans(2).fit([[-0.0], [4.0]]).fingerprint_ == digest(0, 4)
    assert KMeans(2, scale="minmax").fit([[3.0], [7.0]]).fingerprint_ == digest(3, 4, 0, 1)


def test_a_wide_cluster_that_is_low_in_every_column_still_shows_some():
    level = np.repeat([1, 5, 12], 50)
    model = KMeans(3).fit(
        pd.DataFrame(np.random.default_rng(0).poisson(level[:, None], (150, 40))).add_prefix("a")
    )
    assert [line.count("=") for line in model.summary().splitlines()[-3:]] == [5, 5, 5]


def test_a_weighted_fit_shows_its_shares_of_the_weight(tmp_path):
    frame = pd.DataFrame({"x": [0.0, 1, 2, 50], "w": [1, 2, 2, 15]})
    model = KMeans(2).fit(frame, sample_weight="w")
    lines = [" ".join(line.split()) for line in model.summary().splitlines()]
    assert lines[-3:] == [
        "cluster rows of rows weight of weight x",
        "0 3 75.0% 5 25.0% 1.2",
        "1 1 25.0% 15 75.0% 50",
    ]
    assert "<td>15</td><td>75.0%</td>" in model._repr_html_()
    frame.to_csv(path := tmp_path / "t.csv", index=False)
    words = ["fit", str(path), "-k", "2", "--weights", "w", "--report", str(tmp_path / "r.html")]
    assert CliRunner().invoke(_dkmeans, words).exit_code == 0
    assert "1 row, 25.0% of all, with 75.0% of the weight" in (tmp_path / "r.html").read_text("utf-8")


def test_a_prepared_summary_has_dates_and_levels():
    model = KMeans(2, prepare=PREPARE).fit(customers())
    heading, *lines = model.summary().splitlines()[-3:]
    assert heading.split()[3:] == ["spend", "visits", "joined", "plan"]
    assert re.search(rf"  2024-03-\d\d +{PRO} \(100%\)$", lines[model.labels_[0]])


@pytest.mark.parametrize(
    ("column", "rules"),
    [
        ("spend", r"spend <= [1-9]\d\.\d\d:.*\nspend > "),
        ("joined", r"joined <= 2023-0[4-9]-\d\d \d\d:\d\d:"),
        ("plan", r"plan is not (free|=<b>.*):.*\nplan is \1:"),
    ],
)
def test_rules_are_in_the_datas_units_and_words(column, rules):
    prepare = Prepare(**{{"spend": "log", "joined": "dates", "plan": "categories"}[column]: [column]})
    tree = DivisiveClustering(2, split="var-part", prepare=prepare).fit(customers()[[column]]).tree_
    assert re.match(rules, tree.rules())


@pytest.mark.parametrize("kind", [KMeans, DivisiveClustering])
def test_printed_rules_say_if_they_are_only_the_start(kind, tmp_path):
    kind(2).fit(FRAME[:4]).save(path := str(tmp_path / "m.json"))
    printed = CliRunner().invoke(_dkmeans, ["inspect", path, "--tree"]).output
    assert ("where the fit started" in printed) == (kind is KMeans)
