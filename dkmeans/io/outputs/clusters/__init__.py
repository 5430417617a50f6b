"""The rows grouped by cluster and sorted by distance, as Parquet: an external merge sort."""
