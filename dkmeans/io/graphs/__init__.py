"""Care for the Dask graphs that callers give us, and for those that we give back."""
