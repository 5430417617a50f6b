"""Numba loops over plain arrays: no Dask, no I/O. Each releases the GIL.

- `parallel`: how threads share a kernel's work. A kernel that takes no `board` is serial.
- `search`: each row's nearest centres.
- `exact`: sums without rounding, and the means and errors that follow from them.
- `tree`: the covariances, axes and cuts of the divisive tree.
- `minibatch`: the scores of a batch, and what the clusters learn from them.
- `refine`, `balance`: Hartigan's moves, and prices that even out the clusters' weights.
- `stack`: rows in many arrays, taken as one.
- `rows`, `hashing`: scaling of rows, their hashes, and random numbers.
- `sparse`: the forms for sparse rows. `dense_or_sparse` chooses between the two.
- `uncompiled`: NumPy forms with the same bits, by which a few rows are labelled without compiling.
- `jit`, `simd`, `checks`: what kernels are written with. `code_files` keeps them on disk.

Throughout, `x` is a C-contiguous array (rows, columns). `w` has the rows' weights; in most kernels it may be
empty, which means that all are one. A *group* is the rows that are summed together, such as a cluster or a
leaf, and `groups` has each row's, or -1 for none. SSE is the sum of squared errors: of the weighted squared
distances of rows from their centres. A *lane* is one of the values in a SIMD vector.
"""
