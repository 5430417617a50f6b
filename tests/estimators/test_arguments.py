"""Only real arguments shape a fit, one that has no effect says so, and a drawn seed resumes."""

import numpy as np
import pandas as pd
import pytest

import dkmeans
from dkmeans import DivisiveClustering, DkmeansWarning, InputError, KMeans, MiniBatchKMeans
from tests.samples import bits, mixture

X = mixture(600, 4, 5)
FRAME = pd.DataFrame(X, columns=list("abcd"))
NOTES = {
    "split": "train",
    "algorithm": "minibatch",
    "estimator": "mine",
    "automatic": True,
    "init": pd.DataFrame({"note": ["text"]}),
    "tol": "loose",
    "refine": True,
    "balance": 0.01,
    "sample_size": 10,
    "n_init": 3,
}


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans, DivisiveClustering])
def test_attributes_that_are_no_arguments_change_nothing(kind, tmp_path):
    noted = kind(4)
    vars(noted).update({name: note for name, note in NOTES.items() if name not in noted.get_params()})
    noted.fit(X).save(tmp_path / "noted.json")
    kind(4).fit(X).save(tmp_path / "plain.json")
    assert (tmp_path / "noted.json").read_text() == (tmp_path / "plain.json").read_text()


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
@pytest.mark.parametrize("init", ["auto", "maximin", "first", X[:4]], ids=range(4))
def test_restarts_of_a_start_that_never_varies_are_warned_of(kind, init):
    with pytest.warns(DkmeansWarning, match="n_init=.* is 10.* runs once"):
        model = kind(4, init=init, n_init=10).fit(X)
    assert model.fingerprint_ == kind(4, init=init, n_init="auto").fit(X).fingerprint_


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
@pytest.mark.parametrize("is_counted", [True, False])
def test_a_sample_of_more_rows_than_there_are_takes_no_memory(kind, is_counted, tmp_path):
    FRAME.to_csv(path := tmp_path / "rows.csv", index=False)
    model = kind(4, sample_size=10**9, memory_limit="100MB").fit(X if is_counted else path)
    assert model.fingerprint_ == kind(4).fit(X).fingerprint_


def interrupt(event):
    if event.iteration == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize("state", [None, np.random.RandomState(0), np.random.default_rng(0)], ids=range(3))
def test_a_fit_resumes_with_the_seed_that_it_drew(state, tmp_path):
    options = {"init": "k-means++", "tol": 0, "checkpoint": tmp_path / "state"}
    model, events = KMeans(30, random_state=state, progress=interrupt, **options), []
    with pytest.raises(KeyboardInterrupt, match="run the same fit again"):
        model.fit(X)
    model.set_params(progress=events.append).fit(X).save(tmp_path / "model.json")
    assert "seeding" not in {event.phase for event in events if event.fraction == 1}
    seed = dkmeans.load(tmp_path / "model.json").random_state
    assert bits(model) == bits(KMeans(30, init="k-means++", tol=0, random_state=seed).fit(X))
    with pytest.raises(InputError, match=f"random_state was {seed}"):
        KMeans(30, random_state=seed + 1, **options).fit(X)
