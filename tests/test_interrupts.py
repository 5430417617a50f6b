"""Ctrl-C is a KeyboardInterrupt, even if it is pending when a kernel returns."""

import _thread
import operator
import signal
import sys
import time
from functools import partial
from unittest import mock

import pytest

from dkmeans import KMeans, MiniBatchKMeans
from dkmeans._interrupts import plain_interrupts
from tests.samples import fixed_mixture

X = fixed_mixture(600, 3)


@pytest.fixture
def handle():
    KMeans(5, init="first", balance=0, max_iter=1).fit(X)  # a kernel's first call begins in Python
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(signal.signal, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def interrupted(name):
    """Make a signal pending whenever this kernel is called. No Python runs between the two."""
    patch = mock.patch(name, lambda *given: [*map(operator.call, [_thread.interrupt_main, bound(*given)])])
    bound = partial(partial, patch.get_original()[0])
    return patch


@pytest.mark.parametrize(
    "kernel",
    [
        "dkmeans.kernels.balance.transport.approach",  # an array and two numbers
        "dkmeans.kernels.balance.transport.transport",  # two arrays
        "dkmeans.kernels.balance.transport.untie",  # one array
        "dkmeans.kernels.exact.finish.scatter",  # in the tree
        "dkmeans.kernels.exact.finish.inertia",  # a number
    ],
)
def test_a_fit_ends_with_a_keyboard_interrupt_that_tells_how_to_resume(kernel, handle, tmp_path):
    with interrupted(kernel), pytest.raises(KeyboardInterrupt) as ended:
        KMeans(5, balance=0, checkpoint=tmp_path).fit(X)
    assert "To resume" in ended.value.__notes__[0]


@pytest.mark.parametrize("kind", [SystemExit, TimeoutError])
def test_a_handler_of_the_user_raises_its_own_exception(kind, handle):
    handle(mock.Mock(side_effect=kind))
    with interrupted("dkmeans.kernels.balance.transport.transport"), pytest.raises(kind):
        MiniBatchKMeans(5, balance=0).fit(X)


def test_other_errors_pass_as_they_are():
    caused = ValueError()
    caused.__cause__ = caused
    for error in SystemError("alone"), caused:
        with pytest.raises(type(error)) as ended, plain_interrupts():
            raise error
        assert ended.value is error


class Finalizer:
    """Stands for a finalizer or a callback from LLVM that is running when Ctrl-C comes."""

    def __del__(self):
        raise KeyboardInterrupt


@pytest.mark.parametrize("n_steps", [0, 6000])
def test_an_interrupt_that_python_would_drop_ends_the_work(n_steps):
    hook, handler = sys.unraisablehook, signal.signal(signal.SIGINT, signal.default_int_handler)
    steps = iter(range(n_steps))

    def work():
        Finalizer()
        for _ in steps:
            time.sleep(0.01)

    try:
        with pytest.raises(KeyboardInterrupt):
            plain_interrupts()(work)()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert bool(list(steps)) == bool(n_steps)
    assert sys.unraisablehook is hook
