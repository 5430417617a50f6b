"""The figures of Celebi and Kingravi's paper, which rounds them to integers."""

import numpy as np
import pandas as pd
import pytest

from dkmeans import DivisiveClustering, KMeans

ROUNDING = 0.5
LETTER, SHUTTLE, YEAST = 11, 18, 24


@pytest.fixture(scope="module", params=range(1, 25))
def figures(request, benchmark_set, data_folder):
    """A set's number, and a function from a method to our figures and the published ones."""
    x, k = benchmark_set(f"uci/{request.param:02}")
    table = pd.read_csv(data_folder / "uci" / "published.csv", index_col=["set", "method"]).loc[request.param]

    def of(method):
        model = KMeans(k, init=method, scale="minmax").fit(x.to_numpy())
        published = table.loc[method, ["initial_sse_mean", "final_sse_mean", "iterations_mean"]]
        return np.array([model.initial_inertia_, model.inertia_, model.n_iter_]), published.to_numpy(float)

    return request.param, of


def test_var_part_gives_the_published_errors_and_iterations(figures):
    np.testing.assert_allclose(*figures[1]("var-part"), rtol=0, atol=ROUNDING)


def test_maximin_gives_the_published_errors_and_iterations(figures):
    number, of = figures
    ours, published = of("maximin")
    np.testing.assert_allclose(ours[:2], published[:2], rtol=0, atol=1 + ROUNDING)
    assert ours[2] == published[2] or number == LETTER  # it has tied rows


@pytest.mark.parametrize(
    ("method", "shares"), [("pca-part", (0.017, 0.001)), ("otsu-pca-part", (0.015, 0.007))]
)
def test_the_pca_methods_come_close_to_the_published_errors(figures, method, shares):
    ours, published = figures[1](method)
    for at, share in enumerate(shares):
        np.testing.assert_allclose(ours[at], published[at], rtol=share, atol=ROUNDING)


def test_otsu_var_part_is_within_one_percent_or_lower(figures):
    number, of = figures
    ours, published = of("otsu-var-part")
    if number in (SHUTTLE, YEAST):
        assert (round(ours[1]), published[1]) == {SHUTTLE: (235, 274), YEAST: (61, 69)}[number]
    else:
        np.testing.assert_allclose(ours[:2], published[:2], rtol=0.01, atol=ROUNDING)


def test_ruspini_is_cut_where_the_paper_cuts_it(benchmark_set):
    x, k = benchmark_set("uci/00")
    splits = DivisiveClustering(k, split="var-part").fit(x).tree_.splits
    assert [(split.cluster, split.column) for split in splits] == [(0, "y"), (1, "x"), (0, "x")]
    assert [round(split.threshold, 6) for split in splits] == [92.026667, 66.975, 41.057143]


@pytest.mark.parametrize(("method", "errors"), [("pca-part", [408, 809]), ("otsu-pca-part", [943, 101])])
def test_the_first_split_of_shuttle_is_the_published_one(benchmark_set, method, errors):
    x = benchmark_set(f"uci/{SHUTTLE}")[0]
    (split,) = DivisiveClustering(2, split=method, scale="minmax").fit(x).tree_.splits
    assert [round(sse) for sse in (split.sse, split.left_sse, split.right_sse)] == [1836, *errors]
    # The mean is that of the bin numbers, and Otsu's threshold is the upper edge of its bin.
    mean_bin = int(np.average(np.arange(256), weights=split.histogram))
    assert (mean_bin, np.abs(split.bin_edges[1:] - split.otsu).argmin()) == (60, 104)
