"""What the figures were measured on."""

from __future__ import annotations

import platform
import re
from contextlib import suppress
from importlib import metadata

import psutil
from dask.system import CPU_COUNT

from benchmarks import blas
from benchmarks.harness import Bench, cpu_facts

_PACKAGES = ("numba", "dask", "scikit-learn", "scikit-learn-intelex", "faiss-cpu", "superkmeans", "dask-ml")
_INSTRUCTIONS = {
    "avx512_vnni": "AVX-512 VNNI",
    "avx512f": "AVX-512",
    "avx2": "AVX2",
    "asimddp": "dot products",
}


def hardware() -> str:
    """It stands under every table, as the int8 instructions matter most."""
    facts = cpu_facts()
    (cpu, *_) = *re.findall(r"model name\s*: (.*)", facts), platform.machine()
    if not re.search(r"\d", cpu) and (clock := re.search(r"cpu MHz\s*: (.*)", facts)):
        cpu += f" at {float(clock[1]) / 1000:.1f} GHz"  # a virtual machine may not name its model
    best = next((f" with {name}" for flag, name in _INSTRUCTIONS.items() if flag in facts.split()), "")
    return f"{cpu}, {CPU_COUNT} cores{best}, {psutil.virtual_memory().total / 1e9:.0f} GB"


def head() -> str:
    """The first lines of a report."""
    from dkmeans.kernels.search import dots

    path = dots.PATH.feature.lstrip("+") or "portable"
    return f"{hardware()}. dkmeans multiplies int8 values by its {path} path."


def versions(bench: Bench) -> str:
    found = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return f"{', '.join(found)}.\n\n{head()} {blas.choices()}".strip()
