"""Readers of arrays of any dimension: NumPy, Dask, sparse, xarray, Zarr, HDF5, netCDF and GeoTIFF."""
