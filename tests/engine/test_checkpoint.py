"""A fit that is stopped after any pass resumes to the same bits."""

import dataclasses
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import dkmeans
from dkmeans.cli import main
from dkmeans.engine.checkpoint import Checkpoint
from dkmeans.estimators.checkpoint_folder import RECORDS
from tests.s3 import s3  # noqa: F401

SAMPLES = Path(__file__).parent / "samples"

# Whole numbers from a formula, so that the stored samples do not depend on a random generator.
_N = np.arange(400)
X = np.column_stack([_N**2 % 101 + _N % 4 * 60, _N**3 % 89 + _N % 3 * 50, _N * 37 % 53]).astype(float)
MANY = np.vstack([X + at / 64 for at in range(64)])
GAPS = np.where((_N % 17 == 0)[:, None], [np.nan, 1, 1], 1) * X
FAR_START = np.vstack([X[:2], [[1e4, 0, 0], [0, 1e4, 0]]])


def kmeans(k=5, x=X, weights=None, **settings):
    settings.setdefault("max_iter", 4)
    return lambda **resources: [dkmeans.KMeans(k, **settings, **resources).fit(x, sample_weight=weights)]


def sweep(**settings):
    def fit(**resources):
        return list(dkmeans.sweep(X, [2, 3, 5], max_iter=3, **settings, **resources).models.values())

    return fit


FITS = {
    **{init: kmeans(7, init=init) for init in ("otsu-pca-part", "otsu-var-part", "pca-part", "var-part")},
    **{
        init: kmeans(init=init)
        for init in ("maximin", "first", "forgy", "macqueen", "k-means++", "k-means||")
    },
    "n_init": kmeans(3, init="k-means++", n_init=3, random_state=5),
    "empty clusters": kmeans(4, init=FAR_START),
    "converging": kmeans(3, max_iter=100),
    "refine": kmeans(3, init="first", max_iter=2, refine=True),
    "thorough": kmeans(3, init="first", max_iter=1, refine="thorough"),
    "sample_size": kmeans(3, max_iter=2, sample_size=100),
    "refined sample": kmeans(2, max_iter=2, sample_size=100, refine=True),
    "prepared rows": kmeans(x=GAPS, weights=_N % 3, missing="skip", scale="zscore", metric="cosine"),
    "sweep": sweep(),
    "seeded sweep": sweep(init="maximin"),
    "divisive": lambda **resources: [dkmeans.DivisiveClustering(9, **resources).fit(X)],
}


class Watcher:
    """Notes the phase of every pass that ends, and interrupts the fit once `stop` says so."""

    def __init__(self, stop=lambda phases: False):
        self.phases, self._stop = [], stop

    def __call__(self, event):
        if event.fraction == 1:
            self.phases.append(event.phase)
            if self._stop(self.phases):
                raise KeyboardInterrupt

    @property
    def n_steps(self):
        """The passes that advance a fit. The others are made again."""
        return sum(phase not in ("survey", "labels", "scores") for phase in self.phases)


def interrupt(fit, folder, phase, count):
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(checkpoint=folder, progress=Watcher(lambda phases: phases.count(phase) == count))
    return caught.value


def bits(models, folder):
    """All that the model files hold, but for the count of passes."""
    documents = []
    for model in models:
        model.save(folder / "model.json")
        document = json.loads((folder / "model.json").read_text())
        documents.append(document | {"checksum": None, "n_passes": None})
    return documents


def without_recipes(documents):
    """A fit that began with a checkpoint of version 3 or less has none."""
    return [{key: value for key, value in one.items() if key != "recipe"} for one in documents]


@pytest.fixture
def saved(tmp_path):
    interrupt(kmeans(), tmp_path, "lloyd", 2)
    return tmp_path / "checkpoint.json"


@pytest.fixture
def _eager(monkeypatch):
    """Passes over a sample are so quick that they are otherwise saved once a second."""
    saved = Checkpoint.saved
    monkeypatch.setattr(Checkpoint, "saved", lambda self, unless_within: saved(self, 0))


@pytest.mark.usefixtures("_eager")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_resumes_after_every_pass(name, tmp_path):
    fit, whole, file, left = FITS[name], Watcher(), tmp_path / "whole" / "checkpoint.json", []
    expected = bits(fit(progress=whole), tmp_path)

    # What is on disk when a pass ends is what a process killed at that moment leaves.
    copies = []
    copier = Watcher(lambda phases: copies.append(file.read_bytes()))
    assert bits(fit(checkpoint=file.parent, progress=copier), tmp_path) == expected
    for copy in dict.fromkeys([*copies, file.read_bytes()]):
        file.write_bytes(copy)
        rest = Watcher()
        assert bits(fit(checkpoint=file.parent, progress=rest), tmp_path) == expected
        left.append(rest.n_steps)

    assert left == sorted(left, reverse=True)
    assert (left[0], left[-1]) == (whole.n_steps, 0)
    if "sample" not in name:  # a sample is too large to save, so it is drawn again
        assert max(-np.diff(left)) <= (
            2 if name in ("empty clusters", "refine", "thorough", "k-means||") else 1
        )


@pytest.mark.usefixtures("_eager")
@pytest.mark.parametrize("name", ["otsu-pca-part", "k-means||", "n_init", "refine", "sweep", "divisive"])
def test_a_fit_that_is_interrupted_again_and_again_ends_the_same(name, tmp_path):
    fit, whole = FITS[name], Watcher()
    expected = bits(fit(progress=whole), tmp_path)
    for _ in range(whole.n_steps + 1):
        watcher = Watcher(lambda phases: watcher.n_steps == 4)  # noqa: B023
        try:
            models = fit(checkpoint=tmp_path, progress=watcher)
        except KeyboardInterrupt:
            continue
        assert bits(models, tmp_path) == expected
        return
    pytest.fail("the fit does not advance")


def test_an_interrupt_says_how_to_resume(tmp_path):
    (note,) = interrupt(kmeans(), tmp_path, "tree", 2).__notes__
    assert f"To resume from the checkpoint in {tmp_path}, run the same fit again" in note


def test_row_order_format_and_memory_may_differ(saved, tmp_path):
    config = {"write_empty_chunks": True}
    zarr.create_array(tmp_path / "x.zarr", data=X[::-1].astype(np.int16), chunks=(7, 2), config=config)
    (resumed,) = kmeans(x=tmp_path / "x.zarr")(checkpoint=tmp_path, memory_limit="200kB")
    (whole,) = kmeans()()
    assert resumed.fingerprint_ == whole.fingerprint_
    assert resumed.n_passes_ < whole.n_passes_


def test_its_size_does_not_grow_with_the_rows(saved, tmp_path):
    interrupt(kmeans(x=np.tile(X, (100, 1))), tmp_path / "large", "lloyd", 2)
    assert (tmp_path / "large" / "checkpoint.json").stat().st_size < 1.1 * saved.stat().st_size


def _swapped():
    """The same values in every column, and so the same ranges and means."""
    x = X.copy()
    x[[10, 11], 0] = x[[11, 10], 0]
    return x


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (kmeans(6), r"other settings: n_clusters was \[5\]"),
        (kmeans(scale="minmax"), "other settings: scale was None"),
        (kmeans(max_iter=9, init="maximin"), "other settings: init was 'otsu-pca-part', max_iter was 4"),
        (FITS["divisive"], "other settings"),
        (kmeans(x=X[:-1]), "other data"),
        (kmeans(x=X[:, ::-1]), "other data"),
        (kmeans(x=_swapped()), "other data"),
        (kmeans(weights=np.full(len(X), 2)), "other data"),
    ],
)
def test_another_fit_is_refused_and_the_checkpoint_kept(saved, other, cause):
    before = saved.read_bytes()
    with pytest.raises(dkmeans.InputError, match=cause):
        other(checkpoint=saved.parent)
    assert saved.read_bytes() == before


def test_empty_rows_of_a_csv_file_do_not_make_it_other_data(tmp_path):
    np.savetxt(path := tmp_path / "rows.csv", GAPS, delimiter=",")
    fit = kmeans(x=path, missing="skip")
    interrupt(fit, tmp_path / "saved", "lloyd", 2)
    path.write_text(path.read_text().replace("\n", "\n,,\n", 3))
    (resumed,), (whole,) = fit(checkpoint=tmp_path / "saved"), fit()
    assert (resumed.fingerprint_, resumed.n_skipped_) == (whole.fingerprint_, 24 + 3)
    assert resumed.n_passes_ < whole.n_passes_


def test_another_row_order_is_refused_where_it_matters(tmp_path):
    interrupt(kmeans(init="k-means++"), tmp_path, "seeding", 2)
    with pytest.raises(dkmeans.InputError, match="other data"):
        kmeans(x=X[::-1], init="k-means++")(checkpoint=tmp_path)


def test_a_mistake_in_the_first_call_does_not_tie_the_folder_to_its_settings(tmp_path):
    with pytest.raises(dkmeans.InputError, match="missing value"):
        kmeans(x=GAPS)(checkpoint=tmp_path)
    assert kmeans(x=GAPS, missing="skip")(checkpoint=tmp_path)[0].n_skipped_ == 24


@pytest.mark.parametrize(("rows", "k", "cause"), [(X, "6", "other settings"), (X + 1, "5", "other data")])
def test_the_command_refuses_with_status_2(saved, tmp_path, capsys, rows, k, cause):
    np.save(tmp_path / "x.npy", rows)
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(tmp_path / "x.npy"), "-k", k, "--max-iter", "4", "--checkpoint", str(tmp_path)])
    assert stop.value.code == 2
    assert f"belongs to a fit with {cause}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is damaged"),
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: text.replace('"converged":false', '"converged":true'), "checksum does not match"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "newer than this dkmeans"),
        (lambda text: text.replace("dkmeans-checkpoint", "dkmeans-model"), "is not a dkmeans checkpoint"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(dkmeans.InputError, match=message):
        kmeans()(checkpoint=saved.parent)


def test_a_place_that_cannot_be_written_is_refused_before_any_pass(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(dkmeans.InputError, match="cannot write"):
        kmeans()(checkpoint=tmp_path / "file", progress=(watcher := Watcher()))
    assert not watcher.phases


def test_a_write_that_fails_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(dkmeans.DkmeansError, match="No space left"):
        kmeans()(checkpoint=saved.parent)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_a_write_that_fails_once_is_tried_again(tmp_path, monkeypatch):
    def flaky(descriptor):
        if next(calls) == 3:
            raise OSError(5, "Input/output error")

    calls = itertools.count()
    monkeypatch.setattr("os.fsync", flaky)
    assert bits(kmeans()(checkpoint=tmp_path), tmp_path) == bits(kmeans()(), tmp_path)
    assert next(calls) > 4


@pytest.fixture
def _filed(monkeypatch):
    """Small arrays go the way of large ones."""
    monkeypatch.setattr("dkmeans.estimators.checkpoint_folder._MOST_INLINE", 0)


@pytest.mark.usefixtures("_filed")
def test_large_arrays_are_written_once_and_removed_when_they_are_no_longer_needed(tmp_path):
    def look(event):
        states.append({path.name: path.stat().st_ino for path in tmp_path.glob("arrays-*.bin")})

    states = []
    kmeans(max_iter=8, tol=0)(checkpoint=tmp_path, progress=look)
    late = states[-4:]
    assert len(set.intersection(*(set(state.items()) for state in late))) >= 1  # the tree's
    assert len({name for state in late for name in state}) > max(map(len, late))  # the centres' come and go


@pytest.mark.usefixtures("_filed")
@pytest.mark.parametrize("phase", ["tree", "lloyd"])
def test_large_arrays_resume_and_are_checked(phase, tmp_path):
    interrupt(kmeans(), tmp_path / "whole", phase, 3)
    for at, damage in enumerate([Path.unlink, lambda path: path.write_bytes(path.read_bytes()[::-1])]):
        damage(max(shutil.copytree(tmp_path / "whole", tmp_path / str(at)).glob("arrays-*.bin")))
        with pytest.raises(dkmeans.InputError, match=r"is damaged.*arrays-"):
            kmeans()(checkpoint=tmp_path / str(at))
    assert bits(kmeans()(checkpoint=tmp_path / "whole"), tmp_path) == bits(kmeans()(), tmp_path)


def test_every_field_of_a_stored_record_is_declared():
    assert {"Iterations", "Forest"} <= {kind.__name__ for kind, _ in RECORDS.values()}
    for kind, names in RECORDS.values():
        assert set(names.values()) == {field.name for field in dataclasses.fields(kind)}


def test_an_object_store_holds_a_checkpoint_without_credentials(s3):  # noqa: F811
    import s3fs

    bucket, options = s3
    store = s3fs.S3FileSystem(**options)
    with store.open(f"{bucket}/x.csv", "wb") as stream:
        np.savetxt(stream, X, delimiter=",", header="a,b,c", comments="")
    fit = kmeans(x=dkmeans.open_dataset(f"{bucket}/x.csv", storage_options=options))
    interrupt(fit, f"{bucket}/progress", "lloyd", 2)
    text = store.cat_file(f"{bucket}/progress/checkpoint.json").decode()
    assert not any(options[name] in text for name in ("key", "secret", "endpoint_url"))
    (resumed,), (whole,) = fit(checkpoint=f"{bucket}/progress"), kmeans()()
    assert resumed.fingerprint_ == whole.fingerprint_
    assert resumed.n_passes_ < whole.n_passes_


def batches(**resources):
    return [dkmeans.MiniBatchKMeans(3, init="first", max_iter=1, **resources).fit(MANY)]


@pytest.mark.parametrize(("phase", "fit"), [("tree", kmeans()), ("lloyd", kmeans()), ("minibatch", batches)])
def test_a_stored_checkpoint_of_version_2_resumes(phase, fit, tmp_path):
    """Those of the tree and of Lloyd's iterations have their arrays in files of their own."""
    shutil.copytree(SAMPLES / f"checkpoint-v2-{phase}", tmp_path / "stored")
    whole, rest = Watcher(), Watcher()
    expected = bits(fit(progress=whole), tmp_path)
    assert bits(fit(checkpoint=tmp_path / "stored", progress=rest), tmp_path) == without_recipes(expected)
    assert 0 < rest.phases.count(phase) < whole.phases.count(phase)


def balanced(**resources):
    return kmeans(init="first", balance=0.01)(**resources)


def balanced_batches(**resources):
    return [dkmeans.MiniBatchKMeans(3, init="first", max_iter=1, balance=0.01, **resources).fit(MANY)]


@pytest.mark.parametrize(
    ("fit", "every"), [(balanced, 1), (balanced_batches, 9), (kmeans(2, max_iter=2, balance=0.01), 3)]
)
def test_a_balanced_fit_resumes_from_what_it_saves(fit, every, tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.passes.minibatch.steps._STRETCH_SECONDS", 0)  # a save before every step
    file, copies, left = tmp_path / "checkpoint.json", [], []
    expected = bits(fit(), tmp_path)
    fit(checkpoint=tmp_path, progress=Watcher(lambda phases: copies.append(file.read_bytes())))
    for copy in list(dict.fromkeys(copies))[::-every]:
        file.write_bytes(copy)
        rest = Watcher()
        assert bits(fit(checkpoint=tmp_path, progress=rest), tmp_path) == expected
        left.append(rest.n_steps)
    assert left == sorted(left)
    assert len(set(left)) > 5


def test_a_stored_checkpoint_of_version_3_resumes_with_its_own_balance_only(tmp_path):
    shutil.copy(SAMPLES / "checkpoint-v3-balance.json", tmp_path / "checkpoint.json")
    with pytest.raises(dkmeans.InputError, match=r"balance was 0\.01"):
        kmeans(init="first")(checkpoint=tmp_path)
    whole, rest = Watcher(), Watcher()
    expected = bits(balanced(progress=whole), tmp_path)
    assert bits(balanced(checkpoint=tmp_path, progress=rest), tmp_path) == without_recipes(expected)
    assert 0 < rest.phases.count("balance") < whole.phases.count("balance")


@pytest.mark.parametrize("phase", ["tree", "lloyd"])
def test_a_stored_checkpoint_of_version_1_resumes(phase, tmp_path):
    shutil.copy(SAMPLES / f"checkpoint-v1-{phase}.json", tmp_path / "checkpoint.json")
    whole, rest = Watcher(), Watcher()
    expected = bits(kmeans()(progress=whole), tmp_path)
    assert bits(kmeans()(checkpoint=tmp_path, progress=rest), tmp_path) == without_recipes(expected)
    assert 0 < rest.phases.count(phase) < whole.phases.count(phase)


def test_saves_that_follow_a_large_one_are_put_off_until_an_interrupt(tmp_path, monkeypatch):
    def look(phases):
        states.add((tmp_path / "checkpoint.json").read_bytes())
        return phases.count("lloyd") == 3

    monkeypatch.setattr("dkmeans.engine.checkpoint._LARGE", 0)
    monkeypatch.setattr("dkmeans.engine.checkpoint._LEAST_PAUSE", 1000)
    states, rest = set(), Watcher()
    with pytest.raises(KeyboardInterrupt):
        kmeans()(checkpoint=tmp_path, progress=Watcher(look))
    assert len(states) == 2  # before the survey, and after it
    assert bits(kmeans()(checkpoint=tmp_path, progress=rest), tmp_path) == bits(kmeans()(), tmp_path)
    assert "tree" not in rest.phases
