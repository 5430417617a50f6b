"""Freed memory goes back to the system, as the system counts it."""

import platform
import time

import numpy as np
import psutil
import pytest

from dkmeans import KMeans
from dkmeans.io.heap import return_freed
from tests.samples import mixture

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to return it")
FREED = 400_000_000


def resident():
    return psutil.Process().memory_info().rss


class Litter:
    """A progress callback that frees memory between pieces that stay, where the allocator keeps it."""

    def __init__(self):
        self.pins, self.sizes = [], []

    def __call__(self, event):
        if event.phase == "lloyd" and event.fraction == 1:
            if not self.pins:
                pieces = [np.ones(50_000, np.uint8) for _ in range(FREED // 50_000)]
                self.pins = pieces[::100]
                del pieces
            self.sizes.append(resident())
            time.sleep(0.06)


@pytest.mark.parametrize(("limit", "returns"), [("16MB", True), ("4GB", False)])
def test_freed_memory_is_returned_during_a_fit_only_if_it_passes_the_limit(limit, returns):
    x = mixture(20_000, 4, 6, spread=1.0)
    model = KMeans(6, init="first", memory_limit=limit, max_iter=4, tol=0).fit(x)
    return_freed()  # what earlier tests left would be used first
    model.set_params(progress=(litter := Litter())).fit(x)
    assert (litter.sizes[0] - litter.sizes[-1] > FREED / 2) == returns


def test_a_fit_that_held_many_rows_returns_freed_memory_when_it_ends(tmp_path):
    np.save(path := tmp_path / "rows.npy", np.tile(mixture(20_000, 16, 6), (40, 1)).astype(float))
    KMeans(6, init="first", memory_limit="4GB", max_iter=2, progress=(litter := Litter())).fit(path)
    assert litter.sizes[-1] - resident() > FREED / 2
