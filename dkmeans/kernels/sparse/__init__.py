"""Kernels for sparse rows. Each gives the bits of its dense form.

Their `x` is `Csr.arrays`: where each row starts, and the columns and values of the non-zeros.
"""
