"""The model as a .npz archive."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dkmeans
from dkmeans import InputError, KMeans
from dkmeans.cli import main
from dkmeans.model import file
from tests import stored_fits
from tests.samples import bits, mixture

SAMPLE = Path(__file__).parent / "samples" / "kmeans-1.npz"
X = mixture(200, 3, 4)


def members(path=SAMPLE):
    with np.load(path) as archive:
        return dict(archive)


def test_the_stored_sample_holds_what_its_json_does():
    ours, theirs = dkmeans.load(SAMPLE), dkmeans.load(SAMPLE.with_suffix(".json"))
    assert (bits(ours), ours.summary(), str(ours.tree_)) == (
        bits(theirs),
        theirs.summary(),
        str(theirs.tree_),
    )


def test_a_stored_model_of_mini_batches_opens():
    model = dkmeans.load(SAMPLE.with_name("minibatch-1.npz"))
    assert (type(model), model.init, model.n_iter_) == (dkmeans.MiniBatchKMeans, "auto", 2)
    assert [model.fingerprint_, model.inertia_] == stored_fits.EXPECTED["batches"]


def test_numpy_alone_opens_it(tmp_path):
    model = KMeans(4).fit(X)
    model.save(tmp_path / "model.npz")
    found = members(tmp_path / "model.npz")
    np.testing.assert_array_equal(found["scaled_centers"], model.cluster_centers_, strict=True)
    assert json.loads(found["dkmeans"].item())["fingerprint"] == model.fingerprint_


def test_loading_goes_by_content(tmp_path):
    for name, sample in (("json.npz", SAMPLE.with_suffix(".json")), ("archive.json", SAMPLE)):
        (tmp_path / name).write_bytes(sample.read_bytes())
        assert bits(dkmeans.load(tmp_path / name)) == bits(dkmeans.load(SAMPLE))


def test_it_may_be_compressed_by_its_user(tmp_path):
    np.savez_compressed(tmp_path / "model.npz", **members())
    assert bits(dkmeans.load(tmp_path / "model.npz")) == bits(dkmeans.load(SAMPLE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda found: found | {"counts": found["counts"] + 1}, "checksum of its counts.npy"),
        (lambda found: {name: found[name] for name in found.keys() - {"tree/axes"}}, "tree/axes"),
        (lambda found: {"rows": X}, r"not a dkmeans model\. Check the path"),
        (lambda found: found | {"dkmeans": np.array([print], object)}, "damaged"),
        (lambda found: found | {"dkmeans": np.char.replace(found["dkmeans"], b'n": 1', b'n": 9')}, "Upgrade"),
    ],
)
def test_a_changed_or_foreign_archive_is_refused(change, message, tmp_path):
    np.savez(tmp_path / "model.npz", **change(members()))
    with pytest.raises(InputError, match=f"model.npz.*{message}"):
        dkmeans.load(tmp_path / "model.npz")


@settings(max_examples=300)
@given(st.randoms(use_true_random=True))
def test_changed_bytes_are_refused_or_change_nothing(tmp_path, random):
    data = bytearray(SAMPLE.read_bytes())
    data[random.randrange(len(data))] ^= 1 << random.randrange(8)
    (tmp_path / "model.npz").write_bytes(data[: random.choice([None] * 9 + [random.randrange(len(data))])])
    try:
        model = dkmeans.load(tmp_path / "model.npz")
    except InputError:
        return
    assert (bits(model), str(model.tree_)) == (bits(dkmeans.load(SAMPLE)), str(dkmeans.load(SAMPLE).tree_))


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.npz").write_bytes(SAMPLE.read_bytes())
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(dkmeans.DkmeansError, match="No space left"):
        KMeans(4).fit(X).save(path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [SAMPLE.read_bytes()]


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.mark.parametrize("command", [["fit", "-k", "40"], ["sweep", "-k", "2,40"]], ids=["fit", "sweep"])
def test_a_model_too_large_for_json_is_refused_before_the_fit(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, limit=20_000))
    np.save("rows.npy", X)
    assert run(*command, "rows.npy", "--model", "model.json", "--checkpoint", "begun") == 2
    assert "Save it under a name that ends in .npz" in capsys.readouterr().err
    assert not Path("begun").exists()
    assert run(*command, "rows.npy", "--model", "model.npz") == 0
    assert run("inspect", "model.npz") == run("predict", "model.npz", "rows.npy", "--labels", "out.npy") == 0
    assert dkmeans.load("model.npz").fingerprint_ in capsys.readouterr().out
    np.testing.assert_array_equal(np.load("out.npy"), dkmeans.load("model.npz").predict(X))


@pytest.mark.parametrize("settings", [{}, {"init": "var-part"}, {"init": "maximin"}, {"sample_size": 100}])
def test_the_size_of_json_is_foreseen(settings, tmp_path, monkeypatch):
    model = KMeans(40, **settings).fit(mixture(200, 100, 4))
    model.save(path := tmp_path / "model.json")
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, limit=int(1.3 * path.stat().st_size)))
    file.check_size(path, model._model.settings, (40, 100))
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, limit=path.stat().st_size))
    with pytest.raises(InputError, match="40 clusters and 100 columns"):
        file.check_size(path, model._model.settings, (40, 100))
