"""The command line, stopped from outside in the middle of a fit that would run for long."""

import json
import os
import sys

import numpy as np
import psutil
import pytest
import zarr

import dkmeans
from dkmeans.cli import main
from tests.cluster.processes import PATIENT_CLIENT, Process, listening, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it looks at processes through /proc")
ENDLESS = ["-k", "200", "--init", "first", "--tol", "0", "--max-iter", "100000", "--memory-limit", "2MB"]


@pytest.fixture(scope="module")
def creeping(tmp_path_factory):
    """Centres that start at one end of these rows creep along them for thousands of iterations."""
    path = tmp_path_factory.mktemp("creeping") / "rows.zarr"
    zarr.create_array(path, data=np.linspace(0, 1, 1_000_000)[:, None], chunks=(20_000, 1))
    return path


def n_iterations(folder):
    file = folder / "checkpoint.json"
    values = dict(json.loads(file.read_text())["values"]) if file.exists() else {}
    states = [value[0] for key, value in values.items() if key.endswith(":Iterations")]
    return len(states[0]["fields"]["history"]) if states else 0


def started(rows, folder, *flags):
    (folder / "scratch").mkdir()
    places = ["--checkpoint", "progress", "--scratch-dir", "scratch", "--model", "model.json"]
    return Process(["dkmeans", "fit", rows, *ENDLESS, *places, *flags], PATIENT_CLIENT, folder, "fit")


@pytest.mark.parametrize("flags", [[], ["--workers", "2"]], ids=["threads", "workers"])
def test_ctrl_c_exits_with_130_and_says_how_to_resume(creeping, tmp_path, flags):
    with started(creeping, tmp_path, *flags) as fit:
        fit.wait_for(lambda: n_iterations(tmp_path / "progress") >= 3)
        assert listening([fit]) == ({"127.0.0.1"} if flags else set())
        children = psutil.Process(fit.pid).children(recursive=True)
        if flags:
            assert len(children) >= 2
        fit.interrupt()
        assert fit.wait() == 130
        wait_until(lambda: not any(map(is_alive, children)))
    assert fit.errors == "Interrupted. To resume from the checkpoint in progress, run the same fit again.\n"
    assert not (tmp_path / "model.json").exists()
    assert not os.listdir(tmp_path / "scratch")


def test_ctrl_c_while_writing_labels_says_how_to_go_on(case, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    command = ["fit", str(case.zarr), "--max-iter=2", "--checkpoint=c", "--model=m.json", "--labels=l.npy"]
    with monkeypatch.context() as patch:
        patch.setattr("dkmeans.passes.results.write_labels.WriteLabels.scan", interrupt)
        with pytest.raises(SystemExit, match=r"^130$"):
            main(command)
    assert "run the same fit again with --overwrite" in capsys.readouterr().err
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*command, "--overwrite"])
    assert len(np.load("l.npy")) == len(case.x)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_killed_process_leaves_no_scratch_and_its_fit_goes_on(creeping, tmp_path):
    with started(creeping, tmp_path) as fit:
        fit.wait_for(lambda: n_iterations(tmp_path / "progress") >= 3)
        held = [os.path.realpath(entry) for entry in os.scandir(f"/proc/{fit.pid}/fd")]
        assert any(path.startswith(str(tmp_path / "scratch")) for path in held)
    assert not os.listdir(tmp_path / "scratch")

    def stop(event):
        if event.phase == "lloyd":
            raise KeyboardInterrupt(event.iteration)

    done = n_iterations(tmp_path / "progress")
    settings = {"init": "first", "tol": 0, "max_iter": 100_000, "checkpoint": tmp_path / "progress"}
    with pytest.raises(KeyboardInterrupt) as caught:
        dkmeans.KMeans(200, progress=stop, **settings).fit(creeping)
    assert caught.value.args == (done + 1,)
