"""What users stored with a release opens and gives the same bits, and their programs keep working."""

import json
import pickle
import tarfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import dkmeans
from dkmeans.cli import _dkmeans
from tests.released import cases
from tests.released.store import digest

SAMPLES = Path(__file__).parent / "0.1.0"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
SURFACE = json.loads((SAMPLES / "surface.json").read_text())
AUTOMATIC = {"'otsu-pca-part'": "'auto'"}  # a default that means the same up to 4,096 columns

# scikit-learn warns of its own classes in a pickle from another of its versions.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickled(name):
    return pickle.loads((SAMPLES / "models" / f"{name}.pickle").read_bytes())


def check_model(model, name):
    data, expected = cases.ESTIMATORS[name][1], EXPECTED["models"][name]
    assert digest(cases.facts(model)) == expected["facts"]
    assert digest(cases.plain(model.predict(data))) == expected["labels"]
    assert digest(cases.plain(model.transform(data))) == expected["distances"]


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_the_same_program_gives_the_same_bits(name):
    check_model(cases.fitted(name), name)


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_a_model_file_opens_and_can_be_saved_again(name, tmp_path):
    model = dkmeans.load(SAMPLES / "models" / f"{name}.json")
    check_model(model, name)
    assert model.n_passes_ == EXPECTED["models"][name]["n_passes"]
    model.save(tmp_path / "again.json")
    check_model(dkmeans.load(tmp_path / "again.json"), name)


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_a_pickled_estimator_opens_whole(name):
    _, data, weights = cases.ESTIMATORS[name]
    for model in (unpickled(name), pickle.loads(pickle.dumps(unpickled(name)))):
        check_model(model, name)
        assert digest(cases.plain(model.labels_)) == EXPECTED["models"][name]["labels"]
        assert model.memory_limit == ("1GB" if name == "named" else None)
        assert model.fingerprint_ in model.summary()
        check_model(clone(model).fit(data, sample_weight=weights), name)


def test_joblib_files_and_pipelines_open():
    check_model(joblib.load(SAMPLES / "models" / "default.joblib"), "default")
    np.testing.assert_array_equal(
        unpickled("pipeline").predict(cases.X), cases.OBJECTS["pipeline"]()[-1].labels_
    )


def test_an_unfitted_estimator_opens_and_fits():
    stored, fresh = unpickled("unfitted"), cases.OBJECTS["unfitted"]()
    assert stored.get_params() == fresh.get_params()
    assert stored.fit(cases.X).fingerprint_ == fresh.fit(cases.X).fingerprint_


def test_a_pickled_tree_opens():
    stored, fresh = unpickled("tree"), cases.OBJECTS["tree"]()
    assert isinstance(stored, dkmeans.Tree)
    assert cases.tree_facts(stored.cut(3)) == cases.tree_facts(fresh.cut(3))
    assert digest(cases.plain(stored.predict(cases.FRAME))) == EXPECTED["models"]["divisive"]["labels"]
    assert cases.plain(list(map(vars, unpickled("splits")))) == cases.plain(list(map(vars, fresh.splits)))


def test_a_pickled_sweep_opens():
    stored, fresh = unpickled("sweep"), cases.OBJECTS["sweep"]()
    assert isinstance(stored, dkmeans.Sweep)
    assert cases.plain(stored.table) == cases.plain(fresh.table)
    assert str(stored) == str(fresh)
    assert list(map(cases.facts, stored.models.values())) == list(map(cases.facts, fresh.models.values()))


def test_other_pickled_results_open():
    assert cases.plain(unpickled("study").summary) == cases.plain(cases.OBJECTS["study"]().summary)
    assert unpickled("study").bins.index.names == ["set", "method", "n_bins"]
    assert cases.plain(vars(unpickled("silhouette"))) == cases.plain(vars(cases.OBJECTS["silhouette"]()))
    assert unpickled("event") == cases.OBJECTS["event"]()


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    with tarfile.open(SAMPLES / "checkpoints.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_the_checkpoints_are_cut_in_every_phase(checkpoints):
    phases = {state.name.partition("-")[2] for state in checkpoints.glob("*/*")}
    assert phases >= {"tree", "seeding", "lloyd", "refine", "sample", "scores"}


@pytest.mark.parametrize("name", cases.CHECKPOINTED)
def test_a_checkpoint_resumes_from_every_pass(name, checkpoints):
    n_steps = []
    # The first state is from before the survey, and holds no work.
    for state in sorted((checkpoints / name).iterdir())[1:]:
        events = []
        models = cases.CHECKPOINTED[name](checkpoint=state, progress=events.append)
        assert digest([cases.facts(model) for model in models]) == EXPECTED["checkpoints"][name], state.name
        n_steps.append(sum(e.fraction == 1 and e.phase not in ("survey", "labels", "scores") for e in events))
    assert n_steps[0] > n_steps[-1] == 0  # the stored work is taken up, not done again


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("table.csv", pd.read_csv),
        ("table.parquet", pd.read_parquet),
        ("table.npy", np.load),
        ("table.zarr", lambda path: xr.open_zarr(path).to_dataframe()),
        ("grid.zarr", lambda path: xr.open_zarr(path).to_dataframe()),
    ],
)
def test_labels_keep_their_layout(name, read, tmp_path):
    cases.write_labels(tmp_path)
    assert cases.plain(read(tmp_path / name)) == cases.plain(read(SAMPLES / "labels" / name))


@pytest.fixture(scope="module")
def surface():
    return json.loads(json.dumps(cases.surface(_dkmeans)))


@pytest.mark.parametrize("name", SURFACE["names"])
def test_a_released_name_keeps_its_arguments(name, surface):
    released, now = SURFACE["names"][name], surface["names"][name]
    released = [[name, kind, AUTOMATIC.get(default, default)] for name, kind, default in released]
    assert [argument for argument in released if argument not in now] == []
    by_position = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_position)] == by_position
    assert [argument for argument in now if argument not in released and argument[2] is None] == []


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_a_released_command_keeps_its_flags(command, surface):
    released = {flag: AUTOMATIC.get(default, default) for flag, default in SURFACE["flags"][command].items()}
    assert released.items() - surface["flags"][command].items() == set()
