"""Readers of tables: Parquet, Arrow, JSON Lines, Delta, Lance, and pandas, Polars and Dask frames."""
