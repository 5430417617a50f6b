"""The model file."""

import hashlib
import json
import pickle
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans
from dkmeans.model import file
from tests.s3 import s3  # noqa: F401
from tests.samples import bits, mixture

X = mixture(200, 3, 4)
FRAME = pd.DataFrame(X, columns=["=1+1", 'größe "x"', "<b>x</b>"])
SAMPLES = {path.stem: path for path in sorted((Path(__file__).parent / "samples").glob("*.json"))}
SAMPLE_ROWS = pd.DataFrame({"depth": [0.0, 2, 0, 2, 100, 104, np.nan], "width": [0.0, 0, 10, 10, 5, 5, 5]})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.json"


def signed(document):
    """The document's text, with a checksum that matches whatever it holds."""
    digest = hashlib.sha256()
    for name in sorted(document.keys() - {"format", "version", "written_by", "checksum"}):
        text = json.dumps(document[name], sort_keys=True, separators=(",", ":"))
        digest.update(f"{json.dumps(name)}:{text}\n".encode())
    return json.dumps(document | {"checksum": digest.hexdigest()})


def sample(name="kmeans-1"):
    return json.loads(SAMPLES[name].read_text())


@pytest.mark.parametrize(
    "model",
    [
        KMeans(4),
        KMeans(1),
        KMeans(4, scale="zscore", metric="cosine", missing="mean"),
        KMeans(3, init=X[:3], max_iter=0),
        KMeans(4, init="k-means++", random_state=2**70, n_init=2, scale="minmax"),
        KMeans(np.int64(4), tol=np.float32(0), refine=np.True_, sample_size=50),
        KMeans(4, refine="thorough"),
        DivisiveClustering(5, scale="minmax", n_bins=7),
        DivisiveClustering(1, split="var-part"),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("x", [X, FRAME], ids=["array", "frame"])
@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_a_loaded_model_is_the_saved_one(model, x, path, suffix):
    path = path.with_suffix(suffix)
    model.fit(x, sample_weight=np.arange(200) % 3 / 7).save(path)
    loaded, text = dkmeans.load(path), path.read_bytes()
    assert (type(loaded), bits(loaded), loaded.summary()) == (type(model), bits(model), model.summary())
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    np.testing.assert_array_equal(loaded.predict(x), model.labels_)
    np.testing.assert_array_equal(loaded.transform(x), model.transform(x))
    assert str(loaded.tree_) == str(model.tree_)
    assert not hasattr(loaded, "labels_")
    loaded.save(path)
    assert path.read_bytes() == text


def test_a_seed_drawn_for_the_fit_is_saved(path):
    model = KMeans(9, init="random", random_state=None).fit(X)
    model.save(path)
    assert dkmeans.load(path).fit(X).fingerprint_ == model.fingerprint_


def test_a_changed_rule_for_missing_values_is_saved(path):
    KMeans(3).fit(X).set_params(missing="skip").save(path)
    assert dkmeans.load(path).predict([[np.nan, 0, 0]]).tolist() == [-1]


def test_the_file_refers_to_no_data_or_folder(tmp_path):
    np.save(tmp_path / "rows.npy", X)
    KMeans(3, scratch_dir=tmp_path, checkpoint=tmp_path / "c").fit(tmp_path / "rows.npy").save(tmp_path / "m")
    assert tmp_path.name not in (tmp_path / "m").read_text()


@pytest.mark.parametrize(("name", "kind"), [("kmeans-1", KMeans), ("divisive-1", DivisiveClustering)])
def test_files_of_format_version_1_still_load(name, kind):
    model = dkmeans.load(SAMPLES[name])
    assert type(model) is kind
    assert model.predict(SAMPLE_ROWS[["width", "depth"]]).tolist() == [0, 0, 2, 2, 1, 1, -1]
    np.testing.assert_allclose(model.cluster_centers_, [[1, 0], [102, 5], [1, 10]])
    assert model.tree_.cut(2).counts.tolist() == [4, 2]


def test_a_setting_that_a_file_lacks_gets_the_value_of_its_time(path):
    older = {name: value for name, value in sample()["settings"].items() if name not in ("refine", "init")}
    path.write_text(signed(sample() | {"settings": older}))
    assert (dkmeans.load(path).refine, dkmeans.load(path).init) == (False, "otsu-pca-part")


def test_a_file_goes_through_every_migration_from_its_version_on(monkeypatch):
    steps = [lambda body: body | {"n_passes": 7}, lambda body: body | {"n_passes": 10 * body["n_passes"]}]
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, migrations=steps))
    assert dkmeans.load(SAMPLES["kmeans-1"]).n_passes_ == 70


def test_another_layout_of_the_json_loads(path):
    path.write_text(json.dumps(sample(), indent=4, sort_keys=True), encoding="utf-8-sig", newline="\r\n")
    assert bits(dkmeans.load(path)) == bits(dkmeans.load(SAMPLES["kmeans-1"]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "damaged"),
        (SAMPLES["kmeans-1"].read_text()[:500], "damaged"),
        ("[" * 100_000, "damaged"),
        ("[1, 2]", r"not a dkmeans model\. Check the path"),
        (json.dumps(sample() | {"format": "dkmeans-checkpoint"}), r"not a dkmeans model\. Check the path"),
        (json.dumps(sample() | {"version": 6}), "version 6.* Upgrade"),
        (json.dumps(sample() | {"inertia": 0.5}), "checksum"),
        (signed(sample() | {"scaled_centers": [[0, 0]] * 3}), "fingerprint"),
        (signed(sample() | {"inertia": float("nan")}), "damaged"),
        (signed(sample() | {"inertia": -1}), "inertia"),
        (signed(sample() | {"n_skipped": -6}), "n_skipped"),
        (signed(sample() | {"columns": ["depth"]}), "columns"),
        (signed(sample() | {"tree": sample()["tree"] | {"parents": [0, 0]}}), "parents"),
        (signed(sample() | {"settings": sample()["settings"] | {"n_bins": 10**9}}), "65,536"),
    ],
    ids=range(14),
)
def test_a_damaged_or_newer_file_is_refused_by_name(text, message, path):
    path.write_text(text)
    with pytest.raises(InputError, match=f"model.json.*{message}"):
        dkmeans.load(path)


def test_a_wrong_path_is_named(tmp_path):
    for use in (dkmeans.load, KMeans(2).fit(X).save):
        with pytest.raises(dkmeans.DkmeansError, match=tmp_path.name):
            use(tmp_path)
    with pytest.raises(InputError, match=r"absent\.json"):
        dkmeans.load(tmp_path / "absent.json")


def test_a_model_past_the_size_limit_is_neither_read_nor_written(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "FORMAT", replace(file.FORMAT, limit=500))
    with pytest.raises(InputError, match=r"kmeans-1\.json.* 500 bytes"):
        dkmeans.load(SAMPLES["kmeans-1"])
    with pytest.raises(InputError, match=r"limit .* 500"):
        KMeans(2).fit(X).save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


@settings(max_examples=200)
@given(st.sampled_from(list(SAMPLES)), st.integers(0, 1400), st.integers(0, 20), st.binary(max_size=8))
def test_changed_bytes_are_refused_or_change_nothing(path, name, start, length, other):
    original = SAMPLES[name].read_bytes()
    path.write_bytes(original[:start] + other + original[start + length :])
    try:
        model = dkmeans.load(path)
    except InputError:
        return
    assert bits(model) == bits(dkmeans.load(SAMPLES[name]))


def places(value):
    """Every (container, key) within a JSON value."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


NUMBERS = st.sampled_from([0, -1, 1, 2, 5, 2**31, 2**63 - 1, 2**64, 5e-324, 1e-200, 1e200, 1.7e308, -1.7e308])
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | st.text(max_size=3) | st.sampled_from(["cosine", "mean", "zscore"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(list(SAMPLES)), st.randoms(use_true_random=True), st.data())
def test_a_file_with_other_values_and_matching_digests_is_refused_or_works(path, name, random, data):
    document = sample(name)
    for _ in range(data.draw(st.integers(1, 2))):
        container, key = random.choice(list(places(document)))
        container[key] = data.draw(data.draw(st.sampled_from([NUMBERS, NUMBERS, VALUES])))
    path.write_text(signed(with_its_fingerprint(document)))
    try:
        model = dkmeans.load(path)
        labels = model.predict(SAMPLE_ROWS)
        model.transform(SAMPLE_ROWS)
        score = model.score(SAMPLE_ROWS)
    except InputError:
        return
    assert -1 <= labels.min() <= labels.max() < model.n_clusters_
    assert score <= 0
    assert model.fingerprint_ in model.summary()
    if (tree := model.tree_) is not None:
        assert tree.rules().count("cluster ") == len(tree.to_frame()) + 1 == len(tree.to_linkage()) + 1
        assert repr(tree).startswith("<dkmeans.Tree")


def with_its_fingerprint(document):
    try:
        arrays = [document[name] for name in ("shift", "divisor", "scaled_centers") if document[name]]
        parts = [np.array(np.shape(arrays[-1]), "<i8"), *(np.array(array, "<f8") + 0.0 for array in arrays)]
    except (ValueError, TypeError, IndexError):
        return document
    return document | {"fingerprint": hashlib.sha256(b"".join(p.tobytes() for p in parts)).hexdigest()[:16]}


def test_a_model_goes_to_an_object_store_without_any_credential(request):
    url, options = request.getfixturevalue("s3")
    store = fsspec.filesystem("s3", **options)
    store.pipe(f"{url}/rows.parquet", FRAME.to_parquet())
    model = KMeans(4).fit(dkmeans.open_dataset(f"{url}/rows.parquet", storage_options=options))
    for name in ("model.json", "model.npz"):
        model.save(f"{url}/{name}", storage_options=options)
        assert bits(dkmeans.load(f"{url}/{name}", storage_options=options)) == bits(KMeans(4).fit(X))
    for stored in (store.cat(f"{url}/model.json"), pickle.dumps(model)):
        assert not [name for name in ("key", "secret", "endpoint_url") if options[name].encode() in stored]
