"""Same rows, same answer."""

import warnings
from collections import Counter
from itertools import pairwise
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans import DivisiveClustering, DkmeansWarning, KMeans
from dkmeans._version import METHOD_VERSION
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.memory.spill import Spilled
from dkmeans.passes.lloyd.boundary import Boundary
from tests import stored_fits
from tests.io.cases import ONLY_FLOAT32, READERS
from tests.plain import DIVISIVE
from tests.samples import bits, fixed_mixture, mixture
from tests.teams import in_small_pieces

UNORDERED = (*DIVISIVE, "maximin")
ORDERED = ("first", "forgy", "macqueen", "k-means++", "k-means||")
KINDS = {
    "mixture": lambda rng, n, d: mixture(n, d, 5, rng),
    "ties": lambda rng, n, d: rng.integers(-3, 4, (n, d)),
    "bytes": lambda rng, n, d: rng.integers(0, 256, (n, d)),
    "duplicates": lambda rng, n, d: rng.normal(size=(6, d))[rng.integers(6, size=n)],
    "signed zeros": lambda rng, n, d: rng.choice([-0.0, 0.0, 1.0], (n, d)),
    "wide range": lambda rng, n, d: rng.normal(size=(n, d)) * 10.0 ** rng.integers(-15, 15, (n, d)),
    "unequal columns": lambda rng, n, d: rng.normal(size=(n, d)) * 10.0 ** rng.integers(-12, 12, d),
    "far from zero": lambda rng, n, d: mixture(n, d, 5, rng) + 1e12,
    "single precision": lambda rng, n, d: mixture(n, d, 5, rng).astype(np.float32),
}


@st.composite
def problems(draw, inits, lengths=(14, 60, 400), widths=(1, 2, 3, 5, 9, 36)):
    """Rows, weights and an estimator."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, d = draw(st.sampled_from(lengths)), draw(st.sampled_from(widths))
    x = KINDS[draw(st.sampled_from(list(KINDS)))](rng, n, d).astype(np.float64)
    weights = draw(st.sampled_from([None, None, rng.integers(0, 4, n) * 1.0, np.exp(5 * rng.normal(size=n))]))
    options = {"scale": draw(st.sampled_from([None, None, "minmax", "zscore"])), "missing": "skip"}
    options["metric"] = draw(st.sampled_from(["euclidean", "euclidean", "cosine"]))
    if draw(st.booleans()):
        x[rng.integers(n, size=n // 8), rng.integers(d, size=n // 8)] = np.nan
        options["missing"] = draw(st.sampled_from(["skip", "mean"]))
    init, k = draw(st.sampled_from(inits)), draw(st.integers(1, 2 if n == 14 else 12))
    if init in DIVISIVE and draw(st.integers(0, 3)) == 3:
        return x, weights, DivisiveClustering(k, split=init, **options)
    return x, weights, KMeans(k, init=init, max_iter=15, random_state=draw(st.integers(0, 9)), **options)


def exact_dtypes(x):
    with np.errstate(all="ignore"):
        dtypes = ("f8", ">f8", "f4", "f2", "i8", "i1", "u1")
        return [dtype for dtype in dtypes if np.array_equal(x.astype(dtype), x, equal_nan=True)]


def fitted(model, x, weights=None):
    """The result's bits, and the labels."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fewer distinct rows", DkmeansWarning)
        model.fit(x, sample_weight=weights)
    return bits(model), np.asarray(model.labels_)


def check_another_way(data, x, weights, model, order, tables=0):
    expected, labels = fitted(model, x, weights)
    stored = x[order].astype(data.draw(st.sampled_from(exact_dtypes(x)), "dtype"))
    if data.draw(st.booleans(), "chunked"):
        cuts = sorted(data.draw(st.lists(st.integers(0, len(x)), max_size=4), "cuts"))
        rows = tuple(stop - start for start, stop in pairwise([0, *cuts, len(x)]))
        stored = da.from_array(stored, chunks=(rows, data.draw(st.sampled_from([-1, 20]), "columns")))
    least = tables + 2 * x.nbytes + 12_000 * (x.shape[1] + 4)
    model.memory_limit = data.draw(st.sampled_from([None, least, 2 * least]), "memory")
    model.scratch_dir = data.draw(st.sampled_from([None, False]), "scratch")
    threads = dask.config.set(num_workers=data.draw(st.integers(1, 3), "threads"))
    with threads, in_small_pieces():
        found, moved = fitted(model, stored, None if weights is None else weights[order])
    assert found == expected
    np.testing.assert_array_equal(moved, labels[order])


@settings(max_examples=120)
@given(problems(UNORDERED), st.data())
def test_row_order_chunks_dtype_threads_and_memory_change_no_bit(problem, data):
    order = np.random.default_rng(data.draw(st.integers(0, 99))).permutation(len(problem[0]))
    check_another_way(data, *problem, order)


@settings(max_examples=60)
@given(problems(ORDERED), st.data())
def test_with_a_seed_only_row_order_matters(problem, data):
    check_another_way(data, *problem, np.arange(len(problem[0])))


@settings(max_examples=60)
@given(problems(UNORDERED + ORDERED))
def test_bounds_and_other_state_between_passes_change_no_bit(problem):
    x, weights, model = problem
    expected, labels = fitted(model, x, weights)
    with mock.patch.object(Run, "remember"):
        found, plain_labels = fitted(model, x, weights)
    assert found == expected
    np.testing.assert_array_equal(plain_labels, labels)


@pytest.mark.parametrize(("d", "k"), [(2, 40), (24, 70), (70, 130), (70, 260)])
def test_bounds_change_no_bit_over_many_iterations_and_clusters(d, k):
    x, model = mixture(4000, d, 10, spread=0.5).astype(np.float32), KMeans(k, init="first", max_iter=25)
    expected = fitted(model, x)[0]
    with mock.patch.object(Run, "remember"):
        assert fitted(model, x)[0] == expected


@pytest.mark.parametrize("k", [130, 260], ids=["float32 filter", "codes"])
@pytest.mark.parametrize("kind", ["mixture", "ties", "far from zero", "single precision", "wide range"])
@settings(max_examples=2)
@given(st.data())
def test_with_bounds_for_groups_of_centres_no_other_way_changes_a_bit(kind, k, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    x = KINDS[kind](rng, 1500, 67).astype(np.float64)
    model = KMeans(k, init=x[:k], max_iter=6)
    check_another_way(data, x, None, model, rng.permutation(len(x)), 400 * k * 67)


@pytest.fixture
def calls(monkeypatch):
    """Counts the calls by which rows that do not fit in memory are handled."""
    counts = Counter()

    def spy(owner, name):
        method = getattr(owner, name)

        def counted(*arguments):
            counts[name] += 1
            return method(*arguments)

        monkeypatch.setattr(owner, name, counted)

    spy(Spilled, "read")
    spy(Boundary, "update")
    return counts


@pytest.mark.parametrize("scratch_dir", [None, False])
@pytest.mark.parametrize(
    ("options", "weighted"),
    [({}, False), ({"scale": "zscore", "init": "maximin"}, True), ({"metric": "cosine"}, False)],
    ids=str,
)
def test_rows_that_do_not_fit_in_memory_give_the_same_bits(options, weighted, scratch_dir, calls, tmp_path):
    x = mixture(40_000, 4, 6, spread=1.0)
    x[::97, 1] = np.nan
    weights = np.arange(len(x)) % 5 / 3 if weighted else None
    expected, labels = fitted(KMeans(6, missing="skip", **options), x, weights)
    assert not calls
    np.save(tmp_path / "rows.npy", x)
    model = KMeans(6, missing="skip", memory_limit=x.nbytes, scratch_dir=scratch_dir, **options)
    found, streamed = fitted(model, tmp_path / "rows.npy", weights)
    assert found == expected
    np.testing.assert_array_equal(streamed, labels)
    assert calls["update"] > 0
    assert (calls["read"] > 0) == (scratch_dir is None)


def test_any_rows_under_a_tight_limit_give_the_same_bits(calls, tmp_path):
    @settings(max_examples=25)
    @given(
        problems(UNORDERED + ORDERED, [8000], [2, 3, 5]), st.sampled_from([None, False]), st.integers(3, 9)
    )
    def check(problem, scratch_dir, eighths):
        x, weights, model = problem
        expected, labels = fitted(model, x, weights)
        np.save(path := tmp_path / "rows.npy", x)
        model.set_params(memory_limit=80_000 + x.nbytes * eighths // 8, scratch_dir=scratch_dir)
        found, streamed = fitted(model, path, weights)
        assert found == expected
        np.testing.assert_array_equal(streamed, labels)

    check()
    assert calls["read"] > 0
    assert calls["update"] > 0


@pytest.mark.parametrize("name", stored_fits.FITS)
def test_this_method_version_gives_the_stored_results(name):
    assert METHOD_VERSION == 1
    assert stored_fits.outcome(name) == stored_fits.EXPECTED[name]


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_gives_one_fingerprint_and_the_same_labels(reader, tmp_path):
    x = fixed_mixture(120, 4).astype("f4" if reader in ONLY_FLOAT32 else "f8").astype("f8")
    x[[5, 119], [1, 3]] = np.nan
    model = KMeans(5, scale="minmax", missing="skip")
    expected, labels = fitted(model, x)
    found, stored = fitted(model, READERS[reader](x, tmp_path))
    assert found == expected
    np.testing.assert_array_equal(stored.reshape(-1), labels)
