import dask.array as da
import numpy as np
import pytest

from dkmeans import DkmeansWarning, InputError, KMeans, open_dataset
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.passes.sampling.by_hash import DrawByHash
from dkmeans.passes.survey import survey
from tests import plain
from tests.samples import bits, fixed_mixture, mixture


def sample_of(x, size, weights=None):
    with Rows(ScanSetup.of(open_dataset(x), 4, weights=weights), Needs(), Resources()) as rows:
        return draw_sample(survey(rows, FOR_PASSES), size, 4)


def test_every_reported_figure_is_for_all_rows():
    x = mixture(5000, 4, 12)
    model = KMeans(8, sample_size=500, refine=True).fit(x)
    labels = plain.nearest(x, model.cluster_centers_)[0]
    start = KMeans(8, sample_size=500, max_iter=0).fit(x)
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels))
    assert model.inertia_ == plain.exact_sse(x, model.cluster_centers_, labels)
    first_labels = plain.nearest(x, start.cluster_centers_)[0]
    assert start.initial_inertia_ == plain.exact_sse(x, start.cluster_centers_, first_labels)
    assert model.inertia_ <= model.initial_inertia_
    assert model.tree_ is None  # its sizes would be the sample's


@pytest.mark.parametrize(
    "options",
    [{}, {"refine": True}, {"metric": "cosine"}, {"scale": "minmax", "init": "maximin"}, {"missing": "skip"}],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_row_order_chunks_dtype_and_memory_change_no_bit(options, weighted):
    rng = np.random.default_rng(0)
    x = np.round(4 * mixture(12_000, 3, 9)) + 0.5  # many copies and ties
    x[:3000] = x[0]
    if "missing" in options:
        x[rng.random(x.shape) < 0.01] = np.nan
    w, order = rng.random(len(x)) ** 8 * (rng.random(len(x)) > 0.1), rng.permutation(len(x))
    model = KMeans(6, sample_size=400, **options).fit(x, sample_weight=w if weighted else None)
    other = KMeans(6, sample_size=400, memory_limit="250kB", **options)
    shuffled = da.from_array(x[order].astype(np.float32), chunks=(2500, 2))
    assert bits(other.fit(shuffled, sample_weight=w[order] if weighted else None)) == bits(model)


def test_minus_zero_is_drawn_as_zero():
    x = np.round(mixture(5000, 4, 5))
    assert np.signbit(x[x == 0]).any()
    assert bits(KMeans(5, sample_size=100).fit(x)) == bits(KMeans(5, sample_size=100).fit(x + 0.0))


def test_the_sample_stands_for_the_data():
    x = mixture(100_000, 3, 5)
    rows, weights = sample_of(x, 4000)
    assert 4000 <= len(rows) <= 4200
    np.testing.assert_allclose(np.average(rows, axis=0, weights=weights), x.mean(axis=0), atol=0.15)
    np.testing.assert_allclose(np.cov(rows.T, aweights=weights), np.cov(x.T), atol=0.5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("by_weight", [False, True])
def test_a_much_repeated_row_has_its_true_share(seed, by_weight):
    x = mixture(30_000, 3, 5, seed)
    w = np.r_[20_001, np.ones(len(x) - 1)]
    rows, weights = sample_of(x, 600, w) if by_weight else sample_of(x.repeat(w.astype(int), axis=0), 600)
    assert weights[(rows == x[0]).all(axis=1)].sum() / weights.sum() == pytest.approx(0.4, abs=0.04)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("refine", [False, True])
def test_a_small_distant_group_gets_its_cluster(seed, refine):
    x = mixture(50_000, 3, 4, seed, spread=10)
    x[:5] = 5000 + np.random.default_rng(seed).normal(size=(5, 3))
    model = KMeans(5, sample_size=300, refine=refine).fit(x)
    assert model.counts_[model.labels_[0]] == 5


def test_a_sample_as_large_as_the_data_changes_nothing():
    x = mixture(500, 3, 5)
    assert bits(KMeans(5, sample_size=500).fit(x)) == bits(KMeans(5).fit(x))


@pytest.mark.parametrize(("n_copies", "n_draws"), [(1, 1), (50, 2)])
def test_a_guess_at_the_distinct_rows_changes_no_sample(n_copies, n_draws, monkeypatch):
    x, shares, scan = mixture(10_000 // n_copies, 3, 4).repeat(n_copies, axis=0), set(), DrawByHash.scan
    monkeypatch.setattr(DrawByHash, "scan", lambda draw, run: shares.add(draw.share) or scan(draw, run))
    monkeypatch.setattr(Rows, "is_resident", False)
    expected = sample_of(x, 100)
    assert shares == {1}
    shares.clear()
    monkeypatch.setattr(Rows, "is_resident", True)
    np.testing.assert_equal(sample_of(x, 100), expected)
    assert len(shares) == n_draws
    assert min(shares) < 0.1


def test_few_distinct_rows_are_all_taken():
    x = np.eye(3).repeat([900, 99, 1], axis=0)
    rows, weights = sample_of(x, 10)
    assert (weights @ rows).tolist() == [900, 99, 1]
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        assert sorted(KMeans(5, sample_size=10).fit(x).counts_) == [1, 99, 900]


@pytest.mark.parametrize("init", ["first", "given"])
def test_a_start_that_is_not_drawn_is_not_changed_by_the_sample(init):
    x = mixture(3000, 2, 4)
    model = KMeans(
        4, init=x[:4] if init == "given" else init, sample_size=100, max_iter=0, scale="zscore"
    ).fit(x)
    np.testing.assert_allclose(model.cluster_centers_, x[:4])


def test_a_sample_smaller_than_k_is_refused():
    with pytest.raises(InputError, match=r"sample_size.*at least 8"):
        KMeans(8, sample_size=7).fit(mixture(100, 2, 3))


def test_this_method_version_gives_the_stored_result():
    assert (
        KMeans(12, sample_size=300, refine=True).fit(fixed_mixture(4000, 5, 30)).fingerprint_
        == "c7e34cab78d52c75"
    )
