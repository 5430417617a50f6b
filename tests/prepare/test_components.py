"""Principal components agree with an exact PCA, and keep the promise."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy.sparse import csr_array

import dkmeans
from dkmeans import InputError, KMeans, Prepare
from dkmeans.algorithms import thresholds
from dkmeans.cli import main
from tests.prepare.tables import PREPARE, customers
from tests.samples import bits, fixed_mixture, fixed_sparse


def falling(n_rows, n_columns, slope=1.0):
    """Rows far from the origin, whose i-th pattern has a variance of i^-slope."""
    rng, n = np.random.default_rng(0), min(n_rows, n_columns)
    amounts = rng.normal(size=(n_rows, n)) * np.arange(1, n + 1) ** (-slope / 2)
    return (amounts @ rng.normal(size=(n, n_columns)) + 300).astype(np.float32)


# One for each way to the components: all of a covariance, a search in it, and a search by passes.
ROWS = {
    "narrow": falling(900, 12),
    "covariance": falling(400, 300),
    "wide": falling(150, 2100),
    "mostly zeros": fixed_sparse(500, 3000, 9) + (np.arange(3000) == 7) * 40,
}


def exact(x, w=None):
    """The mean, each component's sum of squares, and the axes as rows."""
    w, x = np.ones(len(x)) if w is None else w, x.astype(float)
    mean = np.average(x, axis=0, weights=w)
    _, roots, axes = np.linalg.svd((x - mean) * np.sqrt(w)[:, None], full_matrices=False)
    return mean, roots**2, axes


def fit(x, components=5, k=3, sample_weight=None, **arguments):
    return KMeans(k, prepare=Prepare(components=components), **arguments).fit(x, sample_weight=sample_weight)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ROWS)
def test_the_fit_is_that_of_an_exact_pca_mapped_back(name, weighted):
    x = ROWS[name]
    w = np.random.default_rng(1).lognormal(size=len(x)) * (np.arange(len(x)) % 9 > 0) if weighted else None
    mean, squares, axes = exact(x, w)
    assert fit(x, k=1, sample_weight=w).inertia_ == pytest.approx(squares[:5].sum(), rel=1e-6)
    model = fit(x, sample_weight=w, init="first", tol=0)
    plain = KMeans(3, init="first", tol=0).fit((x - mean) @ axes[:5].T, sample_weight=w)
    np.testing.assert_array_equal(model.labels_, plain.labels_)
    expected = plain.cluster_centers_ @ axes[:5]
    np.testing.assert_allclose(model.cluster_centers_ - mean, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("slope", [1, 0.5, 0])
def test_the_search_of_large_data_stops_within_a_thousandth_of_the_variance(slope, monkeypatch):
    monkeypatch.setattr(thresholds, "QUICK_PASS_VALUES", 0)
    x = falling(500, 2100, slope)
    assert fit(x, 14, k=1).inertia_ == pytest.approx(exact(x)[1][:14].sum(), rel=1e-3)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ROWS)
def test_order_chunks_format_and_memory_change_nothing(name, weighted, tmp_path):
    x, order = ROWS[name], np.random.default_rng(0).permutation(len(ROWS[name]))
    w = np.arange(len(x)) % 5 / 3 if weighted else None
    model = fit(x, sample_weight=w)
    x, w = x[order], w[order] if weighted else None
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(70, 1000))
    for data, arguments in [
        (da.from_array(x.astype(float), chunks=(101, -1)), {}),
        (csr_array(x), {"n_threads": 1}),
        (tmp_path / "x.zarr", {"memory_limit": "8MB"}),
    ]:
        other = fit(data, sample_weight=w, **arguments)
        assert bits(other) == bits(model)
        np.testing.assert_array_equal(other.labels_, model.labels_[order])
        np.testing.assert_array_equal(model.predict(data), model.labels_[order])
    few = [
        model.nearest_centers(rows, 2)[1][:3] for rows in (x[:3], csr_array(x[:3]), np.tile(x[:3], (90, 1)))
    ]
    assert len({each.tobytes() for each in few}) == 1


@pytest.mark.parametrize(("name", "share"), [("narrow", 0.8), ("covariance", 0.8), ("wide", 0.85)])
def test_a_share_gives_the_fewest_components_that_explain_it(name, share):
    squares = exact(ROWS[name])[1]
    n = int((squares.cumsum() < share * squares.sum()).sum()) + 1
    model = fit(ROWS[name], share, k=1)
    assert model.inertia_ == pytest.approx(squares[:n].sum(), rel=1e-5)
    assert f"{n}, with {squares[:n].sum() / squares.sum():.1%} of the variance" in model.summary()


def test_components_come_after_the_other_steps_and_before_unit_length():
    x, factors = ROWS["narrow"] - 299.0, np.arange(12) / 4
    x[::7, 2] = np.nan
    prepare = Prepare(fill=1, log=[3], scale="zscore", weights=factors, components=4)
    scaled = np.nan_to_num(x.astype(float), nan=1)
    scaled[:, 3] = np.sign(scaled[:, 3]) * np.log1p(np.abs(scaled[:, 3]))
    scaled = (scaled - scaled.mean(axis=0)) / scaled.std(axis=0) * factors
    model = KMeans(3, prepare=prepare, metric="cosine", init="first").fit(x)
    plain = KMeans(3, metric="cosine", init="first").fit(scaled @ exact(scaled)[2][:4].T)
    np.testing.assert_allclose(
        model.transform(x), plain.transform(scaled @ exact(scaled)[2][:4].T), atol=1e-5
    )


def test_all_components_of_a_table_change_neither_labels_nor_centres():
    frame = customers()
    whole = KMeans(4, prepare=PREPARE, init="first").fit(frame)
    model = KMeans(4, prepare=replace(PREPARE, components=1 - 1e-12), init="first").fit(frame)
    np.testing.assert_array_equal(model.labels_, whole.labels_)
    np.testing.assert_allclose(model.to_frame(), whole.to_frame(), rtol=1e-5, atol=1e-5)
    assert model.names_ == whole.names_
    assert (
        model.describe(frame).drop(columns="distance").equals(whole.describe(frame).drop(columns="distance"))
    )


@pytest.mark.parametrize("name", ["covariance", "wide"])
def test_a_column_of_next_to_no_weight_comes_back_as_its_twin_does(name):
    """As the cells at a pole do."""
    x, weights = ROWS[name].copy(), np.ones(ROWS[name].shape[1])
    x[:, 0], weights[0] = x[:, 1], 1e-8
    centers = KMeans(3, prepare=Prepare(weights=weights, components=5)).fit(x).cluster_centers_ - 300
    np.testing.assert_allclose(centers[:, 0], centers[:, 1], atol=1e-4 * np.abs(centers).max())


def test_an_update_keeps_the_components_and_moves_the_centres_within_them():
    old, new = np.split(ROWS["wide"], [100])
    model = fit(old, tol=0)
    mean, _, axes = exact(old)
    plain = KMeans(3, init=(model.cluster_centers_ - mean) @ axes[:5].T).fit((old - mean) @ axes[:5].T)
    model.partial_fit(new)
    plain.partial_fit((new - mean) @ axes[:5].T)
    np.testing.assert_array_equal(model.counts_, plain.counts_)
    np.testing.assert_allclose(model.cluster_centers_, plain.cluster_centers_ @ axes[:5] + mean, atol=1e-3)


# Without scratch space, the survey, the covariance and the projection each read them.
@pytest.mark.parametrize(("scratch_dir", "n_readings"), [(None, 1), (False, 3)])
@pytest.mark.parametrize("components", [5, 390], ids=["that fit", "that do not"])
def test_rows_beyond_the_memory_are_projected_once(scratch_dir, n_readings, components):
    n_read, x = [], falling(3000, 400)

    def read(block):
        n_read.append(len(block))
        return block

    lazy = da.from_array(x, chunks=(100, -1)).map_blocks(read, meta=x[:0])
    model = fit(lazy, components, memory_limit="8MB", scratch_dir=scratch_dir, max_iter=4)
    expected = fit(x, components, max_iter=4)
    assert bits(model) == bits(expected)
    np.testing.assert_array_equal(model.labels_, expected.labels_)
    if components == 390 and scratch_dir is False:  # which leaves them no place
        assert sum(n_read) > n_readings * len(x)
    else:
        assert sum(n_read) == n_readings * len(x)


@pytest.mark.parametrize(
    ("x", "asked", "message"),
    [
        (ROWS["narrow"], 13, "is 13, but there can be only 12, as .* has 12 columns. Ask for at most 12"),
        (ROWS["wide"][:9], 9, "only 8, as .* has 9 usable rows"),
        (ROWS["narrow"] * (np.arange(12) < 3), 4, "only 3, as .* 3 varying columns"),
        (np.tile(ROWS["narrow"], 2), 13, "only 12, as the others .* are zero"),
        (np.tile(ROWS["wide"][:7], (9, 1)), 8, "only 6, as the others .* are zero"),
        (np.ones((9, 4)), 0.9, "only 0, .* Leave it out"),
    ],
)
def test_more_components_than_the_data_has_are_refused(x, asked, message):
    with pytest.raises(InputError, match=message):
        fit(x, asked, k=1)


@pytest.mark.parametrize("asked", [0, -1, 1.0, 2.5, True, "all", float("nan"), 5000])
def test_what_is_neither_a_count_nor_a_share_is_refused(asked):
    with pytest.raises(InputError, match="must be a whole number from 1 to 2,048, or a share"):
        Prepare(components=asked)


def test_a_search_that_outgrows_the_memory_says_what_would_do():
    x = csr_array(fixed_sparse(2000, 20_000, 9))
    with pytest.raises(
        InputError, match=r"too small for the principal components\. Fewer take less\. Set memory"
    ):
        fit(x, 200, memory_limit="20MB")


@pytest.mark.parametrize("name", ["model.json", "model.npz", "pickle"])
def test_a_saved_model_keeps_its_components(name, tmp_path):
    model = fit(x := ROWS["mostly zeros"])
    model.save(tmp_path / name)
    loaded = pickle.loads(pickle.dumps(model)) if name == "pickle" else dkmeans.load(tmp_path / name)
    assert (loaded.prepare_, bits(loaded)) == (Prepare(components=5), bits(model))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(loaded.tree_)).predict(x), model.tree_.predict(x))
    assert "PC1" in loaded.tree_.rules()


def test_a_resumed_fit_takes_up_the_components_of_the_same_rows_only(tmp_path):
    def interrupt(event):
        if event.phase == "lloyd":
            raise KeyboardInterrupt

    x, events = ROWS["wide"] * (np.arange(2100) > 0), []
    with pytest.raises(KeyboardInterrupt):
        fit(x, checkpoint=tmp_path, progress=interrupt)
    with pytest.raises(InputError, match="other settings: prepare was"):
        fit(x, 6, checkpoint=tmp_path, progress=events.append)
    swapped, wider = x.copy(), x.copy()
    swapped[:2, 1], wider[0, 0] = x[1::-1, 1], 1  # the same moments, and the same projections
    for other in swapped, wider:
        with pytest.raises(InputError, match="other data"):
            fit(other, checkpoint=tmp_path)
    assert bits(fit(x[::-1], checkpoint=tmp_path, progress=events.append)) == bits(fit(x))
    assert {event.phase for event in events} & {"components", "lloyd"} == {"lloyd"}


def test_the_stored_sample_opens_and_pins_the_bits():
    path, x = Path(__file__).parents[1] / "model" / "samples" / "components-5.json", fixed_mixture(90, 6)
    stored = dkmeans.load(path)
    assert json.loads(path.read_text())["version"] == 5
    assert fit(x, 2, n_bins=8).fingerprint_ == stored.fingerprint_
    np.testing.assert_array_equal(np.bincount(stored.predict(x)), stored.counts_)


@pytest.mark.parametrize(
    "change", [{"columns": np.arange(12)[::-1]}, {"axes": np.eye(12)[:, :5]}, {"mean": [0.0]}]
)
def test_damaged_components_are_refused(change):
    state = fit(ROWS["narrow"]).__getstate__()
    state["_model"]["components"] |= change
    with pytest.raises(InputError, match="is damaged"):
        KMeans().__setstate__(state)


@pytest.mark.parametrize("asked", [4, 0.8])
def test_the_command_line_takes_a_count_or_a_share(asked, tmp_path, capsys):
    np.save(path := tmp_path / "x.npy", ROWS["narrow"])
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(path), "-k", "3", "--components", str(asked), "--json"])
    assert json.loads(capsys.readouterr().out)["fingerprint"] == fit(ROWS["narrow"], asked).fingerprint_
