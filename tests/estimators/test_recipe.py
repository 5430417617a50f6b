"""`recipe_` says what a fit really did, and is kept wherever the model or the fit's state is."""

import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from sklearn.base import clone

import dkmeans
from dkmeans import InputError, KMeans, MiniBatchKMeans
from dkmeans.model.file import FORMAT
from dkmeans.passes.minibatch import steps
from tests.stored_fits import FITS, TALL, X


def fallback(start, why):
    return f"start from {start}, {{n}} Lloyd iterations ({why} for mini-batches)"


LINES = {
    "first": "start from first, 2 Lloyd iterations",
    "weighted draws": "best of 3 k-means++ starts, 2 Lloyd iterations",
    "tree": "otsu-pca-part tree",
    "thorough": "start from otsu-pca-part, {n} Lloyd iterations, refined by split and merge and by swaps",
    "sample": "start from otsu-pca-part on a sample of 200, then 2 Lloyd iterations",
    "balanced": "start from first, 3 balanced Lloyd iterations",
    "trades unasked": "start from otsu-pca-part, 1 balanced Lloyd iteration, refined by trades",
    "batches": "start from sample, 2 epochs of 64 mini-batches (values, all centres)",
    "batches of codes": "start from sample, 3 epochs of 4 mini-batches (codes, all centres)",
    "balanced batches": "start from sample, 2 epochs of 64 balanced mini-batches (values, all centres)",
    "sparse batches": "start from otsu-var-part, 2 epochs of 4 mini-batches (non-zeros, all centres)",
    "batches by groups of codes": "start from first, 2 epochs of 4 mini-batches (codes, groups of centres)",
    "too few rows for batches": fallback("sample", "too few distinct rows"),
    "too few rows for a sample": fallback("otsu-pca-part", "too few distinct rows"),
    "too many copies for batches": fallback("sample", "too many copies or heavy rows"),
    "too few non-zeros for batches": fallback("otsu-var-part", "too few non-zeros"),
}


def fitted(name, **resources):
    model, x, weights = FITS[name]
    return clone(model).set_params(**resources).fit(x, sample_weight=weights)


@pytest.mark.parametrize("name", LINES)
def test_the_line_tells_what_ran(name, tmp_path):
    with (
        mock.patch.object(steps, "ScoreBatch", wraps=steps.ScoreBatch) as by_a_pass,
        mock.patch.object(steps, "take_steps", wraps=steps.take_steps) as compiled,
    ):
        model = fitted(name)
    batches = {call.args[0] for call in by_a_pass.call_args_list}
    for (_, rows, *_, first, stop), _ in compiled.call_args_list:
        batches |= {step % (len(rows.ends) - 1) for step in range(first, stop)}
    assert str(model.recipe_) == LINES[name].format(n=getattr(model, "n_iter_", 0))
    assert len(batches) == (model.recipe_.n_batches or 0)
    assert str(model.recipe_) in model.summary()
    assert ("epoch" in model.summary()) == bool(batches)
    for suffix in ("json", "npz"):
        model.save(tmp_path / f"model.{suffix}")
        assert dkmeans.load(tmp_path / f"model.{suffix}").recipe_ == model.recipe_
    copied, recipe = pickle.loads(pickle.dumps([model, model.recipe_]))
    assert copied.recipe_ == recipe == model.recipe_


def test_each_k_of_a_sweep_has_its_own():
    models = dkmeans.sweep(TALL, [3, 2400], algorithm="minibatch", init="first", max_iter=1).models
    assert [model.recipe_.method for model in models.values()] == ["minibatch", "lloyd"]


def test_given_and_assigned_centres():
    assert KMeans(3, init=X[:3], max_iter=0).fit(X).recipe_.start == "given"
    (model := KMeans(3)).cluster_centers_ = X[:3]
    assert model.recipe_ is None


@pytest.mark.parametrize("name", ["batches", "too few rows for batches", "sample"])
def test_a_resumed_fit_knows_the_choices_that_it_skips(name, tmp_path):
    expected = fitted(name, checkpoint=tmp_path).recipe_
    events = []
    assert fitted(name, checkpoint=tmp_path, progress=events.append).recipe_ == expected
    assert {event.phase for event in events} - {"compiling"} == {"survey", "labels"}


def test_a_stored_checkpoint_of_version_4_resumes(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "engine/samples/checkpoint-v4.json", tmp_path / "checkpoint.json")
    model, events = MiniBatchKMeans(3, init="first"), []
    resumed = clone(model).set_params(checkpoint=tmp_path, progress=events.append).fit(X[:40])
    assert (resumed.recipe_, resumed.fingerprint_) == (model.fit(X[:40]).recipe_, model.fingerprint_)
    assert resumed.recipe_.fallback == "too few distinct rows"
    assert {event.phase for event in events} - {"compiling"} == {"survey", "labels"}


def saved_with(change, path):
    (model := KMeans(2).fit(np.eye(3))).save(path)
    body = FORMAT.opened(json.loads(path.read_text()), "model")
    path.write_bytes(
        FORMAT.to_json(
            {k: v for k, v in body.items() if k != "offsets"} | {"recipe": body["recipe"] | change}
        )
    )
    return model


def test_a_field_of_a_later_release_is_passed_over(tmp_path):
    model = saved_with({"flavour": 7}, tmp_path / "model.json")
    assert dkmeans.load(tmp_path / "model.json").recipe_ == model.recipe_


@pytest.mark.parametrize("change", [{"n_iter": "3"}, {"start": None}, {"refinements": [1]}], ids=str)
def test_a_damaged_recipe_is_refused(change, tmp_path):
    saved_with(change, tmp_path / "model.json")
    with pytest.raises(InputError, match="its 'recipe' is not valid"):
        dkmeans.load(tmp_path / "model.json")
