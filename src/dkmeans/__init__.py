"""Deterministic k-means for data larger than memory, on Dask."""
