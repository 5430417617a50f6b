"""A tree keeps to the memory limit, or is refused before it starts."""

import re
import tracemalloc

import numpy as np
import pytest

from dkmeans import DivisiveClustering, InputError, KMeans
from dkmeans.engine.memory.plan import SLACK
from tests.samples import mixture


@pytest.fixture(autouse=True)
def _no_grace(monkeypatch):
    """So that small data is refused as large data would be."""
    monkeypatch.setattr("dkmeans.engine.memory.plan._GRACE", 0)


def peak_bytes(model, x, **given):
    tracemalloc.start()
    try:
        model.fit(x, **given)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def limit_named(model, x, cause, **given):
    """In bytes, by a refusal that comes before any pass of the tree."""
    events = []
    with pytest.raises(InputError, match=cause) as caught:
        model.set_params(progress=events.append).fit(x, **given)
    assert {event.phase for event in events} <= {"survey", "compiling"}
    return int(float(re.search(r"at least ([\d.]+) ?MB", str(caught.value))[1]) * 1e6)


@pytest.fixture(autouse=True, scope="module")
def _loaded_kernels():
    for weights in (None, np.full(400, 0.3)):
        KMeans(150, max_iter=1).fit(mixture(400, 70, 3), sample_weight=weights)


@pytest.mark.parametrize(
    "settings", [{}, {"init": "otsu-pca-part"}, {"init": "first", "refine": True}], ids=str
)
def test_few_wide_rows_need_no_covariance(settings):
    x = mixture(30, 6000, 3)  # its covariance would take 144 MB
    assert peak_bytes(KMeans(3, memory_limit="60MB", **settings), x) < 60e6


def test_few_wide_rows_need_not_be_counted_beforehand(tmp_path):
    x = mixture(12, 3000, 3).round(2)
    np.savetxt(path := tmp_path / "rows.csv", x, "%.2f", ",")
    model = DivisiveClustering(3, memory_limit="40MB")  # a covariance would take 36 MB
    assert model.fit(path).fingerprint_ == DivisiveClustering(3).fit(x).fingerprint_


@pytest.mark.parametrize("weights", [None, 2.5], ids=["plain", "weighted"])
def test_a_covariance_that_cannot_fit_is_refused_with_a_limit_that_holds(weights):
    x, model = mixture(700, 900 if weights is None else 500, 3), DivisiveClustering(3, memory_limit="8MB")
    given = {"sample_weight": weights and np.full(len(x), weights)}
    limit = limit_named(model, x, r"principal axes of \d+ columns. The start 'otsu-var-part'", **given)
    assert peak_bytes(model.set_params(memory_limit=limit), x, **given) < limit + SLACK
    assert model.set_params(memory_limit="8MB", split="otsu-var-part").fit(x, **given).counts_.sum() == 700


def test_uncounted_rows_that_turn_out_to_be_many_are_refused_after_the_survey(tmp_path):
    np.savetxt(path := tmp_path / "rows.csv", mixture(460, 900, 3), "%d", ",")
    model = DivisiveClustering(2, memory_limit="12MB")
    limit = limit_named(model, path, "principal axes of 900 columns")
    assert model.set_params(memory_limit=limit).fit(path).counts_.sum() == 460


def test_a_tree_that_cannot_fit_is_refused_with_a_limit_that_holds():
    x, model = mixture(6000, 40, 3), DivisiveClustering(2000, memory_limit="5MB")
    limit = limit_named(model, x, "too small for so many clusters")
    assert peak_bytes(model.set_params(memory_limit=limit), x) < limit + SLACK
