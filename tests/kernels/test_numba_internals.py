"""The private names of Numba that `kernels/jit.py` relies on: each still exists, and has its effect.

Nothing here imports the kernels, so that a name which moved fails its own test and not the collection.
"""

import ast
import ctypes
import os
import pickle
import pkgutil
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
from llvmlite import binding, ir
from numba import extending, types

PACKAGE = Path(__file__).parents[2] / "dkmeans"
JIT = PACKAGE / "kernels" / "jit.py"
PRIVATE = re.compile(
    r"\bnumba\.(?!(?:extending|types|njit|carray)\b)\w+|\b(?:cgutils|codegen|CPU_FEATURES|DISABLE_JIT|"
    r"CPU_NAME|NullCache|CompileResult|global_compiler_lock|call_conv|_getvalue|"
    r"_nrt|no_cpython_wrapper|no_cfunc_wrapper|forceinline)\b"
)
PUBLIC = {"carray", "extending", "njit", "types"}
I64 = ir.IntType(64)
CHECKS = {}


def checks(name):
    """Register the check of a name. If that is a path in Numba, the check is given what lies there."""
    return lambda check: CHECKS.setdefault(name, check)


def successor(n):
    return n + 1


def compile_result(function):
    (result,) = numba.njit("int64(int64)")(function).overloads.values()
    return result


def pickled(value):
    return pickle.loads(pkgutil.resolve_name("numba.core.serialize.dumps")(value))


def emitted(emit):
    """Run the instructions that `emit(builder, n)` writes, for n = 5."""

    @extending.intrinsic
    def step(_, n):
        return types.int64(types.int64), lambda context, builder, signature, args: emit(builder, *args)

    return numba.njit(lambda n: step(n))(5)


def add_to(builder, variable, value):
    builder.store(builder.add(builder.load(variable), value), variable)


def zero_variable(builder):
    builder.store(I64(0), variable := builder.alloca(I64))
    return variable


def llvm_of(**options):
    return "".join(numba.njit("int64(int64)", **options)(successor).inspect_llvm().values())


def setting_in_new_process(name, value):
    code = f"import numba; print(numba.config.{name})"
    environment = os.environ | {f"NUMBA_{name}": value}
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()


@checks("numba.core.caching.NullCache")
def _is_what_a_function_without_a_cache_has(cache):
    assert type(numba.njit(successor)._cache) is cache


@checks("Dispatcher._cache")
def _is_asked_before_compiling_and_told_afterwards():
    compiled = numba.njit(successor)
    compiled._cache = cache = mock.Mock(**{"load_overload.return_value": None})
    assert compiled(1) == 2
    assert [call[0] for call in cache.method_calls] == ["load_overload", "save_overload"]


@checks("numba.core.compiler.CompileResult._reduce")
def _gives_what_can_be_pickled(reduce):
    assert isinstance(pickled(reduce(compile_result(successor))), tuple)


@checks("numba.core.compiler.CompileResult._rebuild")
def _makes_code_that_runs_without_compiling(rebuild):
    stored, compiled = pickled(compile_result(successor)._reduce()), numba.njit(successor)
    compiled._cache = mock.Mock(load_overload=lambda signature, context: rebuild(context, *stored))
    assert (compiled(1), len(compiled.stats.cache_hits)) == (2, 1)


@checks("numba.core.base.BaseContext.refresh")
def _learns_of_what_was_registered_since(refresh):
    context, kind = numba.njit(successor).targetctx, types.Opaque("registered late")
    extending.lower_builtin(successor, kind)(lambda *_: None)
    refresh(context)
    assert context.get_function(successor, types.none(kind))


@checks("Codegen.magic_tuple")
def _names_the_cpu_alike_before_and_after_compiling():
    found = numba.njit(successor).targetctx.codegen().magic_tuple()
    assert found == compile_result(successor).codegen.magic_tuple()
    assert found[1] == (numba.config.CPU_NAME or binding.get_host_cpu_name())


@checks("CodeLibrary.has_dynamic_globals")
def _tells_of_an_address_in_the_code():
    function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(successor)
    assert compile_result(lambda n: function(n)).library.has_dynamic_globals
    assert not compile_result(successor).library.has_dynamic_globals


@checks("numba.core.event")
def _tells_of_the_start_and_the_end_of_compiling_even_if_the_listener_raises(event):
    class Listener(event.Listener):
        on_start, on_end = mock.Mock(side_effect=[KeyboardInterrupt, None]), mock.Mock()

    compiled = numba.njit(successor)
    event.register("numba:compile", listener := Listener())
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled(1)
        assert compiled(1) == compiled(1) == 2
    finally:
        event.unregister("numba:compile", listener)
    assert listener.on_start.call_count == 2
    for start, end in zip(listener.on_start.call_args_list, listener.on_end.call_args_list, strict=True):
        assert start.args[0].data is end.args[0].data
        assert start.args[0].data["dispatcher"] is compiled


@checks("StructProxy._getvalue")
def _gives_the_array_with_its_changed_fields():
    @extending.intrinsic
    def first_two(_, x):
        def emit(context, builder, signature, args):
            fields = context.make_array(x)(context, builder, args[0])
            fields.shape = fields.shape.type([I64(2)])
            return fields._getvalue()

        return x(x), emit

    assert numba.njit(_nrt=False)(lambda x: len(first_two(x)))(np.ones(5)) == 2


@checks("Context.call_conv")
def _defines_and_calls_a_function_whose_exception_can_be_raised_again():
    @extending.intrinsic
    def check(_, n):
        def emit(context, builder, signature, args):
            convention, kinds = context.call_conv, [types.int64]
            callee = ir.Function(builder.module, convention.get_function_type(types.none, kinds), "callee")
            callee.linkage, inside = "internal", ir.IRBuilder(callee.append_basic_block())
            with inside.if_then(inside.icmp_signed("<", *convention.get_arguments(callee), I64(0))):
                convention.return_user_exc(inside, ValueError, ("negative",))
            convention.return_native_none(inside)
            status, _ = convention.call_function(builder, callee, types.none, kinds, args)
            with builder.if_then(status.is_error):  # as `raise_again` does
                builder.store(status.excinfoptr, builder.function.args[1])
                builder.ret(ir.IntType(32)(1))

        return types.void(types.int64), emit

    compiled = numba.njit(lambda n: check(n))
    compiled(1)
    with pytest.raises(ValueError, match="negative"):
        compiled(-1)


@checks("numba.core.serialize.dumps")
def _writes_what_pickle_reads_but_cannot_write(dumps):
    assert pickle.loads(dumps(lambda: 7))() == 7


@checks("numba.core.compiler_lock.global_compiler_lock._lock")
def _is_held_while_compiling(lock):
    def is_free():
        if free := lock.acquire(blocking=False):
            lock.release()
        return free

    with ThreadPoolExecutor(1) as other:
        assert emitted(lambda builder, n: I64(int(other.submit(is_free).result()))) == 0
        assert other.submit(is_free).result()


@checks("njit(_nrt=False)")
def _forbids_allocation():
    def allocate():
        return np.empty(3).size

    assert numba.njit(allocate)() == 3
    with pytest.raises(Exception, match=r"NRT required|Only accept returning of array"):
        numba.njit(_nrt=False)(allocate)()


@checks("njit(no_cpython_wrapper=True)")
def _leaves_out_the_entrance_from_python():
    assert "cpython" in llvm_of(no_cfunc_wrapper=True)
    assert "cpython" not in llvm_of(no_cfunc_wrapper=True, no_cpython_wrapper=True)


@checks("njit(no_cfunc_wrapper=True)")
def _leaves_out_the_entrance_from_c():
    assert "@cfunc." in llvm_of()
    assert "@cfunc." not in llvm_of(no_cfunc_wrapper=True)


@checks("njit(forceinline=True)")
def _marks_the_function_for_inlining():
    assert "alwaysinline" not in llvm_of()
    assert "alwaysinline" in llvm_of(forceinline=True)


@checks("numba.config.CPU_FEATURES")
def _has_the_features_that_the_user_chose(_):
    assert setting_in_new_process("CPU_FEATURES", "+sse2") == "+sse2"


@checks("numba.config.CPU_NAME")
def _has_the_cpu_that_the_user_chose(_):
    assert setting_in_new_process("CPU_NAME", "generic") == "generic"


@checks("numba.config.DISABLE_JIT")
def _says_whether_compiling_is_off(is_off):
    assert not is_off
    assert setting_in_new_process("DISABLE_JIT", "1") == "1"


@checks("numba.core.codegen.get_host_cpu_features")
def _lists_each_feature_with_a_sign(features):
    assert {one[1:] for one in features().split(",") if one[:1] in ("+", "-")} == set(
        binding.get_host_cpu_features()
    )


@checks("numba.core.cgutils.alloca_once_value")
def _makes_a_variable_with_that_value(variable):
    assert emitted(lambda builder, n: builder.load(variable(builder, n))) == 5


@checks("numba.core.cgutils.for_range")
def _counts_from_start_to_stop(for_range):
    def emit(builder, n):
        total = zero_variable(builder)
        with for_range(builder, n, start=I64(2)) as loop:
            add_to(builder, total, loop.index)
        return builder.load(total)

    assert emitted(emit) == 2 + 3 + 4


@checks("numba.core.cgutils.for_range_slice")
def _gives_each_index_and_its_number(for_range_slice):
    def emit(builder, n):
        total = zero_variable(builder)
        with for_range_slice(builder, I64(0), n, I64(2)) as (index, number):
            add_to(builder, total, builder.add(builder.mul(index, I64(10)), number))
        return builder.load(total)

    assert emitted(emit) == 10 * (0 + 2 + 4) + (0 + 1 + 2)


@checks("numba.core.cgutils.get_or_insert_function")
def _declares_a_function_once(declare):
    module, kind = ir.Module(), ir.FunctionType(I64, [I64])
    first, second = (declare(module, kind, "name") for _ in range(2))
    assert first is second is module.get_global("name")


@checks("numba.core.cgutils.unpack_tuple")
def _gives_the_items_in_order(unpack):
    pair = ir.ArrayType(I64, 2)([I64(9), I64(2)])
    assert emitted(lambda builder, n: builder.sub(*unpack(builder, pair))) == 7


@checks("numba.core.cgutils.false_bit")
def _is_a_bit_of_zero(bit):
    assert bit == ir.IntType(1)(0)


@checks("numba.core.cgutils.voidptr_t")
def _is_a_pointer_to_bytes(pointer):
    data = (ctypes.c_uint8 * 2)(3, 8)

    def emit(builder, n):
        start = builder.inttoptr(I64(ctypes.addressof(data)), pointer)
        return builder.zext(builder.load(builder.gep(start, [I64(1)])), I64)

    assert emitted(emit) == 8


@pytest.mark.parametrize("name", CHECKS)
def test_a_private_name_still_has_its_effect(name):
    try:
        CHECKS[name](*([pkgutil.resolve_name(name)] if name.startswith("numba.") else []))
    except Exception as error:
        error.add_note(f"{name} has moved or changed in Numba {numba.__version__}. Mend kernels/jit.py.")
        raise


def test_every_private_name_that_jit_imports_has_a_check():
    source = JIT.read_text("utf-8")
    used = {
        *re.findall(r"\b(?:cgutils|codegen)\.(\w+)", source),
        *re.findall(r"^from numba\.core\.\w+ import (\w+)", source, re.M),
        *re.findall(r"\.(_\w+)\(", source.replace("self.", "")),
    }
    assert {"NullCache", "_rebuild"} <= used
    assert used - {part for name in CHECKS for part in name.split(".")} == set()


def private_names(path):
    source = path.read_text("utf-8")
    found = set(PRIVATE.findall(source))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module == "numba":
            found |= {alias.name for alias in node.names} - PUBLIC
    return found


def test_only_jit_mentions_private_names():
    found = {path: names for path in PACKAGE.rglob("*.py") if (names := private_names(path))}
    assert {"numba.core", "cgutils", "_nrt"} <= found.pop(JIT)
    assert found == {}
