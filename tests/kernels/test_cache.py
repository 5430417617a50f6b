"""A damaged cache of compiled kernels is compiled anew."""

import os
import subprocess
import sys

from dkmeans.kernels import jit

CODE = """
import numpy as np
from dkmeans.kernels.rows import all_below
found = [all_below(np.ones((2, 2), dtype), limit) for dtype in "fd" for limit in (0.5, 2.0)]
print(found, len(all_below.stats.cache_hits))
"""


def test_damaged_code_is_never_run(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", CODE], env=environment, text=True).strip()

    assert run() == "[False, True, False, True] 0"
    one, other = tmp_path.rglob("rows.all_below.*")
    content = one.read_bytes()
    one.write_bytes(content[:2000] + bytes(200) + content[2200:])
    other.write_bytes(content)  # whole, but for another type
    assert run() == "[False, True, False, True] 0"
    one.write_bytes(b"")
    assert run() == "[False, True, False, True] 1"


def test_a_kernel_goes_stale_with_any_module_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    sources = {"left": "", "a/low": "", "a/other": "", "b/low": "", "b/aliased": "", "b/other": ""}
    sources["top"] = "from dkmeans.kernels import left, right\nfrom dkmeans.kernels.b import aliased as other"
    sources["right"] = "from dkmeans.kernels.a.low import (\n    step,\n)\n"
    for folder in "ab":
        (tmp_path / folder).mkdir()

    def digest(changed):
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source + "# changed" * (name == changed))
        jit._source_digest.cache_clear()
        return jit._source_digest("dkmeans.kernels.top")

    assert [name for name in sources if digest(name) == digest(None)] == ["a/other", "b/low", "b/other"]
    jit._source_digest.cache_clear()
