"""Teams of threads for tests."""

import threading
from contextlib import closing, contextmanager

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
