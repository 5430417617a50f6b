"""Each cluster's most and least typical rows."""

import operator
from functools import reduce
from itertools import permutations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from dkmeans import DkmeansWarning, InputError, open_dataset
from dkmeans.passes.results.typical_rows import Leaders, NearestRows
from tests.grouped import assert_same, expected_nearest, model_of, tied_rows

CENTERS = np.array([[0.0, 0], [3, 3], [-3, 3], [99, 99], [0, -70]])  # one gets no row, and one two
X = tied_rows(3000)
X[[5, 1000, 2000]] = [np.nan, 1], [0, -70], [0, -71]
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "name": [f"n{i}" for i in range(len(X))]})


@pytest.mark.parametrize("farthest", [False, True])
@pytest.mark.parametrize("n", [1, 40, 10**30])
@pytest.mark.parametrize("lazily", [False, True])
def test_they_are_the_head_of_each_sorted_cluster(lazily, n, farthest):
    data = dd.from_pandas(FRAME, 7).query("name != ''") if lazily else FRAME  # whose rows are not counted
    model = model_of(CENTERS, missing="skip", memory_limit="100kB" if n < 100 and not lazily else None)
    wanted = expected_nearest(X, CENTERS, min(n, len(X)), farthest)
    wanted["name"] = FRAME["name"][wanted["row"]].array
    assert_same(model.nearest_rows(data, n, keep=["name"], farthest=farthest), wanted)


def test_runs_merge_in_any_order(monkeypatch):
    summaries, scan = [], NearestRows.scan
    monkeypatch.setattr(NearestRows, "scan", lambda *given: summaries.append(found := scan(*given)) or found)
    model_of(CENTERS, missing="skip").nearest_rows(dd.from_pandas(FRAME[["a", "b"]], 4), 30)
    assert len(summaries) > 1
    for order in permutations(summaries):
        leaders, lengths = (reduce(operator.add, each) for each in zip(*order, strict=True))
        assert_same(leaders.ranked(lengths.in_order()), expected_nearest(X, CENTERS, 30))


def test_it_takes_one_pass_and_holds_few_rows_though_each_beats_the_last(monkeypatch):
    sizes, joined, events = [], Leaders.joined, []
    monkeypatch.setattr(
        Leaders,
        "joined",
        lambda self, more: sizes.append(sum(map(len, [self.table, *more]))) or joined(self, more),
    )
    model = model_of([[0.0]], memory_limit="100kB", progress=events.append)
    assert model.nearest_rows(np.arange(5000.0)[::-1, None], 3)["row"].tolist() == [4999, 4998, 4997]
    assert max(sizes) == 6
    assert (events[-1].phase, events[-1].n_passes) == ("nearest", 1)


def test_no_rows_give_an_empty_frame():
    found = model_of(CENTERS).nearest_rows(FRAME[:0], keep="name")
    assert (list(found), len(found)) == (["cluster", "rank", "row", "distance", "name"], 0)


def test_a_kept_column_whose_name_is_taken_gets_another():
    rows = open_dataset(pd.DataFrame({"x": [1.0, 0.0], "rank": ["major", "captain"]}))
    with pytest.warns(DkmeansWarning, match="input_rank"):
        found = model_of([[0.0]]).nearest_rows(rows, keep=["rank"])
    assert found[["rank", "input_rank"]].to_numpy().tolist() == [[0, "captain"], [1, "major"]]


@pytest.mark.parametrize("n", [0, -1, 2.5, True, "5", None])
def test_a_wrong_number_is_refused(n):
    with pytest.raises(InputError, match=rf"n= \(-n\) must be a whole number of at least 1, not {n!r}"):
        model_of(CENTERS).nearest_rows(X, n)


def test_a_sample_has_the_same_rows_in_any_order_and_form():
    model, shuffled = model_of(CENTERS, missing="skip"), FRAME[["a", "b"]].sample(frac=1, random_state=0)
    found = model.sample_rows(FRAME[["a", "b"]], 20, keep=["a", "b"])
    everything = expected_nearest(X, CENTERS, len(X))
    assert_same(found[["cluster", "rank"]], expected_nearest(X, CENTERS, 20)[["cluster", "rank"]])
    assert (
        len(found.merge(everything, on=["cluster", "row", "distance"]))
        == found["row"].nunique()
        == len(found)
    )
    np.testing.assert_array_equal(found[["a", "b"]], X[found["row"]])
    other = model.sample_rows(dd.from_pandas(shuffled, 5), 20, keep=["a", "b"])
    assert_same(other.drop(columns="row"), found.drop(columns="row"))
    assert_same(model.sample_rows(csr_array(X), 20)[["row"]], found[["row"]])
    assert_same(model.sample_rows(X, 5), found.query("rank < 5").iloc[:, :4].reset_index(drop=True))


def test_every_row_is_as_likely_to_be_drawn():
    model, x = model_of([[0.0]]), np.arange(10.0)[:, None]
    drawn = np.concatenate([model.sample_rows(x, 5, random_state=seed)["row"] for seed in range(100)])
    assert np.abs(np.bincount(drawn) - 50).max() <= 15
    with pytest.raises(InputError, match="random_state"):
        model.sample_rows(x, 5, random_state=-1)
