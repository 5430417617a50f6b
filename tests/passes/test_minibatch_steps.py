"""Mini-batch steps in one kernel, in a pass over joined runs, and in a pass run by run have the same bits."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import dask
import numpy as np
import pytest
from sklearn.base import clone

from dkmeans import MiniBatchKMeans
from dkmeans.engine.checkpoint import Checkpoint
from dkmeans.engine.memory.run_cache import Run
from dkmeans.passes.minibatch import steps
from dkmeans.passes.minibatch.batches import SortIntoBatches
from dkmeans.passes.minibatch.scoring import ScoreBatch
from tests.samples import bits, mixture
from tests.teams import in_small_pieces

ROWS = {
    "values": (mixture(18_000, 3, 12, spread=1.5), 150),
    "codes": (mixture(4000, 136, 30, spread=0.4).astype(np.float32), 250),
}
WAYS = "one kernel", "joined", "run by run"


@contextmanager
def taking_steps(way):
    """Within it, all steps are taken in this way, by three threads."""

    def noted(name, function):
        def call(*arguments):
            found = function(*arguments)
            used[name] += found is not None
            return found

        return call

    used = Counter()
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=3), in_small_pieces():
        patch.setattr(steps, "take_steps", noted("one kernel", steps.take_steps))
        patch.setattr(ScoreBatch, "scan_joined", noted("joined", ScoreBatch.scan_joined))
        patch.setattr(ScoreBatch, "scan", noted("run by run", ScoreBatch.scan))
        if way != "one kernel":
            patch.setattr(steps.Steps, "_short_batches", lambda _: None)
        if way == "run by run":
            patch.setattr(ScoreBatch, "scan_joined", lambda *_: None)
        yield
    assert set(+used) == {way}


@pytest.mark.parametrize("kind", ["plain", "weights", "cosine", "balance"])
@pytest.mark.parametrize("scoring", ROWS)
def test_every_way_gives_the_same_bits_in_any_order_of_rows(scoring, kind):
    (x, k), rng, found = ROWS[scoring], np.random.default_rng(0), []
    settings = {"cosine": {"metric": "cosine"}, "balance": {"balance": 0.5}}.get(kind, {})
    model, weights = MiniBatchKMeans(k, init=x[:k], max_iter=2, **settings), rng.uniform(0.5, 2, len(x))
    for way in WAYS:
        order = rng.permutation(len(x))
        with taking_steps(way):
            model.fit(x[order], sample_weight=weights[order] if kind == "weights" else None)
        found.append((bits(model), model.labels_[np.argsort(order)].tobytes()))
    assert model.recipe_.scoring == scoring
    assert found[0] == found[1] == found[2]


@pytest.mark.parametrize("settings", [{}, {"balance": 0.5}], ids=["plain", "balance"])
def test_a_fit_that_is_interrupted_resumes_in_another_way(settings, tmp_path, monkeypatch):
    """Saves are put off until the interrupt, when the step under way has changed the clusters in place."""

    def stop(event):
        ends.append(event.phase == "minibatch" and event.iteration and event.fraction == 1)
        if sum(map(bool, ends)) == 3:
            raise KeyboardInterrupt

    (x, k), saved = ROWS["values"], Checkpoint.saved
    model = MiniBatchKMeans(k, init="first", max_iter=3, **settings)
    whole = clone(model).fit(x)
    monkeypatch.setattr(Checkpoint, "saved", lambda self, unless_within: saved(self, np.inf))
    for way in *WAYS, *WAYS[::-1]:
        ends = []
        with taking_steps(way), pytest.raises(KeyboardInterrupt):
            model.set_params(checkpoint=tmp_path, progress=stop).fit(x)
    assert bits(model.set_params(progress=None).fit(x)) == bits(whole)
    assert model.n_passes_ < whole.n_passes_


def test_rows_that_were_sorted_into_the_scratch_file_count_once_they_stay_in_memory(tmp_path, monkeypatch):
    """A block is prepared for good only when there is room, as when another fit on its worker has ended."""

    def short_of_room(self, run):
        with mock.patch.object(run, "keeps", lambda at: run.index != 1 and Run.keeps(run, at)):
            return scan(self, run)

    (x, k), scan = ROWS["values"], SortIntoBatches.scan
    np.save(path := tmp_path / "rows.npy", x)
    model = MiniBatchKMeans(k, init="first", max_iter=1)
    expected = bits(model.fit(x))
    monkeypatch.setattr(SortIntoBatches, "scan", short_of_room)
    with in_small_pieces():
        assert bits(model.fit(path)) == expected
