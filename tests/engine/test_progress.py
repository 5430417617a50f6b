"""What a fit says while it runs, and how soon it stops."""

import re
import threading
from itertools import count

import dask
import dask.array as da
import numpy as np
import pytest

from dkmeans import KMeans, ProgressEvent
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
