"""Gives each peer the OpenBLAS kernels with which it is fastest.

Every wheel brings an OpenBLAS of its own, and an old one takes slow kernels on a CPU that it does not know.
"""

from __future__ import annotations

import functools
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

from benchmarks.contenders import Result, available, peer, trial_seconds
from benchmarks.harness import cpu_facts, fresh, in_new_process

_VARIABLE, _DEFAULT = "OPENBLAS_CORETYPE", "its own choice"
_FLAGS_NEEDED = {
    "Haswell": {"avx2", "fma"},
    "Zen": {"avx2", "fma"},
    "SkylakeX": {"avx512f", "avx512bw", "avx512dq", "avx512vl"},
    "Cooperlake": {"avx512_bf16", "avx512_vnni"},
    "SapphireRapids": {"amx_bf16", "avx512_fp16"},
}
_TRIED = ("scikit-learn", "faiss", "e-means", "superkmeans")
_LIKE = {"Elkan": "scikit-learn", "k-means++": "scikit-learn", "dask-ml": "scikit-learn"}  # intelex has MKL


def fresh_peer(name: str, *arguments: Any, **named: Any) -> Result:
    """Run `contenders.peer` in a fresh process with its fastest BLAS."""
    with fastest_blas(name):
        return fresh(peer, name, *arguments, **named)


def fastest_blas(name: str) -> AbstractContextManager[object]:
    """Processes that start within it have the kernels that are best for this peer."""
    name = _LIKE.get(name, name.partition(",")[0])
    trials = _trials().get(name)
    return _core_type(min(trials, key=trials.__getitem__)) if trials else nullcontext()


def were_tried() -> bool:
    return _trials.cache_info().currsize > 0


def choices() -> str:
    """Tell what each peer gets, and the gain in its trial. A gain of a tenth or two may be noise."""
    found = []
    for name, trials in _trials().items():
        best = min(trials, key=trials.__getitem__)
        gain = f" ({trials[_DEFAULT] / trials[best]:.2f}x as fast as {_DEFAULT})" * (best != _DEFAULT)
        found.append(f"{name}: {best}{gain}")
    return f"`{_VARIABLE}`, the fastest in a trial of each peer. {'; '.join(found)}." if found else ""


def _core_type(name: str) -> AbstractContextManager[object]:
    others = {key: value for key, value in os.environ.items() if key != _VARIABLE}
    return mock.patch.dict(os.environ, others | ({} if name == _DEFAULT else {_VARIABLE: name}), clear=True)


@functools.cache
def _trials() -> dict[str, dict[str, float]]:
    """For each peer, the seconds of a small fit with each kind of kernels that this CPU can run."""
    flags, trials = set(cpu_facts().split()), dict[str, dict[str, float]]()
    kinds = [kind for kind, needed in _FLAGS_NEEDED.items() if needed <= flags]
    if "--toy" in sys.argv or not kinds:
        return trials
    names = list(filter(available, _TRIED))
    for kind in (_DEFAULT, *kinds):
        with _core_type(kind):
            for name, seconds in zip(names, in_new_process(trial_seconds, names), strict=True):
                trials.setdefault(name, {})[kind] = seconds
    return trials
