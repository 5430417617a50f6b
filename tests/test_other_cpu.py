"""The promise across CPUs. It has a file of its own, as it compiles every kernel again."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding

from dkmeans.kernels import jit
from dkmeans.kernels.search.dots import PATH, PATHS
from dkmeans.kernels.simd import FEATURES
from tests import stored_fits, stored_trees


def output_of(module, **environment):
    done = subprocess.run(
        [sys.executable, "-m", module],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.timeout(900)
@pytest.mark.parametrize("stored", [stored_fits, stored_trees])
def test_a_cpu_without_vector_extensions_and_another_blas_give_the_same_bits(stored):
    """Its codes have the layout and the tile of AVX-512 VNNI, with that instruction spelt out."""
    core = "NEHALEM" if platform.machine() in ("x86_64", "AMD64") else "ARMV8"
    found = output_of(
        stored.__name__, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", OPENBLAS_CORETYPE=core
    )
    assert json.loads(found) == stored.EXPECTED


@pytest.mark.parametrize("feature", ["+avx2", "+avxvnni"])
def test_the_other_instructions_of_this_cpu_find_the_same_centres(feature):
    if feature == PATH.feature or feature not in FEATURES.split(","):
        pytest.skip("this CPU lacks it, or uses it in all the other tests")
    found = output_of(
        "tests.searches", NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=f"+avx,+avx2,+fma,{feature}"
    )
    assert found.strip() == feature


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 instructions")
@pytest.mark.parametrize(
    ("cpu", "features", "register"),
    [("cascadelake", "+avx512f,+avx512vnni", "zmm"), ("alderlake", "+avxvnni", "ymm")],
)
def test_a_cpu_with_vnni_gets_that_instruction(cpu, features, register):
    code = output_of("tests.instructions", NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=f"+avx,+avx2,{features}")
    assert f"vpdpbusd\t%{register}" in code


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "expected"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1", "+crc,+lse,+neon,+fp-armv8", "+dotprod"),
        ("arm64-apple-darwin", "apple-m1", "", "+dotprod"),
        ("aarch64-unknown-linux-gnu", "generic", "+neon,+dotprod", "+dotprod"),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon,-dotprod", ""),
        ("aarch64-unknown-linux-gnu", "cortex-a72", "+crc,+neon,+fp-armv8", ""),
        ("aarch64-unknown-linux-gnu", "generic", "+crc,+lse,+neon,+fp-armv8", ""),
    ],
)
def test_an_arm_cpu_with_a_dot_product_gets_that_path(triple, cpu, features, expected, monkeypatch):
    """LLVM does not list it among a CPU's features."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of LLVM cannot compile for ARM")
    monkeypatch.setattr(binding, "get_process_triple", lambda: triple)
    monkeypatch.setattr("numba.config.CPU_NAME", cpu)
    monkeypatch.setattr("numba.config.CPU_FEATURES", features)
    found = jit.cpu_features().split(",")
    assert next((path.feature for path in PATHS if path.feature in found), "") == expected
