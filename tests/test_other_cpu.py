"""The promise across CPUs. It has a file of its own, as it compiles every kernel again."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from tests import stored_fits, stored_trees


@pytest.mark.timeout(900)
@pytest.mark.parametrize("stored", [stored_fits, stored_trees])
def test_a_cpu_without_vector_extensions_and_another_blas_give_the_same_bits(stored):
    core = "NEHALEM" if platform.machine() in ("x86_64", "AMD64") else "ARMV8"
    other = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": core}
    done = subprocess.run(
        [sys.executable, "-m", stored.__name__],
        cwd=Path(__file__).parents[1],
        env=os.environ | other,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == stored.EXPECTED
