"""Outputs on a store that fails, limits rights, or is written to by others."""

import io
import pickle
import re
import signal
import sys
import threading
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import zarr
from upath import UPath

import dkmeans
from benchmarks.proxy import Proxy, Refuse, Reset
from dkmeans.cli import main
from dkmeans.cli.connecting import connected
from dkmeans.errors import DkmeansError, DkmeansWarning, InputError
from dkmeans.io.locations import files, stores, uploads, waiting
from dkmeans.io.locations.location import locate
from tests.io import writing
from tests.s3 import Bucket, bucket  # noqa: F401

X = np.array([[0.0], [1], [10], [11], [20], [21]])
EXPIRED = Refuse(400, "ExpiredToken")
# Each kind of overwrite: a file, a folder that loses a file, Zarr, and a file in place of a folder.
OUTPUTS = ["labels.csv", "clusters", "labels.zarr", "labels.parquet"]


@pytest.fixture
def s3(request, monkeypatch):
    monkeypatch.setattr(waiting, "pause", lambda seconds: None)
    return request.getfixturevalue("bucket")


@pytest.fixture(scope="module")
def old():
    return dkmeans.KMeans(3, n_threads=1).fit(X)


@pytest.fixture(scope="module")
def new():
    return dkmeans.KMeans(2, n_threads=1).fit(X)


def write(model, s3, key, **options):
    method = model.write_clusters if key.endswith("clusters") else model.write_labels
    method(X, f"{s3.url}/{key}", storage_options=s3.options, **options)


def old_output(old, s3, name):
    """Return the files of an output that is to be replaced, by the rest of their names."""
    if name == "labels.parquet":
        writing.write(f"{s3.url}/old/{name}", old.labels_, storage_options=s3.options, on_cluster=True)
    else:
        write(old, s3, f"old/{name}")
    return s3.files(f"old/{name}")


def labels_in(content, name):
    """Return the labels that the usual reader finds in these files, or None if it fails."""
    try:
        if name.endswith(".zarr"):
            buffer = zarr.core.buffer.default_buffer_prototype().buffer
            store = zarr.storage.MemoryStore(
                {key[1:]: buffer.from_bytes(data) for key, data in content.items()}
            )
            return zarr.open_array(store, path="label", mode="r")[:].tolist()
        read = pd.read_csv if name.endswith(".csv") else pd.read_parquet
        frames = {key: read(io.BytesIO(data)) for key, data in content.items()}
        if name == "clusters":
            frames = {key: each.assign(label=int(re.search(r"\d+", key)[0])) for key, each in frames.items()}
            return pd.concat(frames.values()).sort_values("row")["label"].tolist()
        return pd.concat(frames.values())["label"].tolist()
    except (ValueError, OSError):
        return None


def attempt(function, *arguments, **options):
    """Return whether a call succeeded, and all that it said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DkmeansWarning)
        try:
            function(*arguments, **options)
            said = []
        except DkmeansError as error:
            said = [str(error)]
    return not said, " ".join([*said, *(str(each.message) for each in caught)])


def keys_named(said, s3):
    return [key.rstrip(".") for key in re.findall(rf"{s3.url}/([^\s,:]+)", said)]


def fail_from(s3, n):
    """The n-th request from now is carried out, but its answer is lost, and by then the login has expired."""
    log = s3.proxy.log
    log.clear()
    s3.proxy.rule = lambda _: None if len(log) < n else Reset(carried_out=True) if len(log) == n else EXPIRED


@pytest.mark.parametrize(("name", "first"), list(zip(OUTPUTS, [1, 1, 12, 12], strict=True)))
def test_whichever_request_fails_a_whole_output_is_named_and_none_is_a_mixture(s3, old, new, name, first):
    """The last two differ from clusters only in how they are copied, so they are failed only then."""
    before, outcomes = old_output(old, s3, name), []
    whole = {"old": old.labels_.tolist(), "new": new.labels_.tolist()}
    for n in range(first, 100):
        s3.put(key := f"{n}/{name}", before)
        fail_from(s3, n)
        is_done, said = attempt(write, new, s3, key, overwrite=True)
        stored = {f"{n}/{rest}": data for rest, data in s3.files(f"{n}/").items()}

        def labels_at(start, stored=stored):
            return labels_in(
                {k[len(start) :]: data for k, data in stored.items() if k.startswith(start)}, name
            )

        assert labels_at(key) in ([whole["new"]] if is_done else [*whole.values(), None])
        if labels_at(key) is None:
            assert whole["new"] in map(labels_at, keys_named(said, s3))
        assert all(each.startswith((key, *keys_named(said, s3))) for each in stored), said
        outcomes.append(next((age for age, labels in whole.items() if labels_at(key) == labels), "copy"))
        if is_done and (first > 1 or not said):
            break
    assert set(outcomes) == {"old", "new"} | (set() if name == "labels.csv" else {"copy"})
    assert n <= (10 if name == "labels.csv" else 32)  # which is one more than the requests that it takes


def test_the_next_write_keeps_the_only_whole_copy_until_its_own_is_in_place(s3, old, new):
    def fail_at_the_first(is_fatal):
        s3.proxy.rule = lambda request: Refuse(403) if is_fatal(request) else None
        is_done, said = attempt(write, new, s3, "clusters", overwrite=True)
        assert not is_done
        return [key for key in keys_named(said, s3) if key.endswith("/new")]

    write(old, s3, "clusters")
    (copy,) = fail_at_the_first(lambda request: "x-amz-copy-source" in request.headers)
    assert fail_at_the_first(lambda request: "/new/" in request.path) == [copy]
    assert labels_in(s3.files("clusters"), "clusters") is None
    assert labels_in(s3.files(copy), "clusters") == new.labels_.tolist()
    s3.proxy.rule = None
    write(old, s3, "clusters", overwrite=True)
    assert s3.keys() == [f"clusters/cluster={k}/part-0.parquet" for k in range(3)]


def test_ctrl_c_waits_for_the_uploads_under_way_and_leaves_nothing(s3, old):
    def rule(request):
        if request.method == "PUT" and request.path.endswith("cluster=2/part-0.parquet"):
            s3.proxy.latency = 0.02
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    s3.proxy.rule = rule
    with pytest.raises(KeyboardInterrupt, match="changed nothing"):
        write(old, s3, "clusters")
    assert all(request.status for request in s3.proxy.log)
    assert not s3.keys()


def fail_each_request_once(s3, fault):
    failed = set()

    def rule(request):
        failed.symmetric_difference_update([key := (request.method, request.path, str(request.query))])
        return fault if key in failed else None

    s3.proxy.rule = rule


@pytest.mark.parametrize("fault", [Refuse(503), Reset(carried_out=True)], ids=repr)
def test_a_passing_fault_in_every_request_costs_only_time(s3, new, fault):
    fail_each_request_once(s3, fault)
    for name in OUTPUTS:
        write(new, s3, name)
        assert labels_in(s3.files(name), name) == new.labels_.tolist()
    new.save(f"{s3.url}/model.npz", storage_options=s3.options)
    assert dkmeans.load(f"{s3.url}/model.npz", storage_options=s3.options).fingerprint_ == new.fingerprint_
    assert not s3.keys(".")


@pytest.mark.parametrize("stays", [False, True])
def test_a_file_replaces_a_marked_folder_and_warns_if_the_store_keeps_that(s3, monkeypatch, stays):
    def keep_the_folder(request):
        if stays and request.method == "HEAD":
            s3.put("labels.parquet/", {"": b""})

    monkeypatch.setattr(stores, "_CLEAN_UP_SECONDS", 0)
    s3.put("labels.parquet/", {"": b"", "part-00000000.parquet": b"older"})
    s3.proxy.rule = keep_the_folder
    with pytest.warns(DkmeansWarning, match="has not cleaned up") if stays else nullcontext():
        writing.write(f"{s3.url}/labels.parquet", [7] * 6, storage_options=s3.options, overwrite=True)
    assert s3.keys() == ["labels.parquet"]


def test_a_large_file_goes_in_parts_of_which_each_may_fail(s3, monkeypatch):
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    monkeypatch.setattr(uploads, "PART_BYTES", 1000)
    monkeypatch.setattr(stores, "_COPIED_AT_ONCE", 1000)
    data, large = np.random.default_rng(0).bytes(2500), locate(f"{s3.url}/large", s3.options)

    def upload():
        with files.new_file(large, overwrite=False) as file:
            for start in range(0, len(data), 700):
                file.write(data[start : start + 700])

    s3.proxy.rule = lambda request: Refuse(403) if request.query.get("partNumber") == "2" else None
    with pytest.raises(PermissionError):
        upload()
    assert not s3.keys()
    assert "Uploads" not in s3.fs.call_s3("list_multipart_uploads", Bucket=s3.name)
    fail_each_request_once(s3, Reset(carried_out=True))
    upload()
    stores.store_of(large).copy(large, large.at(f"{s3.name}/copy"), len(data))
    assert s3.files("") == {"copy": data, "large": data}
    assert max(request.n_uploaded for request in s3.proxy.log) == 1000
    s3.proxy.rule = None
    with pytest.raises(InputError, match="already exists"):
        upload()


@pytest.mark.parametrize("name", OUTPUTS[:3])
def test_an_output_that_appears_at_the_last_moment_is_not_replaced(s3, old, new, name):
    theirs = old_output(old, s3, name)

    def rule(request):
        if request.method == "PUT" and request.path.startswith(f"/{s3.name}/out/{name}"):
            s3.put(f"out/{name}", theirs)

    s3.proxy.rule = rule
    with pytest.raises(InputError, match="already exists"):
        write(new, s3, f"out/{name}")
    assert s3.files("out/") == {name + rest: data for rest, data in theirs.items()}


def test_a_store_without_conditional_uploads_is_written_to_all_the_same(s3, new):
    s3.proxy.rule = lambda request: Refuse(501) if "if-none-match" in request.headers else None
    write(new, s3, "labels.csv")
    assert labels_in(s3.files("labels.csv"), "labels.csv") == new.labels_.tolist()


@pytest.mark.parametrize("flag", ["--model", "--centers", "--report", "--labels", "--clusters"])
def test_an_output_of_the_command_that_appears_during_the_fit_is_not_replaced(
    flag, tmp_path, monkeypatch, capsys
):
    def connected_after_another_wrote(
        given,
    ):
        out.write_text("theirs")
        return connected(given)

    np.save(tmp_path / "x.npy", X)
    out = tmp_path / "out.csv"
    monkeypatch.setattr(sys.modules["dkmeans.cli.fit"], "connected", connected_after_another_wrote)
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(tmp_path / "x.npy"), "-k", "2", flag, str(out)])
    assert "already exists" in capsys.readouterr().err
    assert {path.name: path.stat().st_size for path in tmp_path.iterdir() if path.name != "x.npy"} == {
        "out.csv": 6
    }


@pytest.mark.parametrize("name", ["clusters", "labels.zarr"])
def test_keys_for_the_outputs_own_prefix_are_enough(s3, old, new, name):
    def rule(request):
        key = request.query.get("prefix", request.path.removeprefix(f"/{s3.name}/"))
        return None if key.startswith(f"{name}/") else Refuse(403)

    s3.proxy.rule = rule
    write(old, s3, name)
    with pytest.raises(InputError, match="already exists"):
        write(new, s3, name)
    write(new, s3, name, overwrite=True)
    assert labels_in(s3.files(name), name) == new.labels_.tolist()
    assert not s3.keys(f"{name}/.")


def test_without_the_right_to_delete_outputs_are_whole_and_what_stays_is_named(s3, old, new):
    s3.proxy.rule = lambda request: Refuse(403) if request.method == "DELETE" else None
    for name in OUTPUTS[:3]:
        is_done, said = attempt(write, old, s3, key := f"in-{name}/{name}")
        assert is_done
        assert all(each.startswith((key, *keys_named(said, s3))) for each in s3.keys(f"in-{name}/"))
        is_done, said = attempt(write, new, s3, key, overwrite=True)
        assert is_done == (name != "clusters") == ("takes the right to delete" not in said)
        assert labels_in(s3.files(key), name) == (new if is_done else old).labels_.tolist()


def test_a_refusal_is_not_taken_for_an_absent_checkpoint_or_model(s3):
    checkpoint, model = (UPath(f"{s3.url}/{name}", **s3.options) for name in ("progress", "model.npz"))
    dkmeans.KMeans(2, checkpoint=checkpoint).fit(X).save(model)
    saved = s3.files("")
    s3.proxy.rule = lambda request: Refuse(403) if request.method == "GET" else None
    for refused in (lambda: dkmeans.KMeans(3, checkpoint=checkpoint).fit(X), lambda: dkmeans.load(model)):
        with pytest.raises(InputError, match="refuses access"):
            refused()
    assert s3.files("") == saved


def test_a_slow_store_gets_few_saves_and_loses_old_arrays(s3, monkeypatch):
    monkeypatch.setattr("dkmeans.estimators.checkpoint_folder._MOST_INLINE", 0)
    x, s3.proxy.latency = np.random.default_rng(0).normal(size=(500, 2)), 0.05
    model = dkmeans.KMeans(8, tol=0, checkpoint=UPath(f"{s3.url}/progress", **s3.options)).fit(x)
    saves = [
        request for request in s3.proxy.log if request.method == "PUT" and request.path.endswith(".json")
    ]
    assert 3 <= len(saves) < model.n_passes_ / 2
    stored = s3.files("progress/")
    assert all(name.encode() in stored["checkpoint.json"] for name in stored.keys() - {"checkpoint.json"})


def test_each_upath_gets_its_own_credentials_and_no_model_keeps_any(s3):
    with Proxy(s3.proxy.upstream) as proxy:
        other = Bucket(proxy, key="dummy-key-of-the-other")
        s3.fs.pipe_file(f"{s3.name}/x.csv", pd.DataFrame(X, columns=["a"]).to_csv(index=False).encode())
        data = dkmeans.open_dataset(f"{s3.url}/x.csv", storage_options=s3.options)
        out = UPath(other.url, **other.options)
        model = dkmeans.KMeans(2, checkpoint=out / "progress").fit(data)
        model.save(out / "model.json")
        dkmeans.load(out / "model.json").write_labels(data, out / "labels.zarr")
        model.write_clusters(UPath(f"{s3.url}/x.csv", **s3.options), out / "clusters")
        dkmeans.compare([X], n_clusters=2, methods=["first"]).to_csv(out / "study")
    for store in (s3, other):
        assert all(
            f"={store.options['key']}/" in request.headers["authorization"] for request in store.proxy.log
        )
        assert all(request.path.startswith(f"/{store.name}") for request in store.proxy.log)
    stored = other.files("")
    assert {key.partition("/")[0] for key in stored} == {
        "progress",
        "model.json",
        "labels.zarr",
        "clusters",
        "study",
    }
    assert not any(b"dummy" in data for data in (*stored.values(), pickle.dumps(model), repr(model).encode()))
