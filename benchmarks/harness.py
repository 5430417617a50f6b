"""Runs a contender in a fresh process, and checks its result independently."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
ROOT = Path(__file__).parent.parent
_PATIENCE = 4.0  # seconds after which a measurement is not repeated
_MOST_REPEATS = 5


@dataclass(frozen=True)
class Bench:
    folder: Path  # for data; removed afterwards
    toy: bool
    draws: bool = False  # replaces the docs' picture

    def rows(self, n: int, k: int = 0) -> int:
        return max(n // 1000, 4 * k, 2000) if self.toy else n

    def clusters(self, k: int) -> int:
        return min(k, 40) if self.toy else k


class Unavailable(Exception):
    """A section cannot run here."""


def fresh(function: Callable[..., T], *arguments: Any, **named: Any) -> T:
    if "--toy" in sys.argv:  # nothing is measured, and new processes would take most of the time
        return function(*arguments, **named)
    return in_new_process(function, *arguments, **named)


def in_new_process(function: Callable[..., T], *arguments: Any, **named: Any) -> T:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **named).result()


def timed(work: Callable[[], T], toy: bool = False) -> tuple[float, T]:
    """The best of up to five runs; fewer if they are long. The rule is the same for every contender."""
    times: list[float] = []
    while not times or (not toy and len(times) < _MOST_REPEATS and sum(times) < _PATIENCE):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def sse(x: np.ndarray, centers: np.ndarray) -> float:
    """By plain float64 NumPy, as a peer's own figure may mean something else."""
    centers, total = centers.astype(np.float64), 0.0
    for start in range(0, len(x), 16384):
        block = x[start : start + 16384].astype(np.float64)
        nearest = ((centers**2).sum(axis=1) - 2 * block @ centers.T).argmin(axis=1)
        total += ((block - centers[nearest]) ** 2).sum()
    return total


def peak_bytes() -> int:
    """This process's peak resident memory."""
    with suppress(OSError):  # on Linux getrusage would report a larger parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def installed(module: str) -> bool:
    return find_spec(module) is not None
