"""Where compiled kernels are kept, and that damaged or stale ones are compiled anew."""

import ctypes
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest

import dkmeans
from dkmeans.kernels import code_files
from dkmeans.kernels.code_files import CodeFiles

CODE = """
import numpy as np
from dkmeans.kernels.rows import all_below
found = [all_below(np.ones((2, 2), dtype), limit) for dtype in "fd" for limit in (0.5, 2.0)]
print(found, len(all_below.stats.cache_hits))
"""


def test_damaged_code_is_never_run(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", CODE], env=environment, text=True).strip()

    assert run() == "[False, True, False, True] 0"
    one, other = tmp_path.rglob("rows.all_below.*")
    content = one.read_bytes()
    one.write_bytes(content[:2000] + bytes(200) + content[2200:])
    other.write_bytes(content)  # whole, but for another type
    assert run() == "[False, True, False, True] 0"
    one.write_bytes(b"")
    assert run() == "[False, True, False, True] 1"


@pytest.mark.skipif(
    sys.platform != "linux", reason="root's right to write anywhere is dropped by a Linux call"
)
def test_kernels_beside_a_read_only_package_are_used_and_new_ones_go_to_the_user(tmp_path):
    package, users = tmp_path / "dkmeans", tmp_path / "users"
    shutil.copytree(Path(dkmeans.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(users)}
    prctl = ctypes.CDLL(None).prctl

    def run(code):
        return subprocess.check_output(
            [sys.executable, "-c", code],
            cwd=tmp_path,  # so the copy is found first
            env=environment,
            preexec_fn=lambda: prctl(24, 1, 0, 0, 0),  # PR_CAPBSET_DROP of CAP_DAC_OVERRIDE
            text=True,
        ).strip()

    assert run(CODE.replace('"fd"', '"f"')) == "[False, True] 0"
    assert not users.exists()
    for path in package, *package.rglob("*"):
        path.chmod(0o555)
    assert run(CODE) == "[False, True, False, True] 1"
    assert len(list(users.rglob("rows.all_below.*"))) == 1
    assert run(CODE) == "[False, True, False, True] 2"


def test_a_full_disk_leaves_no_file_and_is_an_error_only_if_the_folder_is_required(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "users"))
    monkeypatch.setattr(code_files, "_required", None)  # so that it is put back
    files = CodeFiles("dkmeans.kernels.rows", "name")
    with mock.patch("os.replace", side_effect=OSError(errno.ENOSPC, "No space")):
        files.save("key", b"code")
        code_files.require(code_files.writable_folder())
        with pytest.raises(dkmeans.DkmeansError, match=r"cannot be written to .*chosen.* \(No space\)"):
            files.save("key", b"code")
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_a_kernel_goes_stale_with_any_module_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(code_files, "__file__", str(tmp_path / "code_files.py"))
    sources = {"left": "", "a/low": "", "a/other": "", "b/low": "", "b/aliased": "", "b/other": ""}
    sources["top"] = "from dkmeans.kernels import left, right\nfrom dkmeans.kernels.b import aliased as other"
    sources["right"] = "from dkmeans.kernels.a.low import (\n    step,\n)\n"
    for folder in "ab":
        (tmp_path / folder).mkdir()

    def digest(changed):
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source + "# changed" * (name == changed))
        code_files._source_digest.cache_clear()
        return code_files._source_digest("dkmeans.kernels.top")

    assert [name for name in sources if digest(name) == digest(None)] == ["a/other", "b/low", "b/other"]
    code_files._source_digest.cache_clear()


def test_a_kernel_outside_the_package_goes_stale_with_its_own_module(tmp_path, monkeypatch):
    def loaded(source):
        if source is not None:
            (tmp_path / "theirs.py").write_text(source)
        module.__file__ = source and str(tmp_path / "theirs.py")
        code_files._source_digest.cache_clear()
        found = (files := CodeFiles("theirs", "name")).load("key")
        files.save("key", b"code")
        return found

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "theirs", module := ModuleType("theirs"))
    sources = "a = 1", "a = 1", "a = 2", None, None
    assert [*map(loaded, sources)] == [None, b"code", None, None, None]
