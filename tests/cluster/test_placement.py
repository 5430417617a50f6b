"""Which worker scans which run."""

from collections import Counter
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from dkmeans.engine.cluster.placement import Placement, place
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.run_table import count_runs

EVEN = dict.fromkeys(range(24), 100)


def test_workers_get_runs_in_proportion_to_their_threads():
    assert Counter(place(EVEN, {"a": 1, "b": 2, "c": 3}, {}).values()) == {"a": 4, "b": 8, "c": 12}


def test_only_the_runs_of_a_lost_worker_move():
    before = place(EVEN, {"a": 1, "b": 1, "c": 1}, {})
    after = place(EVEN, {"a": 1, "b": 1}, before)
    assert {before[index] for index in EVEN if after[index] != before[index]} == {"c"}
    assert Counter(after.values()) == {"a": 12, "b": 12}


def test_runs_move_only_to_a_worker_that_joins():
    before = place(EVEN, {"a": 1, "b": 1}, {})
    after = place(EVEN, {"a": 1, "b": 1, "c": 1}, before)
    assert [after[index] for index in EVEN if after[index] != before[index]] == ["c"] * 8


@given(
    st.dictionaries(st.integers(0, 40), st.integers(1, 10**12)),
    st.dictionaries(st.sampled_from("abcde"), st.integers(1, 64), min_size=1),
    st.dictionaries(st.integers(0, 40), st.sampled_from("abcde")),
)
def test_every_run_gets_a_worker_that_is_there(sizes, threads, before):
    after = place(sizes, threads, before)
    assert after.keys() == sizes.keys()
    assert set(after.values()) <= threads.keys()


def test_the_tasks_of_a_pass_do_not_grow_without_limit():
    assert [count_runs(n_bytes, 16) for n_bytes in (0, 10**10, 10**12, 10**15)] == [16, 48, 2048, 2048]
    assert count_runs(10**15, 4000) == 4000


def test_a_workers_load_is_the_size_of_its_own_runs():
    placement = Placement(SimpleNamespace(sizes=[1, 10, 100], starts=[0]), None, Needs(), None)
    placement._worker_of.update({0: "a", 1: "b", 2: "a"})
    assert [placement.load(address) for address in "abc"] == [101, 10, 0]
