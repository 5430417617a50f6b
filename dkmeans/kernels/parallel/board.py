"""The board on which a team's leader posts tasks, and the loops in which its threads claim them.

A board is an int64 array. Thread 0 is the leader. A thread that has claimed a task can read the step's
description safely, since the leader posts no other step before every claimed task has ended.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from dkmeans.arrays import Array
from dkmeans.kernels.jit import (
    alloca_once_value,
    call_task,
    define_task,
    inner,
    kernel,
    part,
    raise_again,
    unpack_tuple,
)
from dkmeans.kernels.parallel.atomics import acquire, exchange, fetch_add, pause, read, release
from dkmeans.kernels.simd import get, intrinsic, put

# Places on the board. The counters that threads contend for have cache lines of their own.
N_THREADS = 0
SPINS = 1  # how often a thread looks for work before it sleeps
IS_CLOSED = 2
_FUNCTION, _ARGUMENTS, _N_TASKS = 3, 4, 5  # of the step. A function of 0 means that the tasks are Python's
_RAISED = 6
_UNCLAIMED, _UNFINISHED, _N_ASLEEP = 16, 32, 48
_THREADS = 64  # from here on, for each thread: whether it sleeps, and the lock that it sleeps on


def new_board(n_threads: int) -> Array:
    """Return a board with room for so many threads, of which only the leader is there yet."""
    board = np.zeros(_THREADS + 2 * n_threads, np.int64)
    board[N_THREADS] = 1
    return board


def lock_place(thread: int) -> int:
    """Return where the address of a thread's lock stands. The lock is taken, except to wake that thread."""
    return _THREADS + 2 * thread + 1


@inner
def n_threads_of(board: Array) -> int:
    """Return the number of threads that would share a step."""
    return get(board, N_THREADS)


@inner
def _wake(board: Array, thread: int) -> bool:
    """Wake a thread, and tell whether it slept."""
    flag = _THREADS + 2 * thread
    if read(board, flag) and exchange(board, flag, 0):
        fetch_add(board, _N_ASLEEP, -1)
        release(get(board, flag + 1))
        return True
    return False


@inner
def _wake_helpers(board: Array, n_wanted: int) -> None:
    for thread in range(1, read(board, N_THREADS)):
        if n_wanted <= 0 or read(board, _N_ASLEEP) <= 0:
            break
        n_wanted -= _wake(board, thread)


@inner
def _is_due(board: Array, thread: int) -> bool:
    """Tell whether what a thread waits for has come: the step's end for the leader, and else a task."""
    if thread == 0:
        return read(board, _UNFINISHED) == 0
    return read(board, _UNCLAIMED) > 0 or read(board, IS_CLOSED) != 0


@inner
def _wait(board: Array, thread: int) -> None:
    """Spin for a moment, and then sleep. It may return early."""
    for _ in range(get(board, SPINS) + 1):
        if _is_due(board, thread):
            return
        pause()
    flag = _THREADS + 2 * thread
    fetch_add(board, _N_ASLEEP, 1)
    exchange(board, flag, 1)
    # Whoever made it due before the flag was up will not wake this thread. Whoever takes the flag down will.
    if _is_due(board, thread) and exchange(board, flag, 0):
        fetch_add(board, _N_ASLEEP, -1)
    else:
        acquire(get(board, flag + 1))


@intrinsic
def _call(_: Any, function: Any, arguments: Any, task: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call_task(context, builder, args[0], args[1:])

    return types.intp(types.intp, types.intp, types.intp), emit


@inner
def _claim(board: Array) -> bool:
    """Run tasks until none is left. Returns True, and leaves it to the caller, if one is Python's."""
    is_first = True
    while read(board, _UNCLAIMED) > 0:
        n_left = fetch_add(board, _UNCLAIMED, -1)
        if n_left <= 0:
            break
        if is_first:  # each wakes two more, so none spends long on waking
            _wake_helpers(board, min(2, n_left - 1))
            is_first = False
        if not get(board, _FUNCTION):
            return True
        raised = _call(get(board, _FUNCTION), get(board, _ARGUMENTS), get(board, _N_TASKS) - n_left)
        if raised:
            exchange(board, _RAISED, raised)
        if fetch_add(board, _UNFINISHED, -1) == 1:
            _wake(board, 0)
    return False


@kernel
def serve(board: Array, thread: int) -> bool:
    """Be a helper until the board is closed (False), or until this thread has claimed a task of Python's."""
    while not read(board, IS_CLOSED):
        if _claim(board):
            return True
        _wait(board, thread)
    return False


@kernel
def offer(board: Array, n_tasks: int) -> int:
    """Post so many tasks of Python's in place of any that are unclaimed, and return the number of those."""
    if n_tasks:
        put(board, _FUNCTION, 0)
    n_left = exchange(board, _UNCLAIMED, n_tasks)
    _wake_helpers(board, min(2, n_tasks))
    return max(n_left, 0)


@kernel
def dismiss(board: Array) -> None:
    """Wake all helpers, so that they see whether the board is closed."""
    _wake_helpers(board, fetch_add(board, N_THREADS, 0))  # the addition makes the closing visible first


@kernel
def _share(board: Array, n_tasks: int, function: int, arguments: int) -> int:
    """Run a step's tasks on all threads. Returns what `call_task` did for one that raised, or else 0."""
    if n_tasks <= 1 or get(board, N_THREADS) == 1:
        for task in range(n_tasks):
            raised = _call(function, arguments, task)
            if raised:
                return raised
        return 0
    board[_FUNCTION], board[_ARGUMENTS], board[_N_TASKS] = function, arguments, n_tasks
    exchange(board, _UNFINISHED, n_tasks)
    exchange(board, _UNCLAIMED, n_tasks)
    _claim(board)
    while not _is_due(board, 0):
        _wait(board, 0)
    return exchange(board, _RAISED, 0)


def parallel(function: Callable[..., None]) -> Callable[[Array, int, tuple[Any, ...]], None]:
    """Make a step of `function(task, *arguments)`: a kernel `(board, n_tasks, arguments)` for all tasks.

    Python and other kernels can call it, but only on the board's leader. Tasks must not write to the same
    places, and cannot take steps of their own.
    """
    one_task = part(function)

    @intrinsic
    def post(typing: Any, board: Any, n_tasks: Any, arguments: Any) -> Any:
        task_type, share_type = typing.resolve_value_type(one_task), typing.resolve_value_type(_share)
        task_signature = typing.resolve_function_type(task_type, (types.intp, *arguments), {})
        share_signature = typing.resolve_function_type(share_type, (board, *[types.intp] * 3), {})

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            stored, integer = alloca_once_value(builder, args[2]), args[1].type

            def emit_task(inside: Any, address: Any, task: Any) -> None:
                values = unpack_tuple(
                    inside, inside.load(inside.inttoptr(address, stored.type)), len(arguments)
                )
                kinds = zip(values, arguments, task_signature.args[1:], strict=True)
                values = [context.cast(inside, *one) for one in kinds]
                context.get_function(task_type, task_signature)(inside, [task, *values])

            task = define_task(context, builder.module, f"task.{function.__name__}", emit_task)
            addresses = [builder.ptrtoint(pointer, integer) for pointer in (task, stored)]
            raise_again(
                builder, context.get_function(share_type, share_signature)(builder, [*args[:2], *addresses])
            )

        return types.void(board, types.intp, arguments), emit

    def step(board: Array, n_tasks: int, arguments: tuple[Any, ...]) -> None:
        post(board, n_tasks, arguments)

    step.__module__, step.__name__, step.__doc__ = function.__module__, function.__name__, function.__doc__
    step.__qualname__ = f"{function.__name__}_step"
    return kernel(step)
