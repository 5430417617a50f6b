"""The paper's experiment, and its tables against hand calculation."""

import numpy as np
import pandas as pd
import pytest

from dkmeans import InputError, KMeans, Study, compare
from tests import plain
from tests.samples import mixture

X, Y = mixture(200, 3, 5), mixture(150, 2, 4, seed=1)
FIGURES = ["initial_sse", "final_sse", "iterations"]


@pytest.fixture(scope="module")
def study():
    return compare({"x": X, "y": Y}, {"x": 5, "y": 4}, runs=4, bins=[4, 256])


def figures(x, k, **options):
    model = KMeans(k, scale="minmax", **options).fit(x)
    return [model.initial_inertia_, model.inertia_, model.n_iter_]


def by_hand(tolerance=0.01):
    """Initial SSEs are twice the final ones."""
    finals = {
        "a": {"forgy": [10, 14, 18], "macqueen": [11, 13, 15], "var-part": [20], "otsu-var-part": [10]},
        "b": {"forgy": [7, 8, 9], "macqueen": [4, 7, 10], "var-part": [5.0], "otsu-var-part": [5.2]},
        "c": {
            "forgy": [200, 205, 210],
            "macqueen": [200, 201, 202],
            "var-part": [100],
            "otsu-var-part": [100.9],
        },
    }
    rows = [
        (name, 2, method, run, 2 * sse, sse, 3, 0.5)
        for name, methods in finals.items()
        for method, errors in methods.items()
        for run, sse in enumerate(errors)
    ]
    runs = pd.DataFrame(rows, columns=["set", "k", "method", "run", *FIGURES, "cpu_time"])
    return Study(runs, pd.DataFrame(), tolerance)


def test_results_are_the_minimum_mean_and_deviation_of_the_runs():
    results = by_hand().results.filter(like="final_sse")
    assert results.loc["a", "forgy"].tolist() == [10, 14, 4]
    assert results.loc["a", "var-part"].tolist() == [20, 20, 0]


def test_the_summary_averages_ratios_to_the_best_and_takes_the_median_of_deviations():
    summary = by_hand().summary
    assert summary.final_sse_min["forgy"] == pytest.approx((10 / 10 + 7 / 4 + 200 / 100) / 3)
    assert summary.final_sse_mean["var-part"] == pytest.approx((20 / 10 + 1 + 1) / 3)
    assert summary.final_sse_sd["forgy"] == np.median([4 / 2, 1, 5 / 1])
    assert np.isnan(summary.final_sse_sd["var-part"])
    assert summary.iterations_mean.tolist() == [1] * 4
    assert not summary.filter(like="cpu").size


@pytest.mark.parametrize(
    ("tolerance", "counts"), [(0, [2, 0, 1]), (0.01, [1, 1, 1]), ("integers", [1, 1, 1])]
)
def test_otsu_is_worse_the_same_or_better_by_the_tolerance(tolerance, counts):
    relative = by_hand(tolerance).relative
    assert relative.loc["otsu-var-part", "final_sse"].tolist() == counts
    assert relative.loc["otsu-var-part", "iterations"].tolist() == [0, 3, 0]


@pytest.mark.parametrize("method", [*plain.DIVISIVE, "maximin"])
def test_a_deterministic_method_runs_once_and_as_it_would_alone(study, method):
    runs = study.runs[study.runs.method == method]
    assert runs[FIGURES].to_numpy().tolist() == [figures(X, 5, init=method), figures(Y, 4, init=method)]


@pytest.mark.parametrize("method", ["forgy", "macqueen", "k-means++"])
def test_a_random_method_runs_from_different_starts(study, method):
    runs = study.runs[study.runs.method == method]
    assert runs.initial_sse.nunique() == len(runs) == 8
    assert (runs.final_sse <= runs.initial_sse).all()


def test_the_bin_sweep_refits_the_otsu_methods(study):
    assert len(study.bins) == 8
    for method in ("otsu-var-part", "otsu-pca-part"):
        assert study.bins.loc[("x", method, 4), FIGURES].tolist() == figures(X, 5, init=method, n_bins=4)


@pytest.mark.parametrize("number", [10, 11, 15])
def test_the_result_hardly_depends_on_the_bins(benchmark_set, number):
    errors = compare(*benchmark_set(f"uci/{number}"), methods="otsu-pca-part").bins.final_sse
    assert errors.max() < 1.02 * errors.min()


def test_the_data_is_surveyed_once_for_all_runs():
    events = []
    compare(X, 3, runs=2, scale=None, progress=events.append)
    assert [event.phase for event in events if event.fraction == 1].count("survey") == 1


def test_classes_give_k_and_are_no_feature(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(kind=np.arange(200) % 3)
    frame.to_parquet(tmp_path / "flowers.parquet")
    runs = compare(tmp_path / "flowers.parquet", class_column="kind", methods=["var-part"]).runs
    assert runs[["set", "k", *FIGURES]].to_numpy().tolist() == [
        ["flowers", 3, *figures(X, 3, init="var-part")]
    ]


def test_a_list_holds_several_sets_unless_it_holds_rows():
    assert compare([X, Y], [2, 3], methods="maximin").runs.k.tolist() == [2, 3]
    assert (
        compare(X.tolist(), 2, methods="maximin").runs.final_sse.tolist()
        == figures(X, 2, init="maximin")[1:2]
    )


def test_tables_go_to_text_and_csv(study, tmp_path):
    assert all(word in str(study) for word in ("Results", "Summary", "worse", "number of bins"))
    study.to_csv(tmp_path / "tables")
    read = pd.read_csv(tmp_path / "tables" / "results.csv", index_col=["set", "method"])
    pd.testing.assert_frame_equal(read, study.results)
    with pytest.raises(InputError, match="overwrite"):
        study.to_csv(tmp_path / "tables")


def test_a_study_of_one_perfect_method_prints_and_keeps_its_name_as_text(tmp_path):
    study = compare({"=1+1": X[:3]}, 3, methods="maximin", scale=None)
    assert "=1+1" in str(study)
    study.to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "runs.csv").set.tolist() == ["'=1+1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_clusters": None}, "either"),
        ({"class_column": "kind"}, "either"),
        ({"n_clusters": [2]}, "1 values for 2"),
        ({"n_clusters": {"x": 2}}, "'y'"),
        ({"n_clusters": [2, 151]}, "150 usable rows"),
        ({"methods": ["maximin", "best"]}, "methods=.*'best'"),
        ({"methods": [X[:2]]}, "methods="),
        ({"methods": []}, "empty"),
        ({"runs": 0}, "runs="),
        ({"bins": [1]}, "bins="),
        ({"tolerance": -1}, "tolerance="),
        ({"init": "maximin"}, "init="),
    ],
    ids=range(12),
)
def test_a_wrong_call_is_refused_before_any_pass(arguments, message):
    events = []
    with pytest.raises(InputError, match=message):
        compare({"x": X, "y": Y}, progress=events.append, **{"n_clusters": 2, "runs": 1} | arguments)
    assert not events
