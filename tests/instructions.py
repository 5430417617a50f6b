"""Prints the machine code of a tile of dot products. It is not run, so it can be for any x86 CPU."""

import numba
from numba.types import float32, int32

from dkmeans.kernels.search.dots import code_products


@numba.njit((int32[:, ::1], int32[::1], int32[:, :, ::1], float32[::1]))
def tile(words, members, panels, out):
    code_products(words, members, 0, panels, 0, words.shape[1], out)


if __name__ == "__main__":
    print(*tile.inspect_asm().values())
