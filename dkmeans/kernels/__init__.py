"""Numba loops over plain arrays: no Dask, no I/O. Each is serial and releases the GIL."""
