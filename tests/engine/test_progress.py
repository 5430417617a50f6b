"""What a fit says while it runs, and how soon it stops."""

import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from unittest import mock

import dask
import dask.array as da
import numba
import numpy as np
import pytest

from dkmeans import KMeans, ProgressEvent
from dkmeans.io.progress import listening
from dkmeans.kernels.jit import is_compiling, kernel, watching_compilation
from tests.samples import mixture

X = mixture(400_000, 3, 4)  # enough for two threads


@pytest.mark.parametrize("n_threads", [1, 2])
def test_progress_shows_during_a_slow_first_pass(n_threads, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.local.POLL", 0.0)
    seen, calls = threading.Event(), count()

    def read(block):
        # The later chunks come only once the earlier ones are reported.
        assert next(calls) < 5 or seen.wait(60)
        return block

    def listen(event):
        if (event.phase, event.n_passes) == ("survey", 0) and 0 < event.fraction < 1:
            seen.set()

    with dask.config.set(num_workers=n_threads):
        KMeans(4, max_iter=1, progress=listen).fit(
            da.from_array(X, chunks=(40_000, 3)).map_blocks(read, meta=X[:0])
        )
    assert seen.is_set()


def test_an_interrupt_does_not_wait_for_a_chunk_that_is_stuck():
    begun, released, ended = threading.Event(), threading.Event(), []

    def read(block):
        begun.set()
        ended.append(released.wait(60))
        return block

    def listen(event):
        if begun.is_set():
            raise KeyboardInterrupt

    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        KMeans(4, max_iter=1, progress=listen).fit(
            da.from_array(X, chunks=(40_000, 3)).map_blocks(read, meta=X[:0])
        )
    assert not ended
    released.set()


def test_a_log_gets_plain_lines(capsys):
    model = KMeans(4, progress=True).fit(X[:2000])
    lines = capsys.readouterr().err.splitlines()
    assert all(re.fullmatch(r"\d:\d\d:\d\d [\w ,.+%()]+", line, re.ASCII) for line in lines)
    assert lines[-1].endswith(f"labels ({model.n_passes_ + 1} passes)")
    assert str(ProgressEvent("survey", 1, 1.0)) == "survey (1 pass)"


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_dask_chunk_that_fails_is_named(n_threads):
    def read(block, block_id=None):
        if block_id[0] == 2:
            raise OSError("broken")
        return block

    with dask.config.set(num_workers=n_threads), pytest.raises(OSError, match="broken") as caught:
        KMeans(4).fit(np.abs(da.from_array(X, chunks=(40_000, 3)).map_blocks(read, dtype=float)))
    assert "chunk 2" in caught.value.__notes__[0]


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """A function that gives the same kernel as a new process would have it. At first no folder holds it."""
    KMeans(2).fit(X[:100])  # so that no other is left to compile
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return lambda: kernel(successor)


def successor(n):
    return n + 1


def fit_that_calls(function, progress):
    def read(block):
        function(1)
        return block

    with dask.config.set(scheduler="sync"):
        KMeans(2, progress=progress).fit(da.from_array(X[:100]).map_blocks(read, meta=X[:0]))


def test_a_listener_hears_of_compiling_but_not_of_loading(new_kernel):
    cold, warm = [], []
    fit_that_calls(new_kernel(), cold.append)
    fit_that_calls(new_kernel(), warm.append)
    assert ProgressEvent("compiling", 0, 0.0) in cold
    assert "compiling" not in {event.phase for event in warm}
    assert [one for one in cold if one.fraction == 1] == [one for one in warm if one.fraction == 1]


def test_a_listener_can_stop_a_fit_that_begins_to_compile(new_kernel):
    def stop(event):
        if event.phase == "compiling":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_that_calls(new_kernel(), stop)
    assert not is_compiling()
    with pytest.raises(KeyboardInterrupt):
        fit_that_calls(new_kernel(), stop)


def test_the_users_own_compiling_is_not_reported():
    def in_object_mode(n):  # its loop is compiled by a dispatcher of another class
        object()
        for at in range(3):
            n += at
        return n

    with watching_compilation(tell := mock.Mock()):
        assert numba.njit(successor)(1) == 2
        assert numba.jit(forceobj=True, looplift=True)(in_object_mode)(1) == 4
    tell.assert_not_called()


@pytest.mark.parametrize("display", ["log", "terminal", "notebook"])
def test_every_display_shows_that_another_thread_is_compiling(display, new_kernel, capsys, monkeypatch):
    handle, shown = mock.Mock(), []
    if display == "terminal":
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    elif display == "notebook":
        monkeypatch.setattr("IPython.get_ipython", mock.Mock)
        monkeypatch.setattr("IPython.display.display", lambda *_, **__: handle)

    def wait_until_shown(word):
        deadline = time.monotonic() + 60
        while word not in "".join(shown):
            assert time.monotonic() < deadline
            time.sleep(0.02)
            shown.append(str(handle.mock_calls) if display == "notebook" else capsys.readouterr().err)

    def compile_slowly():
        with watching_compilation(lambda: wait_until_shown("compiling (3 passes)")):
            new_kernel()(1)

    with listening(True) as listen, ThreadPoolExecutor(1) as other:
        listen(ProgressEvent("lloyd", 3, 0.5))
        other.submit(compile_slowly).result()
        shown.clear()
        handle.reset_mock()
        wait_until_shown("lloyd (3 passes)")
