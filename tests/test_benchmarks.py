"""Keeps the benchmarks working, at a size that measures nothing. Absent peers are left out."""

import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from benchmarks import pages
from benchmarks.__main__ import SECTIONS
from benchmarks.harness import in_new_process, sse
from dkmeans.kernels.parallel.team import Team, share
from tests import plain
from tests.samples import mixture


@pytest.fixture(scope="module")
def printed():
    """The text of each section, by its name."""
    command = [sys.executable, "-m", "benchmarks", "--toy"]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return dict(section.split("\n", 1) for section in done.stdout.split("## ")[1:])


@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", SECTIONS)
def test_a_section_runs_at_toy_size_and_has_a_place_in_the_docs(name, printed):
    assert printed[name].strip()
    mark = f"<!-- benchmark: {name} -->"
    assert sum(mark in page.read_text("utf-8") for page in pages.DOCS.rglob("*.md")) == 1


@pytest.mark.timeout(900)
def test_a_short_soak_ends_with_the_local_bits(printed):
    """The section raises an error if a fit fails, hangs or has other bits."""
    n_fits, *events = printed["soak"].split("\n")[3].strip("| ").split(" | ")[:6]
    assert n_fits == "all 2"
    assert sum(map(int, events)) > 3  # the joins of the first workers


def test_the_sse_is_recomputed_rightly():
    x = mixture(40_000, 3, 5).astype(np.float32)
    assert sse(x, x[:5]) == pytest.approx(plain.nearest(x, x[:5].astype(float))[1].sum())


def test_a_checkout_can_be_timed_against_another():
    root = Path(__file__).parent.parent
    command = [sys.executable, "-m", "benchmarks.regression", "--toy", "--only", "text256", root]
    assert "the default fit" in subprocess.check_output(command, cwd=root, text=True)


def _sampled_kinds_of_work():
    """Return the samples of Python, of NumPy without the GIL, and of the same as 2 tasks and as 8."""
    from benchmarks.serial import sample

    x = np.random.default_rng(0).random(2_000_000)

    def on_team(work):
        def run():
            with closing(Team(4, 4)) as team, team.led():
                started = time.process_time()
                while time.process_time() - started < 0.3:
                    work()

        run()  # compiles
        return sample(run, 4)

    def sort(_=None):
        np.sort(x)

    return {
        "with_gil": on_team(lambda: share(sum, [range(100_000)] * 8)),
        "alone": on_team(sort),
        "among_few": on_team(lambda: share(sort, range(2))),
        "among_many": on_team(lambda: share(sort, range(8))),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the timer may interrupt an idle thread")
def test_the_sampler_tells_serial_work_from_parallel():
    for kind, samples in in_new_process(_sampled_kinds_of_work).items():
        assert getattr(samples, kind) > 0.7 * samples.total, (kind, samples)
