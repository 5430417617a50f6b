"""Principal components of awkward rows, and what a user is told when they cannot be had."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from dkmeans import InputError, KMeans, Prepare
from dkmeans.cli import main
from dkmeans.io.columns import Catalog
from dkmeans.model import file


def rows(n_columns):
    return np.random.default_rng(0).normal(size=(40, n_columns)) / np.sqrt(np.arange(1, n_columns + 1))


def estimator(components, k=1, **arguments):
    return KMeans(k, prepare=Prepare(components=components), **arguments)


def command(line, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, capsys.readouterr().err


@pytest.mark.parametrize("n_columns", [200, 2100])
@pytest.mark.parametrize("fault", ["outlier", "large column", "larger column", "row of zeros"])
def test_one_great_component_does_not_blur_the_others(fault, n_columns):
    x = rows(n_columns)
    if fault == "outlier":
        x[3] *= 3e4
    elif fault == "row of zeros":
        x[1:] += 1000
    else:
        x[:, 3] *= 1e4 if fault == "large column" else 1e8
    found = estimator(5).fit(x)._model.preparation.components
    centered = x - x.mean(axis=0)
    exact = np.linalg.svd(centered, compute_uv=False)[:5]
    np.testing.assert_allclose(np.linalg.norm(centered @ found.axes, axis=0), exact, rtol=2e-3)
    other = estimator(5).fit(csr_array(x[::-1]))._model.preparation.components
    np.testing.assert_array_equal(other.axes, found.axes)


def test_the_search_does_not_chase_the_rounding_beyond_the_last_component():
    rng = np.random.default_rng(0)
    model = estimator(1 - 1e-12).fit(rng.normal(size=(900, 3)) @ rng.normal(size=(3, 2200)))
    assert "components   3," in model.summary()
    assert model.n_passes_ <= 12


def test_components_that_an_outlier_hides_are_had_as_the_error_advises():
    x = rows(30)
    x[3] *= 1e12
    with pytest.raises(InputError, match=r"only 1, .* outlier dwarfs the rest, .* clip="):
        estimator(3).fit(x)
    assert "components   3," in KMeans(2, prepare=Prepare(components=3, clip=0.05)).fit(x).summary()


def test_a_first_batch_that_is_too_small_is_refused_and_leaves_no_trace():
    model, x = estimator(3, 2), rows(6)
    with pytest.raises(InputError, match="Or give more rows: partial_fit keeps"):
        model.partial_fit(x[:3])
    assert model.partial_fit(x).fingerprint_ == estimator(3, 2).fit(x).fingerprint_
    assert "of the last update's rows within the components" in model.partial_fit(x).summary()


def test_a_limit_below_the_covariance_blames_the_columns():
    with pytest.raises(InputError, match="too small for the covariance of 2,000 columns"):
        estimator(1, memory_limit="20MB").fit(rows(2000))


def test_a_row_at_the_mean_has_no_direction_in_its_components():
    with pytest.raises(InputError, match=r"row 1 .* is all zeros in its components"):
        estimator(1, metric="cosine").fit([[1, 1], [2, 2], [3, 3]])


def test_columns_are_not_named_for_a_preparation_that_names_none(monkeypatch):
    """That takes seconds, and more memory than the fit, for a million hashed ones."""
    monkeypatch.setattr(Catalog, "_index", lambda self: pytest.fail("the columns were named"))
    assert estimator(2).fit(csr_array(rows(6))).n_features_in_ == 6


def test_the_size_of_json_is_foreseen_by_the_components(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, limit=100_000))
    np.save("x.npy", rows(300))
    assert command("fit x.npy -k 8 --components 2 --model few.json", capsys)[0] == 0
    status, error = command("fit x.npy -k 2 --components 20 --model many.json --checkpoint begun", capsys)
    assert status != 0
    assert "2 clusters and 20 components of 300 columns" in error
    assert not (tmp_path / "begun").exists()


def test_automatic_preparation_is_not_said_to_choose_components(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", rows(6))
    assert "does not go with" in command("fit x.npy -k 2 --prepare auto --components 2", capsys)[1]
