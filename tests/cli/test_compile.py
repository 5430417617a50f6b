"""`dkmeans compile` leaves nothing to compile, and says where the kernels are."""

import subprocess
import sys
from pathlib import Path

import pytest

from dkmeans import __version__
from dkmeans.cli import small_fits

NAME = f"dkmeans-{__version__}"


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The chosen folder and the user's, for a command that has only its quickest job."""
    monkeypatch.setattr(small_fits, "JOBS", {"threads": None})  # its process looks up the real one
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "users"))
    return tmp_path / "chosen", tmp_path / "users"


def kernels_in(folder):
    return {path.name.split(".")[2] for path in (folder / NAME).iterdir()}


def test_the_users_folder_stands_in_and_does_not_keep_the_chosen_one_from_being_filled(run, places):
    chosen, users = places
    chosen.touch()  # not even root can make a folder in a file
    result = run("compile")
    assert result.stdout == f"The kernels are in {users / NAME}\n"
    assert f"warning: {chosen / NAME} cannot be written" in result.stderr
    chosen.unlink()
    result = run("compile")
    assert result.stdout == f"The kernels are in {chosen / NAME}\n"
    assert "warning" not in result.stderr
    assert kernels_in(chosen) == kernels_in(users) >= {"serve", "offer", "dismiss"}


def test_it_is_an_error_if_no_folder_can_be_written(run, places):
    for place in places:
        place.touch()
    message = run("compile", status=1).stderr
    assert message.startswith("error: compiled kernels cannot be written to")
    assert all(str(word) in message for word in (*places, "Set NUMBA_CACHE_DIR"))


@pytest.mark.timeout(900)  # if no kernel is compiled yet
def test_no_fit_needs_a_compiled_form_that_the_command_lacks():
    line, root = [sys.executable, "-m", "tests.compiled_forms"], Path(__file__).parents[2]
    lacking = subprocess.check_output(line, cwd=root, text=True)
    assert not lacking, f"Add a fit to cli/small_fits.py, or give the kernel the usual types:\n{lacking}"
