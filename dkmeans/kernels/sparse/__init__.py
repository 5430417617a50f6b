"""Kernels for sparse rows. Each gives the bits of its dense form."""
