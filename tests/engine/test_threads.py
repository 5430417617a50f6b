"""Whole fits give the same bits however many threads share them, and leave no thread behind."""

import itertools
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.base import clone

from dkmeans import KMeans, MiniBatchKMeans
from dkmeans.arrays import frozen
from dkmeans.engine import local
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.kernels.stack import Stack
from dkmeans.passes.tree.routing import Router
from tests.cluster.processes import in_forked_child
from tests.samples import bits, mixture
from tests.teams import PATIENCE, helpers, in_small_pieces, no_helper_left

NARROW = mixture(24_000, 5, 12, spread=1.5)
WIDE = mixture(4000, 136, 30, spread=0.4).astype(np.float32)
GAPS = np.where((np.arange(len(NARROW)) // 7000 == 1)[:, None], np.nan, NARROW)  # whole runs are skipped

FITS = {
    "narrow": (KMeans(12, max_iter=6), NARROW),
    "wide": (KMeans(40, init="first", max_iter=4), WIDE),
    "codes": (KMeans(260, init="first", max_iter=4), WIDE),
    "restarts": (KMeans(12, init="random", n_init=3, max_iter=3, metric="cosine"), NARROW),
    "empty runs": (KMeans(12, init="first", max_iter=4, missing="skip"), GAPS),
    "beyond float32's filter": (KMeans(12, init="first", max_iter=3), (NARROW * 1e37).astype(np.float32)),
    "balanced": (KMeans(12, init="first", max_iter=2, balance=0.05, refine=False), NARROW),
    "batches": (MiniBatchKMeans(12, init="first", max_iter=1), NARROW),
    "batches of codes": (MiniBatchKMeans(250, init="first", max_iter=2), WIDE),
    "batches of empty runs": (MiniBatchKMeans(12, init="first", max_iter=1, missing="skip"), GAPS),
    "sparse batches": (MiniBatchKMeans(250, init="first", max_iter=1), csr_array(WIDE * (WIDE > 0))),
}


@pytest.fixture(autouse=True)
def _small_work_is_shared():
    with in_small_pieces(), no_helper_left():
        yield


def outcome(model, x, weights=None, **settings):
    model = clone(model).set_params(**settings).fit(x, sample_weight=weights)
    return bits(model), np.asarray(model.labels_).tobytes(), model.n_iter_


@pytest.mark.parametrize("name", FITS)
def test_any_number_of_threads_gives_the_bits_of_runs_scanned_one_by_one(name):
    model, x = FITS[name]
    weights = np.arange(x.shape[0]) % 5 / 3 if name in ("narrow", "codes", "batches") else None
    with dask.config.set(num_workers=1), mock.patch("dkmeans.engine.tasks.JoinedRuns", return_value=None):
        expected = outcome(model, x, weights)
    for n_threads in 1, 2, 5, 32:
        seen = set()
        with dask.config.set(num_workers=n_threads), no_helper_left():
            before = helpers()
            assert outcome(model, x, weights, progress=lambda _, s=seen: s.update(helpers())) == expected
        assert len(seen - before) == n_threads - 1


@pytest.mark.parametrize("name", ["narrow", "codes", "batches"])
def test_joined_rows_come_in_waves_and_in_both_widths(name, monkeypatch):
    def counted(runs, is_copied=False):
        stacks = list(waves(runs))
        seen.append((len(stacks), {x.dtype for stack in stacks for x in stack.arrays}))
        return iter(stacks)

    def narrowed(runs, *given):
        init(runs, *given)
        runs.wave_rows = len(x) // 5
        for at, block in list(enumerate(runs.blocks))[::3]:
            runs.blocks[at] = replace(block, x=frozen(block.x.astype(np.float32)))

    (model, x), seen, waves, init = FITS[name], [], JoinedRuns.waves, JoinedRuns.__init__
    expected = outcome(model, x := x.astype(np.float32).astype(np.float64))
    monkeypatch.setattr(JoinedRuns, "waves", counted)
    monkeypatch.setattr(JoinedRuns, "__init__", narrowed)
    with dask.config.set(num_workers=5):
        assert outcome(model, da.from_array(x, chunks=(len(x) // 20, -1))) == expected
    assert seen
    assert all(n_waves > 3 and len(dtypes) == 2 for n_waves, dtypes in seen)


def test_rows_that_a_search_copies_to_float64_come_a_block_for_each_thread(monkeypatch):
    """The memory plan has room for no more, though other waves are far longer."""

    def noted(stack, dtype):
        lengths.append(len(stack.arrays))
        return as_type(stack, dtype)

    x, lengths, as_type = (mixture(12_000, 40, 5) * 1e-30).astype(np.float32), [], Stack.as_type
    monkeypatch.setattr(Stack, "as_type", noted)
    with dask.config.set(num_workers=2):
        KMeans(5, init="first", max_iter=2, memory_limit=3 * x.nbytes).fit(x)
    assert 2 <= max(lengths) <= 4  # a run's last block may be short


def test_a_local_fit_joins_its_runs_once(monkeypatch):
    monkeypatch.setattr("dkmeans.engine.tasks.JoinedRuns", made := mock.Mock(wraps=JoinedRuns))
    with dask.config.set(num_workers=2):
        assert KMeans(12, max_iter=4).fit(NARROW).n_iter_ == 4
    assert made.call_count == 1


@pytest.mark.parametrize("name", ["narrow", "wide"])
def test_a_tree_is_the_same_if_its_passes_are_joined_by_turns(name, monkeypatch):
    def by_turns(router, runs):
        return route_joined(router, runs) if next(turns) % 5 < 3 else None

    model, x = KMeans(12, max_iter=1, refine=True), FITS[name][1][:4000, :40]
    turns, route_joined = itertools.count(), Router.route_joined
    with dask.config.set(num_workers=2):
        expected = outcome(model, x)
        monkeypatch.setattr(Router, "route_joined", by_turns)
        assert outcome(model, x) == expected
    assert next(turns) > 20


@pytest.mark.parametrize("name", ["narrow", "batches"])
def test_ctrl_c_ends_a_fit_and_its_helpers(name, monkeypatch):
    def press(event):
        if event.phase in ("lloyd", "minibatch") and event.iteration:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(local, "POLL", 0.0)
    with dask.config.set(num_workers=5):
        expected = outcome(*FITS[name])
        with no_helper_left(), pytest.raises(KeyboardInterrupt):
            outcome(*FITS[name], progress=press)
        assert outcome(*FITS[name]) == expected


def test_fits_that_run_at_once_have_a_team_each():
    def fit(name):
        waits = [barrier.wait]
        return outcome(*FITS[name], progress=lambda event: event.iteration and waits and waits.pop()())

    names = ["narrow", "codes", "batches", "batches of codes"]
    barrier = threading.Barrier(len(names), timeout=PATIENCE)
    with dask.config.set(num_workers=3), ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(fit, names)) == [outcome(*FITS[name]) for name in names]


def in_mid_fit(action):
    """Returns what the action does, when it is called by a fit whose helpers have started."""

    def listen(event):
        if event.iteration == 2 and not found:
            assert helpers()
            found.append(action())

    found = []
    assert outcome(*FITS["narrow"], progress=listen) == outcome(*FITS["narrow"])
    return found[0]


def test_a_fit_may_run_within_the_progress_of_another():
    with dask.config.set(num_workers=3):
        assert in_mid_fit(lambda: outcome(*FITS["batches"])) == outcome(*FITS["batches"])


@pytest.mark.skipif(sys.platform != "linux", reason="only there is forking safe")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_that_is_forked_in_mid_fit_can_fit():
    with dask.config.set(num_workers=3):
        expected = outcome(*FITS["batches"])
        assert in_mid_fit(lambda: in_forked_child(lambda: outcome(*FITS["batches"]) == expected))
