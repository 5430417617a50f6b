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
    skipped: tuple[str, ...] = ()  # names of contenders, data and types
    rounds: int = 3  # of the sections on threads and stores

    def wants(self, *names: str) -> bool:
        return not any(name in self.skipped for name in names)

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
    with new_process() as process:
        return process.submit(function, *arguments, **named).result()


def new_process(toy: bool = False) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, mp_context=warm_forks() if toy else multiprocessing.get_context("spawn"))


def warm_forks(*modules: str) -> Any:
    """Return a context whose processes are forked from one that has imported dkmeans and loaded kernels."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.warm_up", "benchmarks.forks", *modules])
    return context


def compiled_first(measure: Callable[[], T]) -> T:
    """Measure once more if Numba had to compile something that the warm-up did not reach."""
    if (events := sys.modules.get("numba.core.event")) is None:
        return measure()
    with events.install_recorder("numba:compile") as compilations:
        result = measure()
    return measure() if compilations.buffer else result


def timed(work: Callable[[], T], toy: bool = False) -> tuple[float, T]:
    """The best of up to five runs; fewer if they are long. The rule is the same for every contender."""

    def once() -> tuple[float, T]:
        started = time.perf_counter()
        result = work()
        return time.perf_counter() - started, result

    times: list[float] = []
    while not times or (not toy and len(times) < _MOST_REPEATS and sum(times) < _PATIENCE):
        seconds, result = compiled_first(once)
        times.append(seconds)
    return min(times), result


def sse(x: np.ndarray, centers: np.ndarray) -> float:
    """By plain float64 NumPy, as a peer's own figure may mean something else."""
    centers, total = centers.astype(np.float64), 0.0
    halves, size = (centers**2).sum(axis=1) / 2, max(256, (1 << 21) // max(centers.shape))
    for start in range(0, len(x), size):
        block = x[start : start + size].astype(np.float64)
        scores = block @ centers.T
        scores -= halves
        total += ((block - centers[scores.argmax(axis=1)]) ** 2).sum()
    return total


def peak_bytes() -> int:
    """This process's peak resident memory."""
    with suppress(OSError):  # on Linux getrusage would report a larger parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cpu_facts() -> str:
    """What Linux tells of the CPU; nothing elsewhere."""
    with suppress(OSError):
        return Path("/proc/cpuinfo").read_text()
    return ""


def installed(module: str) -> bool:
    return find_spec(module) is not None
