"""How kernels are compiled, and every use of Numba's private names.

Nothing is compiled with `fastmath`: the order of every sum is part of the result.

tests/kernels/test_numba_internals.py has a test for each private name, which fails if Numba moves it.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen, event
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from dkmeans.errors import DkmeansError
from dkmeans.kernels.code_files import CodeFiles

F = TypeVar("F", bound=Callable[..., Any])

if getattr(numba.config, "DISABLE_JIT", False):
    raise DkmeansError("the kernels of dkmeans cannot run as plain Python. Unset NUMBA_DISABLE_JIT.")

_compile: Any = numba.njit

# Numba's helpers for writing LLVM instructions.
alloca_once_value: Any = cgutils.alloca_once_value  # a variable on the stack
for_range: Any = cgutils.for_range
for_range_slice: Any = cgutils.for_range_slice
get_or_insert_function: Any = cgutils.get_or_insert_function
unpack_tuple: Any = cgutils.unpack_tuple
false_bit: Any = cgutils.false_bit
voidptr_t: Any = cgutils.voidptr_t

if hasattr(os, "register_at_fork"):  # or a child could inherit the lock from a thread that is compiling
    _lock: Any = global_compiler_lock._lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def value_of(fields: Any) -> Any:
    """Emit the value of an array whose fields `context.make_array` has given access to."""
    return fields._getvalue()


def cpu_features() -> str:
    """Return the features that Numba compiles for, such as "+avx2,-avx512f": the user's, or this CPU's."""
    chosen = getattr(numba.config, "CPU_FEATURES", None)
    features = codegen.get_host_cpu_features() if chosen is None else chosen
    if (triple := binding.get_process_triple()).startswith(("aarch64", "arm64")):
        name = getattr(numba.config, "CPU_NAME", None) or binding.get_host_cpu_name()
        if _has_arm_dot_product(triple, name, features):
            return f"{features},+dotprod".lstrip(",")
    return features


_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @product(<16 x i8> %a, <16 x i8> %b) {
  %wide_a = sext <16 x i8> %a to <16 x i32>
  %wide_b = sext <16 x i8> %b to <16 x i32>
  %terms = mul <16 x i32> %wide_a, %wide_b
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %terms)
  ret i32 %sum
}
"""


def _has_arm_dot_product(triple: str, name: str, features: str) -> bool:
    """Tell whether LLVM uses `sdot` on an ARM CPU, by letting it translate a plain dot product.

    LLVM leaves "dotprod" out of the features that it lists, and infers it from the CPU's name. To ask the
    system instead would not do: LLVM ends the process if it meets `sdot` for a CPU that it does not know.
    """
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=name, features=features)
    return "sdot" in machine.emit_assembly(binding.parse_assembly(_DOT_PRODUCT))


def kernel(function: F) -> F:
    """Make a function a kernel: compiled on first use, and kept on disk where that is possible."""
    compiled = _compile(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    compiled._cache = _Cache(function)
    return compiled


def part(function: F) -> F:
    """Make a function a part of kernels that may allocate, and cannot be called from Python."""
    return _compile(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inner(function: F) -> F:
    """Make a function a step that is inlined into kernels, and cannot be called from Python.

    It cannot allocate, and so pays for no reference counts.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compile(error_model="numpy", _nrt=False, forceinline=True, **wrappers)(function)


class _Cache(NullCache):
    """Keeps a kernel's machine code in `CodeFiles`, in place of Numba's own cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._files = CodeFiles(function.__module__, function.__name__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = self._files.load(self._key(signature, context.codegen()))
        return content and CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        assert not result.library.has_dynamic_globals  # addresses that hold in this process alone
        self._files.save(self._key(signature, result.codegen), dumps(result._reduce()))

    def _key(self, signature: Any, generator: Any) -> str:
        return repr((signature, generator.magic_tuple(), numba.__version__, sys.version))


class _Compilations(event.Listener):
    """Knows the kernel that is being compiled. One that is loaded from disk does not count.

    Numba compiles under a lock, and tells of the end even if `on_start` raises.
    """

    def __init__(self) -> None:
        self.outermost: Any = None  # the details that Numba gives with both of a compilation's events
        self.watchers = threading.local()

    def on_start(self, started: Any) -> None:
        # Not for the kernels that it calls, as Numba would take an error of `tell` for one of their types.
        if self.outermost is None and isinstance(getattr(started.data["dispatcher"], "_cache", None), _Cache):
            self.outermost = started.data
            getattr(self.watchers, "tell", lambda: None)()

    def on_end(self, ended: Any) -> None:
        if ended.data is self.outermost:
            self.outermost = None


event.register("numba:compile", _compilations := _Compilations())


def is_compiling() -> bool:
    """Tell whether any thread is compiling a kernel."""
    return _compilations.outermost is not None


@contextmanager
def watching_compilation(tell: Callable[[], None]) -> Iterator[None]:
    """Within it, call `tell` whenever this thread begins to compile a kernel."""
    outer, _compilations.watchers.tell = getattr(_compilations.watchers, "tell", lambda: None), tell
    try:
        yield
    finally:
        _compilations.watchers.tell = outer


# Tasks, for `parallel.board`. A task is a function in Numba's calling convention that takes two integers.

_TASK = types.intp, types.intp
_USER_EXCEPTION = 1  # the status with which such a function raises


def define_task(context: Any, module: Any, name: str, emit: Callable[..., None]) -> Any:
    """Define a task, whose instructions `emit(builder, *integers)` writes, and return the LLVM function."""
    convention = context.call_conv
    task = ir.Function(module, convention.get_function_type(types.none, _TASK), module.get_unique_name(name))
    task.linkage, builder = "internal", ir.IRBuilder(task.append_basic_block())
    emit(builder, *convention.get_arguments(task))
    convention.return_native_none(builder)
    return task


def call_task(context: Any, builder: Any, address: Any, integers: Any) -> Any:
    """Emit a call of the task at an address. The result is the address of what it raised, or 0."""
    convention = context.call_conv
    task = builder.inttoptr(address, convention.get_function_type(types.none, _TASK).as_pointer())
    status, _ = convention.call_function(builder, task, types.none, _TASK, integers)
    return builder.select(status.is_error, builder.ptrtoint(status.excinfoptr, address.type), address.type(0))


def raise_again(builder: Any, address: Any) -> None:
    """Emit the raising of what `call_task` returned, unless that is 0."""
    with builder.if_then(builder.icmp_unsigned("!=", address, address.type(0)), likely=False):
        place = builder.function.args[1]
        builder.store(builder.inttoptr(address, place.type.pointee), place)
        builder.ret(ir.IntType(32)(_USER_EXCEPTION))
