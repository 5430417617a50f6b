"""What the figures were measured on."""

from __future__ import annotations

import functools
import platform
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil
from dask.system import CPU_COUNT

from benchmarks.harness import Bench, timed

_PACKAGES = ("numba", "dask", "scikit-learn", "scikit-learn-intelex", "faiss-cpu", "dask-ml")


def has_avx512() -> bool:
    with suppress(OSError):
        return "avx512f" in Path("/proc/cpuinfo").read_text()
    return False


@functools.cache
def blas_flops(dtype: str, toy: bool) -> float:
    square = np.ones((size := 256 if toy else 3000, size), dtype)
    other = square.copy()
    return 2 * size**3 / timed(lambda: square @ other, toy)[0]


@functools.cache
def memory_speed(toy: bool) -> float:
    """Bytes read in a second, by all cores."""
    pieces = [np.ones(1 << (16 if toy else 26), np.int64) for _ in range(CPU_COUNT)]
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return sum(piece.nbytes for piece in pieces) / timed(lambda: list(pool.map(np.max, pieces)), toy)[0]


def machine(bench: Bench) -> str:
    cpu, versions = platform.machine(), []
    with suppress(OSError, IndexError):
        cpu = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].splitlines()[0]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    size, flops = psutil.virtual_memory().total, blas_flops("float32", bench.toy)
    return (
        f"{cpu}, {CPU_COUNT} cores{' with AVX-512' * has_avx512()}, {size / 1e9:.0f} GB of memory. "
        f"BLAS reaches {flops / 1e9:.0f} GFLOP/s in float32, and memory is read at "
        f"{memory_speed(bench.toy) / 1e9:.0f} GB/s.\nPython {platform.python_version()}, "
        f"{', '.join(versions)}."
    )
