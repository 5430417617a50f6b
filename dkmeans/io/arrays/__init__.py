"""Arrays of any dimension: NumPy, Dask, Zarr and xarray."""
