"""The few operations by which threads agree without the GIL: atomic ones on int64, and locks."""

import platform
from typing import Any

from llvmlite import ir
from numba import types

from dkmeans.kernels.simd import address, call, intrinsic

_ORDER = "seq_cst"  # all threads see these operations in one order
_I32 = ir.IntType(32)
_IS_X86 = platform.machine() in ("x86_64", "AMD64")


@intrinsic
def read(_: Any, array: Any, position: Any) -> Any:
    """Return the element at a position."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(address(context, builder, array, *args), _ORDER, 8)

    return types.int64(array, types.intp), emit


def _read_and_write(operation: str) -> Any:
    @intrinsic
    def change(_: Any, array: Any, position: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, address(context, builder, array, *args[:2]), args[2], _ORDER)

        return types.int64(array, types.intp, types.int64), emit

    return change


fetch_add, exchange = _read_and_write("add"), _read_and_write("xchg")  # both return the old element


@intrinsic
def pause(_: Any) -> Any:
    """Let some tens of nanoseconds pass, in which the core's other hardware thread may run."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _IS_X86:
            call(builder, "llvm.x86.sse2.pause", ir.VoidType(), [])
        else:
            builder.fence(_ORDER)

    return types.void(), emit


@intrinsic
def acquire(_: Any, lock: Any) -> Any:
    """Sleep until the lock at this address is free, and take it. It is one of Python's, which need no GIL."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        call(builder, "PyThread_acquire_lock", _I32, [args[0], _I32(1)])

    return types.void(types.int64), emit


@intrinsic
def release(_: Any, lock: Any) -> Any:
    """Free the lock at this address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        call(builder, "PyThread_release_lock", ir.VoidType(), [args[0]])

    return types.void(types.int64), emit
