"""Dask graphs: inspecting and computing those that callers give us, and building those that we return."""
