"""Many K in shared passes."""

import numpy as np
import pytest

import dkmeans
from dkmeans import DkmeansWarning, InputError, KMeans, sweep
from tests.samples import bits, mixture

X = mixture(600, 3, 5, spread=6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "var-part", "scale": "zscore", "metric": "cosine"},
        {"init": "maximin", "max_iter": 3},
        {"init": "k-means++", "n_init": 3, "random_state": 5},
        {"init": "k-means||"},
        {"refine": True},
        {"refine": "thorough", "init": "k-means++", "n_init": 2},
        {"sample_size": 200, "refine": True},
        {"memory_limit": "150kB"},
    ],
    ids=str,
)
def test_each_model_and_score_equals_that_of_the_separate_fit(options):
    weights = np.arange(600) % 4 / 2 if "init" in options else None
    result = sweep(X, [7, 2, 3, 11, 3], sample_weight=weights, **options)
    assert list(result.models) == list(result.table.index) == [2, 3, 7, 11]
    for k, model in result.models.items():
        separate, row = KMeans(k, **options).fit(X, sample_weight=weights), result.table.loc[k]
        assert (bits(model), str(model.tree_), model.n_clusters) == (bits(separate), str(separate.tree_), k)
        assert (row.sse, row.n_iter, row.converged) == (
            separate.inertia_,
            separate.n_iter_,
            separate.converged_,
        )
        for name in ("silhouette", "calinski_harabasz", "davies_bouldin"):
            assert row[name] == float(getattr(dkmeans, name)(X, separate, sample_weight=weights))


def test_a_sweep_takes_at_most_twice_the_passes_of_its_costliest_fit(tmp_path):
    np.save(path := tmp_path / "rows.npy", mixture(20_000, 4, 8, spread=1.5))
    costliest = max(KMeans(k).fit(path).n_passes_ for k in range(2, 21))
    assert sweep(path, range(2, 21)).n_passes <= 2 * costliest


@pytest.mark.parametrize("name", ["s1", "s2", "a1"])
def test_the_true_k_is_suggested(name, benchmark_set):
    x, k = benchmark_set(f"sipu/{name}")
    assert sweep(x, range(2, 31)).suggested_k == k


def test_the_suggestion_comes_with_its_reason():
    corners = np.repeat(20 * np.eye(4), 50, axis=0) + mixture(200, 4, 1)
    result = sweep(corners, range(1, 9))
    assert result.suggested_k == 4
    assert "highest" in result.reason
    assert sweep(corners, range(1, 9), sample_weight=np.full(200, 1 / 200)).suggested_k == 4
    assert [line.split()[0] for line in str(result).splitlines() if line.endswith("<-")] == ["4"]
    assert np.isnan(result.table.silhouette[1])
    assert "the largest K tried" in sweep(corners, [2, 3, 4]).reason
    assert "need two clusters or more" in sweep(corners, [1]).reason
    assert "overlap" in sweep(mixture(300, 20, 1), [2, 3, 4]).reason


def test_the_number_of_distinct_rows_is_suggested_if_it_is_reached():
    with pytest.warns(DkmeansWarning, match="only 3 clusters"):
        result = sweep(np.repeat(X[:3], 5, axis=0), range(2, 6))
    assert (result.suggested_k, result.table.n_clusters.tolist()) == (3, [2, 3, 3, 3])


@pytest.mark.parametrize(
    ("ks", "options", "message"),
    [
        (5, {}, "range"),
        ([], {}, "at least one K"),
        ([0, 2], {}, "not 0"),
        ([2, 601], {}, "600 usable rows"),
        ([2, 3], {"init": X[:3]}, "init=.* serve only one K"),
    ],
)
def test_a_wrong_call_is_refused(ks, options, message):
    with pytest.raises(InputError, match=message):
        sweep(X, ks, **options)
