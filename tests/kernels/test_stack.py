"""A stack's rows are those of its arrays put end to end."""

import gc
import pickle

import numpy as np
import pytest

from dkmeans.kernels.stack import Stack
from tests.teams import led_team

LENGTHS = [0, 700, 1, 0, 0, 2300, 40, 0]


def arrays(d, dtypes):
    rng = np.random.default_rng(d)
    return [rng.normal(size=(n, d)).astype(dtypes[at % len(dtypes)]) for at, n in enumerate(LENGTHS)]


@pytest.mark.parametrize("n_threads", [1, 5])
@pytest.mark.parametrize("dtypes", ["f", "d", "fdd"])
@pytest.mark.parametrize("d", [1, 67])
def test_rows_and_weights_are_taken_in_any_order(d, dtypes, n_threads):
    parts, rng = arrays(d, dtypes), np.random.default_rng(0)
    weights = [rng.random(0 if n == 40 else n) for n in LENGTHS]
    stack, x = Stack(parts, weights), np.concatenate(parts)
    w = np.concatenate([w if len(w) else np.ones(n) for w, n in zip(weights, LENGTHS, strict=True)])
    assert (stack.shape, stack.dtype) == (x.shape, x.dtype)
    with led_team(n_threads):
        for rows in np.arange(len(x)), rng.integers(len(x), size=5000), np.arange(0):
            found, found_weights = stack.take(rows)
            np.testing.assert_array_equal(found, x[rows], strict=True)
            np.testing.assert_array_equal(found_weights, w[rows])
    assert not len(Stack(parts).take(np.arange(9))[1])


def test_it_keeps_the_copies_that_it_makes_and_a_pickle_finds_its_own_addresses():
    parts = arrays(6, "f")
    expected = np.concatenate(parts)[:, ::2]
    stack = Stack([x[:, ::2] for x in parts], [np.arange(len(x)) for x in parts])
    others = stack.as_type(np.float64), pickle.loads(pickle.dumps(stack))
    del stack
    gc.collect()
    _ = [np.full((n, 3), np.nan, np.float32) for n in LENGTHS]  # in the place of what was freed
    for other in others:
        x, w = other.take(np.arange(len(expected)))
        np.testing.assert_array_equal(x, expected)
        np.testing.assert_array_equal(w, np.concatenate([*map(np.arange, LENGTHS)]))


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_rows_may_arrive_at_an_odd_address(dtype):
    """As the frames of one message do, which lie end to end in one buffer."""
    x, frames = arrays(3, dtype)[1], []
    packed = pickle.dumps(Stack([x]), protocol=5, buffer_callback=frames.append)
    stack = pickle.loads(packed, buffers=[memoryview(bytearray(1) + frame.raw())[1:] for frame in frames])
    np.testing.assert_array_equal(stack.take(np.arange(300))[0], x[:300])


def test_it_refuses_rows_that_it_lacks_and_arrays_that_do_not_belong_together():
    x = np.ones((4, 3))
    for call in (
        lambda: Stack([x, x]).take(np.array([8])),
        lambda: Stack([x, x]).take(np.array([-1])),
        lambda: Stack([x[:0]]).take(np.array([0])),
        lambda: Stack([x, x.T]),
        lambda: Stack([x], [np.ones(3)]),
        lambda: Stack([x.astype(np.int64)]),
    ):
        with pytest.raises(IndexError, match="do not belong together"):
            call()
