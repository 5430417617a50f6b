"""A message names the true cause."""

import numpy as np
import pytest

from dkmeans import DkmeansWarning, InputError, KMeans

LINE = np.arange(1.0, 7)[:, None] * [1, 2]


@pytest.mark.parametrize(
    ("x", "weights", "settings", "cause"),
    [
        (LINE[[0, 0, 0, 1, 1]], None, {}, "fewer distinct rows than n_clusters=3, so .* 2 clusters"),
        (LINE, None, {"metric": "cosine"}, "of one direction count as one"),
        (LINE[[0, 0, 1, 1, 2]], [1, 1, 1, 1, 0], {}, "once rows of weight 0 are left out"),
        (
            [[1, 1], [1, 1], [2, 2], [3, np.nan]],
            None,
            {"missing": "skip"},
            "once incomplete rows are skipped",
        ),
        ([[0, 0], [0, 1e-200], [1, 0]], None, {}, "squared distance is 0 in float64, so .* 2 clusters"),
    ],
)
def test_too_few_clusters_are_explained(x, weights, settings, cause):
    with pytest.warns(DkmeansWarning, match=cause):
        KMeans(3, **settings).fit(np.array(x), sample_weight=weights)


def test_columns_without_any_value_are_counted():
    x = np.random.default_rng(0).normal(size=(30, 120))
    x[:, 4:40] = np.nan
    with pytest.raises(
        InputError, match=r"36 of the 120 columns \(column 4, .*column 13, \.\.\.\) are missing"
    ):
        KMeans(3, missing="skip").fit(x)
