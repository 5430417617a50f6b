"""What users stored with a release opens and gives the same bits, and their programs keep working."""

import json
import pickle
import tarfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from sklearn.base import clone

import dkmeans
from dkmeans.cli import _dkmeans
from tests.released import cases
from tests.released.store import digest

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]
EXPECTED = {release: json.loads((HERE / release / "expected.json").read_text()) for release in RELEASES}
SURFACE = {release: json.loads((HERE / release / "surface.json").read_text()) for release in RELEASES}
AUTOMATIC = {"'otsu-pca-part'": "'auto'"}  # a default that means the same up to 4,096 columns

# scikit-learn warns of its own classes in a pickle from another of its versions.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def for_each(stored, kind):
    """Parametrises a test with every release, and every name of this kind that it has."""
    return pytest.mark.parametrize(
        ("release", "name"), [(release, name) for release in RELEASES for name in stored[release][kind]]
    )


def for_each_file(*patterns):
    paths = sorted(path for pattern in patterns for path in HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(HERE).as_posix())


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def unpickled(release, name):
    return pickle.loads((HERE / release / "models" / f"{name}.pickle").read_bytes())


def check_model(model, release, name):
    data, expected = cases.ESTIMATORS[name][1], EXPECTED[release]["models"][name]
    assert digest(cases.facts(model)) == expected["facts"]
    assert digest(cases.plain(model.predict(data))) == expected["labels"]
    assert digest(cases.plain(model.transform(data))) == expected["distances"]


@for_each(EXPECTED, "models")
def test_the_same_program_gives_the_same_bits(release, name):
    check_model(cases.fitted(name), release, name)


@for_each_file("models/*.json", "models/*.npz")
def test_a_model_file_opens_and_can_be_saved_again(path, tmp_path):
    model, release, name = dkmeans.load(path), path.parents[1].name, path.stem
    check_model(model, release, name)
    assert model.recipe_ is None
    assert model.n_passes_ == EXPECTED[release]["models"][name]["n_passes"]
    model.save(tmp_path / path.name)
    check_model(dkmeans.load(tmp_path / path.name), release, name)


@for_each(EXPECTED, "models")
def test_a_pickled_estimator_opens_whole(release, name):
    _, data, weights = cases.ESTIMATORS[name]
    for model in (unpickled(release, name), pickle.loads(pickle.dumps(unpickled(release, name)))):
        check_model(model, release, name)
        assert digest(cases.plain(model.labels_)) == EXPECTED[release]["models"][name]["labels"]
        assert model.memory_limit == ("1GB" if name == "named" else None)
        assert model.fingerprint_ in model.summary()
        check_model(clone(model).fit(data, sample_weight=weights), release, name)


def test_joblib_files_and_pipelines_open(release):
    check_model(joblib.load(HERE / release / "models" / "default.joblib"), release, "default")
    np.testing.assert_array_equal(
        unpickled(release, "pipeline").predict(cases.X), cases.OBJECTS["pipeline"]()[-1].labels_
    )


def test_an_unfitted_estimator_opens_and_fits(release):
    stored, fresh = unpickled(release, "unfitted"), cases.OBJECTS["unfitted"]()
    assert stored.get_params() == fresh.get_params()
    assert stored.fit(cases.X).fingerprint_ == fresh.fit(cases.X).fingerprint_


def test_a_pickled_tree_opens(release):
    stored, fresh = unpickled(release, "tree"), cases.OBJECTS["tree"]()
    assert isinstance(stored, dkmeans.Tree)
    assert cases.tree_facts(stored.cut(3)) == cases.tree_facts(fresh.cut(3))
    assert (
        digest(cases.plain(stored.predict(cases.FRAME))) == EXPECTED[release]["models"]["divisive"]["labels"]
    )
    assert cases.plain(list(map(vars, unpickled(release, "splits")))) == cases.plain(
        list(map(vars, fresh.splits))
    )


needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) < 3, reason="pandas 3 pickled its tables"
)


@needs_pandas_3
def test_a_pickled_sweep_opens(release):
    stored, fresh = unpickled(release, "sweep"), cases.OBJECTS["sweep"]()
    assert isinstance(stored, dkmeans.Sweep)
    assert cases.plain(stored.table) == cases.plain(fresh.table)
    assert str(stored) == str(fresh)
    assert list(map(cases.facts, stored.models.values())) == list(map(cases.facts, fresh.models.values()))


@needs_pandas_3
def test_other_pickled_results_open(release):
    assert cases.plain(unpickled(release, "study").summary) == cases.plain(cases.OBJECTS["study"]().summary)
    assert unpickled(release, "study").bins.index.names == ["set", "method", "n_bins"]
    assert cases.plain(vars(unpickled(release, "silhouette"))) == cases.plain(
        vars(cases.OBJECTS["silhouette"]())
    )
    assert unpickled(release, "event") == cases.OBJECTS["event"]()


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    for release in RELEASES:
        with tarfile.open(HERE / release / "checkpoints.tar.xz") as archive:
            archive.extractall(folder / release, filter="data")
    return folder


def test_the_checkpoints_are_cut_in_every_phase(checkpoints):
    phases = {state.name.partition("-")[2] for state in checkpoints.glob("*/*/*")}
    assert phases >= {"tree", "seeding", "lloyd", "refine", "sample", "scores", "minibatch", "balance"}


def some_of(states):
    """The first and the last state of each phase, and about six in between."""
    chosen = set(states[:: max(1, len(states) // 6)])
    for order in states, states[::-1]:
        chosen |= {*{state.name.partition("-")[2]: state for state in order}.values()}
    return sorted(chosen)


@for_each(EXPECTED, "checkpoints")
def test_a_checkpoint_resumes_from_every_phase(release, name, checkpoints):
    n_steps, expected = [], EXPECTED[release]["checkpoints"][name]
    recipes = [model.recipe_ for model in cases.CHECKPOINTED[name]()]
    # The first state is from before the survey, and holds no work.
    for state in some_of(sorted((checkpoints / release / name).iterdir())[1:]):
        events = []
        models = cases.CHECKPOINTED[name](checkpoint=state, progress=events.append)
        assert digest([cases.facts(model) for model in models]) == expected, state.name
        assert all(model.recipe_ in (None, fresh) for model, fresh in zip(models, recipes, strict=True))
        n_steps.append(sum(e.fraction == 1 and e.phase not in ("survey", "labels", "scores") for e in events))
    assert n_steps[0] > n_steps[-1] == 0  # the stored work is taken up, not done again


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    cases.write_outputs(folder := tmp_path_factory.mktemp("outputs"))
    return folder


def read_geotiff(path):
    with rasterio.open(path) as file:
        return [file.read(), file.nodata, file.crs.to_epsg(), file.transform[:6]]


READERS = {
    ".csv": pd.read_csv,
    ".parquet": pd.read_parquet,
    ".npy": np.load,
    ".zarr": lambda path: xr.open_zarr(path).to_dataframe(),
    ".tif": read_geotiff,
    "": pd.read_parquet,  # the rows by cluster
}


@for_each_file("outputs/*")
def test_labels_centres_and_rows_by_cluster_keep_their_layout(path, outputs):
    read = READERS[path.suffix]
    assert cases.plain(read(outputs / path.name)) == cases.plain(read(path))


@pytest.fixture(scope="module")
def surface():
    return json.loads(json.dumps(cases.surface(_dkmeans)))


@for_each(SURFACE, "names")
def test_a_released_name_keeps_its_arguments(release, name, surface):
    released, now = SURFACE[release]["names"][name], surface["names"][name]
    released = [[name, kind, AUTOMATIC.get(default, default)] for name, kind, default in released]
    assert [argument for argument in released if argument not in now] == []
    by_position = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_position)] == by_position
    assert [argument for argument in now if argument not in released and argument[2] is None] == []


@for_each(SURFACE, "flags")
def test_a_released_command_keeps_its_flags(release, name, surface):
    flags = SURFACE[release]["flags"][name]
    released = {flag: AUTOMATIC.get(default, default) for flag, default in flags.items()}
    assert released.items() - surface["flags"][name].items() == set()
