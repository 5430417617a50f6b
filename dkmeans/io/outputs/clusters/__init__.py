"""Writes the rows grouped by cluster and sorted by distance, as Parquet, by an external merge sort."""
