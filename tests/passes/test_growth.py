"""A tree has the same bits however its leaves are split: by passes, from the cache, or from copies."""

import math
import shutil
import signal
import threading
from collections import Counter

import dask.array as da
import numpy as np
import pytest

from dkmeans import DivisiveClustering
from dkmeans.engine.local import LocalExecutor
from dkmeans.passes.tree import axes, growth
from dkmeans.passes.tree.forest import Forest
from tests import plain
from tests.samples import mixture
from tests.stored_trees import EXPECTED, TREES, digest, grown


@pytest.fixture
def passes(monkeypatch):
    """How many of each name are made."""
    names, execute = Counter(), LocalExecutor.execute
    monkeypatch.setattr(
        LocalExecutor, "execute", lambda *given: names.update([given[1].task.name]) or execute(*given)
    )
    return names


def chunked(x):
    return da.from_array(x, chunks=(211, 30))


@pytest.mark.parametrize("name", TREES)
def test_rows_in_the_cache_give_the_released_tree_in_any_order(name, passes):
    order = np.random.default_rng(0).permutation(len(TREES[name][0]))
    assert digest(grown(name)) == digest(grown(name, order, chunked)) == EXPECTED[name]
    assert passes["tree-rows"] >= 2 or name in ("narrow", "columns")  # their summaries stay small


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("light", [0, math.inf], ids=["held early", "never held"])
def test_holding_rows_changes_nothing(name, light, passes, monkeypatch):
    monkeypatch.setattr(growth, "_LIGHT", light)
    assert digest(grown(name)) == EXPECTED[name]
    assert bool(passes["tree-rows"]) == (light == 0)


@pytest.mark.parametrize("name", ["floats", "copies"])
def test_rows_that_do_not_fit_are_held_a_few_at_a_time(name, passes):
    assert digest(grown(name, memory_limit="1.7MB")) == EXPECTED[name]
    assert passes["tree-rows"] > 2


def test_blocks_of_both_widths_are_held_together(passes):
    x = TREES["floats"][0].astype(np.float32)
    x[0, 0] = np.nan  # the block that is filled becomes float64
    model = DivisiveClustering(120, missing="mean")
    assert digest(model.fit(chunked(x))) == digest(model.fit(x.astype(np.float64)))
    assert passes["tree-rows"]


@pytest.mark.parametrize("method", plain.DIVISIVE)
def test_held_leaves_are_split_as_the_plain_method_does(method, passes, monkeypatch):
    monkeypatch.setattr(growth, "_LIGHT", 0)
    x = mixture(900, 40, 5)
    labels = DivisiveClustering(25, split=method).fit(x).labels_
    np.testing.assert_array_equal(labels, plain.divide(x, 25, method))
    assert passes["tree-rows"]


def test_a_tree_resumes_from_every_step(tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.checkpoint._LARGE", 1 << 40)  # so that no save is put off
    states, left = [], []

    def copy(event):
        if event.phase == "tree" and event.fraction == 1:
            states.append(shutil.copytree(tmp_path / "whole", tmp_path / str(len(states))))

    grown("floats", checkpoint=tmp_path / "whole", progress=copy)
    for state in [*states[1:-5:9], *states[-5:]]:
        events = []
        assert digest(grown("floats", checkpoint=state, progress=events.append)) == EXPECTED["floats"]
        left.append(sum(event.phase == "tree" and event.fraction == 1 for event in events))
    assert 0 < left[-1] < left[-5] < left[0]


def test_few_leaves_are_split_in_vain(monkeypatch):
    splits, add_pair = [], Forest.add_pair
    monkeypatch.setattr(Forest, "add_pair", lambda *given: splits.append(None) or add_pair(*given))
    DivisiveClustering(150).fit(mixture(3000, 100, 30, spread=0.5))
    assert 149 <= len(splits) <= 165


def test_leaves_of_equal_error_are_not_split_without_end(monkeypatch):
    monkeypatch.setattr(growth, "_LIGHT", 0)
    x = np.arange(4096.0)[:, None]
    model = DivisiveClustering(70, split="var-part").fit(x)
    np.testing.assert_array_equal(model.labels_, plain.divide(x, 70, "var-part"))


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it sends a POSIX signal")
@pytest.mark.parametrize("n_rows", [300, 900], ids=["Gram matrix", "covariance"])
def test_ctrl_c_abandons_an_axis(n_rows, monkeypatch):
    found, ended = [], threading.Event()

    def interrupted(solve):
        def wait_for_the_flag(*given):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            while not given[-1][0]:
                ended.wait(0.01)
            found.append(solve(*given))
            ended.set()
            return found[0]

        return wait_for_the_flag

    for name in ("rows_axis", "covariance_axis"):
        monkeypatch.setattr(axes, name, interrupted(getattr(axes, name)))
    with pytest.raises(KeyboardInterrupt):
        DivisiveClustering(2).fit(mixture(n_rows, 600, 2))
    assert ended.wait(200)
    assert not found[0].any()
