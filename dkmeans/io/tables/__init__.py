"""Tables: Parquet, Arrow, and pandas and Dask frames."""
