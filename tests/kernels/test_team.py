"""A team runs every task once, passes on what a task raises, and leaves no thread behind."""

import signal
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from dkmeans.kernels.checks import require
from dkmeans.kernels.parallel.atomics import fetch_add, pause, read
from dkmeans.kernels.parallel.board import N_THREADS, parallel
from dkmeans.kernels.parallel.team import ALONE, Team, board_for, share
from tests.teams import MUCH, PATIENCE, led_team, no_helper_left

pytestmark = pytest.mark.usefixtures("_helpers_end")
ANY_TEAM = pytest.mark.parametrize(
    ("n_threads", "n_cores"),
    [(1, 1), (2, 2), (2, 1), (32, 2)],
    ids=["1", "2 that spin", "2 that sleep", "32"],
)


@pytest.fixture
def _helpers_end():
    with no_helper_left():
        yield


@parallel
def count(task, counts, refused):
    require(task != refused)
    fetch_add(counts, task, 1)


@parallel
def meet(task, arrived, n_expected, ended):
    """Ends only when so many tasks have begun, so each needs a thread of its own."""
    fetch_add(arrived, 0, 1)
    for _ in range(1 << 30):
        if read(arrived, 0) >= n_expected:
            fetch_add(ended, 0, 1)
            return
        pause()


@ANY_TEAM
def test_every_task_of_many_short_steps_runs_once_before_its_step_ends(n_threads, n_cores):
    with led_team(n_threads, n_cores):
        board = board_for(MUCH)
        assert board[N_THREADS] == n_threads
        for n_tasks in [0, 1, 5000, *np.random.default_rng(0).integers(2, 40, 3000).tolist()]:
            count(board, n_tasks, (counts := np.zeros(n_tasks + 1, np.int64), -1))
            assert counts.tolist() == [1] * n_tasks + [0]


@ANY_TEAM
def test_steps_of_python_and_compiled_ones_take_turns(n_threads, n_cores):
    def step(number):
        done.append(number)
        return -number

    with led_team(n_threads, n_cores):
        for n in np.random.default_rng(0).integers(0, 40, 300).tolist():
            done = []
            assert share(step, range(n)) == [-number for number in range(n)]
            assert sorted(done) == list(range(n))
            count(board_for(MUCH), n, (counts := np.zeros(n, np.int64), -1))
            assert counts.tolist() == [1] * n


@pytest.mark.parametrize("n_threads", [2, 4])
def test_sleeping_helpers_wake_for_every_step(n_threads):
    """The leader would do a lost helper's tasks unnoticed, were it not that these wait for each other."""
    with led_team(n_threads, 1):
        for _ in range(20):
            arrived, ended = np.zeros((2, 1), np.int64)
            meet(board_for(MUCH), n_threads, (arrived, n_threads, ended))
            assert ended[0] == n_threads


def test_all_of_many_helpers_take_tasks_of_python():
    with led_team(32, 2):
        for _ in range(5):
            barrier = threading.Barrier(32, timeout=PATIENCE)
            assert sorted(share(lambda one: one.wait(), [barrier] * 32)) == list(range(32))


def test_a_step_gets_no_more_threads_than_it_can_use():
    def ident(_):
        time.sleep(0.001)
        return threading.get_ident()

    assert board_for(MUCH) is ALONE
    assert set(share(ident, range(3))) == {threading.get_ident()}
    with led_team(8):
        assert board_for(100) is ALONE
        assert board_for(MUCH)[N_THREADS] == 8
        assert len(set(share(ident, range(40), most_threads=3))) <= 3
        assert all(share(lambda _: board_for(MUCH) is ALONE, range(40)))


@ANY_TEAM
def test_an_error_in_a_compiled_task_is_raised_and_the_team_goes_on(n_threads, n_cores):
    with led_team(n_threads, n_cores):
        for refused in range(0, 200, 7):
            with pytest.raises(IndexError, match="do not belong together"):
                count(board_for(MUCH), 200, (np.zeros(200, np.int64), refused))
            count(board_for(MUCH), 200, (counts := np.zeros(200, np.int64), -1))
            assert (counts == 1).all()


@contextmanager
def two_threads_at_work(on_leader, on_helper):
    """Yields a task whose first calls meet, and then do these things, and the list of the items begun."""
    barrier, leader, begun = threading.Barrier(2, timeout=PATIENCE), threading.get_ident(), []

    def task(number):
        begun.append(number)
        if number < 2:
            barrier.wait()
            (on_leader if threading.get_ident() == leader else on_helper)()

    with led_team(2):
        yield task, begun


def raiser(error):
    def fail():
        raise error

    return fail


@pytest.mark.timeout(PATIENCE)
@pytest.mark.parametrize(
    ("who", "error"), [("leader", ValueError), ("helper", ValueError), ("helper", SystemExit)]
)
def test_an_error_in_a_task_of_python_is_raised_once_the_others_have_ended(who, error):
    ended = []
    roles = [raiser(error), lambda: ended.append(time.sleep(0.05))]
    with two_threads_at_work(*roles[:: 1 if who == "leader" else -1]) as (task, _):
        with pytest.raises(error):
            share(task, range(2))
        assert ended
        assert share(abs, [-1, -2]) == [1, 2]
        assert board_for(MUCH)[N_THREADS] == 2


@pytest.mark.parametrize("when", ["working", "waiting"])
def test_ctrl_c_waits_for_no_helper_and_no_item_is_begun_after_it(when):
    def press():
        signal.raise_signal(signal.SIGINT)

    gate, n_items = threading.Event(), 50 if when == "working" else 2
    on_leader = press if when == "working" else lambda: None
    with no_helper_left(), two_threads_at_work(on_leader, lambda: gate.wait(PATIENCE)) as (task, begun):
        with pytest.raises(KeyboardInterrupt):
            share(task, range(n_items), poll=press)
        count(board_for(MUCH), 9, (counts := np.zeros(9, np.int64), -1))
        assert (counts == 1).all()
        gate.set()
    assert sorted(begun) == [0, 1]


def test_a_helper_ends_though_ctrl_c_came_as_it_started(monkeypatch):
    def start(thread):
        original(thread)
        time.sleep(0.1)  # until it sleeps
        raise KeyboardInterrupt

    original = threading.Thread.start
    with led_team(2, 1), monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", start)
        with pytest.raises(KeyboardInterrupt):
            board_for(MUCH)


def test_a_team_that_another_thread_closes_still_finishes_its_steps():
    for delay in np.linspace(0, 0.01, 10):
        with closing(Team(4, 1)) as team, team.led():
            (closer := threading.Timer(delay, team.close)).start()
            while closer.is_alive():
                count(board_for(MUCH), 30, (counts := np.zeros(30, np.int64), -1))
                assert (counts == 1).all()
                assert share(abs, range(-9, 0)) == list(range(9, 0, -1))
            assert board_for(MUCH) is ALONE
