"""Numba loops over plain arrays: no Dask, no I/O. Each is serial and releases the GIL.

- `search`: each row's nearest centres.
- `exact`: sums without rounding, and the means and errors that follow from them.
- `tree`: the covariances, axes and cuts of the divisive tree.
- `refine`, `balance`: Hartigan's moves, and prices that even out the clusters' weights.
- `rows`, `hashing`: scaling of rows, their hashes, and random numbers.
- `sparse`: the forms for sparse rows. `dense_or_sparse` chooses between the two.
- `jit`, `simd`, `checks`: what kernels are written with.

Throughout, `x` is a C-contiguous array (rows, columns). `w` has the rows' weights; in most kernels it may be
empty, which means that all are one. A *group* is the rows that are summed together, such as a cluster or a
leaf, and `groups` has each row's, or -1 for none. SSE is the sum of squared errors: of the weighted squared
distances of rows from their centres. A *lane* is one of the values in a SIMD vector.
"""
