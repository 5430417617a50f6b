"""A matrix times its own transpose through BLAS, in half the work of the general product that Numba has."""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from dkmeans.arrays import Array
from dkmeans.kernels.jit import kernel

# A symbol, unlike an address, lets Numba cache the kernels that call it.
binding.add_symbol("dkmeans_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"))
_dsyrk: Any = types.ExternalFunction("dkmeans_dsyrk", types.void(*[types.voidptr] * 10))


@kernel
def upper_gram(x: Array) -> Array:
    """x' x for float64 rows in C order. What lies below the diagonal is undefined."""
    out = np.empty((x.shape[1], x.shape[1]))
    flags = np.array([ord("L"), ord("N")], np.uint8)  # Fortran sees both matrices transposed
    sizes, factors = np.array([x.shape[1], len(x)], np.int32), np.array([1.0, 0.0])
    shape = flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes
    _dsyrk(*shape, factors.ctypes, x.ctypes, sizes.ctypes, factors[1:].ctypes, out.ctypes, sizes.ctypes)
    return out
