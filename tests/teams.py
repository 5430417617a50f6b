"""Teams of threads for tests."""

import threading
from contextlib import closing, contextmanager
from unittest import mock

from dkmeans.kernels.parallel.team import Team

MUCH = 1e12  # work, for which a step gets all threads
PATIENCE = 60  # seconds


@contextmanager
def led_team(n_threads, n_cores=1):
    """Within it, this thread leads a team."""
    with closing(Team(n_threads, n_cores)) as team, team.led():
        yield


def helpers():
    return {thread for thread in threading.enumerate() if thread.name == "dkmeans"}


@contextmanager
def no_helper_left():
    """Checks that the helpers which start within it come to an end."""
    before = helpers()
    yield
    for thread in helpers() - before:
        thread.join(PATIENCE / 10)
    assert helpers() <= before


@contextmanager
def in_small_pieces():
    """Within it, even few rows are cut into several runs, and even short steps are shared."""
    with (
        mock.patch("dkmeans.engine.scan_setup._SMALL_WORK", 1),
        mock.patch("dkmeans.io.reader.SMALLEST_MEMORY_PART", 1),
        mock.patch("dkmeans.io.reader.SMALLEST_STORED_PART", 1),
        mock.patch("dkmeans.kernels.parallel.team._THREADS_WORK", 100),
    ):
        yield
